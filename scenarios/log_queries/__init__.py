"""Answers the questions about a log that need knowledge of fisheries, such as what was closed on a date.

Start with `FisheryLog` in fishery_log.py, which is what users get as `run.log`. Its methods call
restrictions.py for the restrictions in force, state.py for the latest values on a date, and years.py for the
yearly diary. The questions that apply to any log, such as `why` and `filter`, are in `limanda.sim.log`.
"""
