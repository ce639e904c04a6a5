"""The record of a run: gathering events, querying them, and telling them in words."""
