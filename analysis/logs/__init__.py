"""Analyses that work from a run's event log alone.

Start with `audit.py`, which checks that every fish is accounted for, and calls `quota_audit.py` and
`vessel_audit.py`. `life_history.py` follows one year class, and `difference.py` finds the first event at
which two runs differ.
"""
