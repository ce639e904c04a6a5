"""Equilibria, found by running the engine until nothing changes."""
