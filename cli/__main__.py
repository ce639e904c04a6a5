"""Lets `python -m limanda.cli` run the `limanda` command."""

from limanda.cli import main

if __name__ == "__main__":
    main()
