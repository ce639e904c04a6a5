"""Reproduces the five papers whose methods limanda implements, and checks their published results.

Start with `reproduction.py`, which runs the papers. Each paper has a module that holds its published values
and a `reproduce` function. `findings.py` turns each comparison into a verdict. docs/validation.md says how
the papers were read, and why some results differ.
"""
