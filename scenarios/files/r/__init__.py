"""Reads R's data files without R, so that assessments that were saved from R can be imported.

Start with `values.RValue`, which stands for one R object. `binary` makes such objects from RData and RDS
files, and `source` makes them from the text that `dput` writes. Nothing in a file is ever run.
"""
