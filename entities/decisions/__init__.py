"""Applies the fleets' rules during a run, to decide how much and where each fleet fishes.

Start with `scheduler.py`, which says when fleets decide and in what order. `controller.py` applies one
fleet's rules, which are defined in `limanda.entities.behaviour`. Two kinds of decision must be solved for:
the effort that takes a catch target (`catch_targets.py`), and the shares that equalise catch per unit of
effort between areas (`equal_cpue.py`). `best_response.py` solves those for several fleets together.

Fleets of individual vessels decide in `limanda.entities.vessels` instead.
"""
