"""Mortality from the lengths of fish."""
