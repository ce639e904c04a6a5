"""Stock assessment models, which a manager fits to catches and survey indices. Start with `models.py`.

`data.py` has what goes into a model, and `estimates.py` has what comes out. `production.py` and
`catch_at_age.py` have the two built-in models, which are fitted by `least_squares.py` and
`multiple_shooting.py`. Those four work on plain arrays, and know nothing of the simulation.
"""
