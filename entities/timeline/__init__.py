"""Regulations by date."""
