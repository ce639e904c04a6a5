"""Surveys, managers, quotas and the actions of a timeline."""
