"""A manager's short-term forecasts: the engine itself, run on a copy that holds what a manager can know.

`snapshot.py` copies the simulation on a survey's day and takes away what is hidden. `forecast.py` answers a
harvest rule's questions. For that, `solver.py` searches over decisions, and `trial_run.py` tries each one
on a fresh copy. `quota_guess.py` only gives the search a good start.
"""
