"""The rules by which fleets decide how much to fish, and where.

Start with `effort.py` (how much) and `allocation.py` (where). `vessel_allocation.py` has one longer
allocation rule. Every rule is given an `Outlook` (`outlook.py`), which draws on what the fleet remembers of
past periods (`memory.py`). The code that calls the rules during a run is in `limanda.entities.decisions`.
"""
