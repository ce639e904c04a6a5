"""Surveys, managers and quotas."""
