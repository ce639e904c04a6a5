"""The timeline: regulations and other changes that take effect on a date, or when a condition is met.

A scenario's timeline is a list of actions, such as a closure or a quota. Start with `actions.py`, which has
the actions, and `schedule.py`, which has their base class and their dates. `timeline.py` begins and ends them
during a run, and `overrides.py` keeps track of the parameters that they change.

An action with a `when` is a trigger. `conditions.py` has the settings of its condition, `indicators.py` reads
the measure, `monitors.py` decides when to check it, and `trigger.py` acts on the result.
"""
