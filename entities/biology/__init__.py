"""The settings that describe a stock: its ages, growth, recruitment and movement.

Start with `stock.py`. These classes are frozen, and hold only parameters and equations. The fish themselves,
which change during a run, are in `limanda.entities.populations`.
"""
