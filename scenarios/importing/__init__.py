"""Builds a scenario from the output of a stock assessment. Start with `importer.py`."""
