"""Applies the fleets' rules during a run: how much and where to fish. Start with `scheduler.py`."""
