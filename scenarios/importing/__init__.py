"""Builds a scenario from the output of a stock assessment. Start with `importer.py`, which runs the steps.

1. `recognise` finds the format, and a reader in `formats` returns an `Assessment`.
2. `units` works out the units of the numbers and weights.
3. `history` puts all the tables on the same years and ages.
4. `builder` makes the scenario's keys, with help from `recruitment_fit` and `projections`.
5. `check` compares spawning stock biomass (SSB) and catch with the assessment's own figures.
6. `report` says what was found, assumed and checked, and `toml_writer` formats the scenario file.
"""
