"""Fleets: their gear, and how much and where they fish."""
