"""The errors that a user is meant to read."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A setting, file or argument is wrong. The message names the cause."""


class RuleError(InputError):
    """A rule returned something that the fishery cannot act on."""


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is not a known `what`, with the nearest valid spelling and the choices."""
    choices = list(known)
    by_spelling = {choice.lower(): choice for choice in choices}
    nearest = get_close_matches(str(name).lower(), by_spelling, n=1)
    hint = f" Did you mean {by_spelling[nearest[0]]!r}?" if nearest else ""
    listing = f"Expected one of: {', '.join(choices[:40])}." if choices else "There are none."
    return f"unknown {what} {name!r}.{hint} {listing}"
