"""How fleets decide how much to fish, and where."""
