"""The classes of everything that can happen in a fishery.

An *event* goes into the log, and users' scripts can wait for it. Events are grouped by subject in
`stocks.py`, `fleets.py`, `vessels.py` and `management.py`, and `docs/events.md` lists them all. A *signal*,
in `signals.py`, only passes between the simulation's own entities. Any entity may react to any event or
signal, whichever layer it comes from.
"""
