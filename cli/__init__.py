"""The `limanda` command, which parses options, calls the library and prints the results.

Start with `app.py`, which lists the commands. Each command is a function whose docstring is its `--help`
text. Commands import the rest of limanda inside their bodies, so that `--help` need not wait for NumPy and
polars. See docs/command.md for the user's side.
"""

from limanda.cli.app import main

__all__ = ["main"]
