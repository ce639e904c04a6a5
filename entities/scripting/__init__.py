"""The objects through which a user's script reads and changes the fishery.

Start with `Fishery` in fishery.py, which is a script's one argument and leads to all the others. `Area` and
`Cohort` belong with them, and are in entities/area.py and entities/cohort.py. These objects hold none of the
simulation's state, and their public members are those that the manual describes, and no others. The work
behind their methods is in `limanda.entities.script_commands`.
"""
