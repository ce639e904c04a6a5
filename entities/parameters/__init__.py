"""The machinery behind scenario keys: how settings are declared, read, checked and changed.

Start with `settings.py`, which has the base class of everything that a scenario holds. `readers.py` and
`numbers.py` check each value against its annotation. `values.py` and `curves.py` deal with values by age,
area and year, and `keys.py` finds and changes a setting by a dotted key such as `fleets.trawl.effort`.
`rule_answers.py` checks what users' rules return during a run.
"""
