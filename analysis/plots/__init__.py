"""Figures. Each function draws on an Axes, or on a new one, and gives the figure."""
