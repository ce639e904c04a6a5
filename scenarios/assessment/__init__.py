"""Turns a stock assessment into a scenario: a reader for each format, one check, and one builder."""
