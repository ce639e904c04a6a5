"""Hashes a user's code, so that a run can be resumed, and pickles it for workers."""
