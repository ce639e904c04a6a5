"""Matplotlib figures of runs, comparisons and assessments.

Each `plot_` function returns its figure, and most can draw on axes that the caller gives. Start with
`series.py`, which draws results by year. `style.py` holds the colours and layout that all figures share.
"""
