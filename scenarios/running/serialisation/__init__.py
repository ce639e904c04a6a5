"""Hashes a user's code, so that a run can be resumed, and pickles that code for workers.

Start with `code_hash.py`, which finds and hashes all the code and data that a scenario reaches.
`serialised_job.py` pickles what was found. Both use `reductions.py` for objects that pickle handles badly.
"""
