"""Results on disk: output folders, and the finished batches of a run."""
