"""The `limanda` command. It parses, calls and prints. Heavy imports wait until a command needs them."""

from limanda.cli.app import main

__all__ = ["main"]
