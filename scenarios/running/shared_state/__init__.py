"""Finds state that a user's code shares between replicates, such as a global list."""
