"""Turns the results of a run into plain data for charts, which both the plots and the HTML report draw.

Nothing here draws. `timeline` sorts events into lanes, `maps` gives values by grid cell, `effort_shares`
gives effort by area, `thresholds` finds the biomass levels to mark, and `labels` supplies names and units.
"""
