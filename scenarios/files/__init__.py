"""Reads the data files that users bring, such as CSV files and workbooks. Start with `tables.py`.

`tables` is the one table reader. It gets its cells from `cell_grid` (text), `workbooks` or `frames` (Python
objects), and parses them with `numbers`. `values` and `row_tables` turn a table into the values of settings,
and `references` does so wherever a scenario says `{ file = ... }`. `compression` and `r` serve the import of
assessments, and `safe_csv` prepares results for writing.
"""
