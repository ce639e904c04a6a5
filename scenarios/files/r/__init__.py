"""R's data files, read without R. Nothing in them is ever run."""
