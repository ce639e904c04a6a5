"""Folders of results, and the finished batches that wait beside them."""
