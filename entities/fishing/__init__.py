"""Fleets, their gear, and what they take."""
