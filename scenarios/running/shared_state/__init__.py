"""Finds state that a user's code shares between replicates, such as a global list.

Replicates in a batch take turns, so shared state would give other results than running them one by one. Start
with `scanner.py`, which looks for such state before the run, using `bytecode.py` and `ownership.py`.
`snapshots.py` catches during the run what the scanner missed. See docs/ensembles.md for the user's side.
"""
