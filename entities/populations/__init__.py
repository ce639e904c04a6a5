"""Stocks while a run is under way."""
