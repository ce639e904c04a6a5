"""Runs a scenario's replicates: in batches, on workers, and into a folder.

Start with `runner.py`, which runs a `Job` (in `job.py`) and gathers the logs of its batches. `executors`
decides where each batch runs, and `storage` writes checkpoints and results. `shared_state` finds users' code
that cannot run in a batch, and `serialisation` hashes that code and sends it to workers.
"""
