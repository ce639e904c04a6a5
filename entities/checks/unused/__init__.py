"""Finds the settings that are legal but can have no effect, so that the user is told of them.

Start with `warn_of_unused_settings` in `search.py`. It is called as a scenario is run or checked, and not as
it is made, because an entry or a script that is added afterwards may give a setting its effect.

A check is a function that is given a `ModelState` (`states.py`), and yields an `UnusedSetting` for each key
that could do nothing in that state. It need not ask whether the key was given, or whether the timeline or a
draw changes it: `search.py` does that for all. The checks are in `stocks.py`, `fleets.py`, `management.py`
and `entries.py`. A setting that merely says what happens anyway, such as a limit that is not reached, is not
unused. `tests/properties/test_every_key.py` looks for missing checks, and for false ones.
"""
