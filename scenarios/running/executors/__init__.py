"""Runs a job's batches in this process, on local workers or on a Dask cluster.

Start with `backend.py`, which chooses an executor and feeds it from a `BatchQueue`. `process_pool.py` and
`dask_cluster.py` hold the executors with workers. `task.py` and `failures.py` hold what travels to a worker
and back.
"""
