"""Turns a log into plain data for charts, which both matplotlib and the HTML report draw."""
