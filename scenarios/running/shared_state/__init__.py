"""Finds state that a user's code shares between replicates or between runs, such as a global list.

Replicates in a batch take turns, so shared state would give other results than running them one by one. Start
with `monitor.py`, which watches all that the code can reach, by the copies in `snapshots.py`, of which
`inspector.py` chooses for each value. `location.py`
then finds the line that makes a change, and `leftovers.py` warns of state that an earlier run has left
behind. See docs/ensembles.md for the user's side.
"""
