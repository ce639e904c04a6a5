"""Estimates total mortality Z from the mean length of fish in samples.

Start with `mortality.py`, which has Beverton and Holt's estimator for a stock in equilibrium. `changes.py`
allows Z to change over time. `samples.py` reads a table of lengths, and `input_checks.py` refuses a table
that could be misread.
"""
