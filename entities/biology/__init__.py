"""Stocks: how fish are born, grow, move and die."""
