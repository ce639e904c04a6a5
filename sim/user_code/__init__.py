"""Runs users' scripts and rules once for each replicate of a batch. Start with `runner.py`."""
