"""Equilibria per recruit, found by running the engine with constant recruitment until the years repeat.

Reference points, yield curves and mesh assessments (see `limanda.analysis.equilibria`) rest on these, and so
does recruitment that is given by its steepness. Start with `SteadyFishery` in steady_state.py. It gets its
constant settings from steady_settings.py and year_regulations.py, and convergence.py ends its run.
"""
