"""The errors that a user is meant to read."""

from collections.abc import Iterable
from difflib import get_close_matches

_TYPE_DISPLAY_NAMES = {"Integral": "whole number", "ModelSettings": "Scenario"}


class InputError(ValueError):
    """A setting, file or argument is wrong. The message names the cause."""


class RuleError(InputError):
    """A rule returned something that the fishery cannot act on."""


class OutsideError(InputError):
    """The trouble is outside the program, such as a full disk, a folder in use or a lost worker."""


class BatchWarning(UserWarning):
    """Replicates cannot run together, so an ensemble is slower than it could be. Its results are right."""


def spelling_suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence with the nearest valid spelling, after a space, or nothing if none is near."""
    by_spelling = {choice.lower(): choice for choice in known}
    nearest = get_close_matches(str(name).lower(), by_spelling, n=1)
    return f" Did you mean {by_spelling[nearest[0]]!r}?" if nearest else ""


def unknown_name_message(what: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is not a known `what`, with the nearest valid spelling and the choices."""
    choices = list(known)
    listing = f"Expected one of: {', '.join(choices[:40])}." if choices else "There are none."
    return f"unknown {what} {name!r}.{spelling_suggestion(name, choices)} {listing}"


def require_type(value: object, *kinds: type) -> None:
    """Refuse an argument of the wrong kind, before it fails somewhere less clear."""
    if not isinstance(value, kinds):
        wanted = " or ".join(_TYPE_DISPLAY_NAMES.get(kind.__name__, kind.__name__) for kind in kinds)
        raise InputError(f"expected a {wanted}, got a {type(value).__name__}")


def tag_replicate(error: BaseException, replicate: int | None) -> None:
    """Note which replicate of a batch an error came from."""
    if replicate is not None:
        vars(error).setdefault("_replicate", replicate)


def replicate_of(error: BaseException) -> int | None:
    replicate: int | None = vars(error).get("_replicate")
    return replicate


def source_location(function: object) -> str:
    """Where a user's function is, after a space, for an error in whose traceback it would not be."""
    code = getattr(getattr(function, "func", function), "__code__", None)
    return f' (in "{code.co_filename}", line {code.co_firstlineno})' if code else ""
