"""Stores results on disk: output folders, and the finished batches of a run.

Start with `run_folder.py`, which writes and reads the files of a run. `output_folder.py` puts new results in
place of old ones, helped by `staging.py` and `manifest.py`, which record the files that limanda wrote.
`checkpoints.py` saves batches for resuming, and `log_cache.py` moves large logs to a temporary file.
"""
