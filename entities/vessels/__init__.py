"""Fleets that are made of vessels, while a run is under way."""
