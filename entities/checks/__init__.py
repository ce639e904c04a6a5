"""Checks that the parts of a model fit together, so that a mistake is reported before a run begins.

Each setting checks its own values as it is made. The checks here need the whole model: that a name refers to
something, that a table covers every year, and that no two entries of the timeline contradict each other.
Start with `check_model` in `model.py`. Scripts' commands reuse some of the checks during a run.
The folder `unused` finds the settings that are legal but can have no effect.
"""
