"""Runs batches in this process, on local workers or on a Dask cluster. Start with `backend.py`."""
