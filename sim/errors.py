"""The errors and warnings that a user is meant to read, and helpers that word their messages.

`InputError` and its subclasses say what the user can put right. Any other exception points to a fault in
limanda or in the user's own code.
"""

import inspect
import sys
import warnings
from collections.abc import Iterable
from difflib import get_close_matches
from types import FrameType

_TYPE_DISPLAY_NAMES = {"Integral": "whole number", "ModelSettings": "Scenario"}
"""What messages call the classes whose own names would mean nothing to a user."""


class InputError(ValueError):
    """A setting, file or argument is wrong. The message names the cause."""


class RuleError(InputError):
    """A user's rule returned something that the fishery cannot act on."""


class OutsideError(InputError):
    """Something outside the program went wrong, such as a full disk, a folder in use or a lost worker."""


class BatchWarning(UserWarning):
    """Replicates cannot run together, so an ensemble is slower than it could be. Its results are right."""


def outermost_limanda_frame() -> tuple[FrameType, int]:
    """Give the frame of the function of limanda's that the user called, and how far up the stack it is."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back and frame.f_back.f_globals.get("__name__", "").startswith(("limanda.", "contextlib")):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn_user(messages: Iterable[str], category: type[Warning] = UserWarning) -> None:
    """Give each distinct message as a warning that points at the user's own line of code."""
    _, depth = outermost_limanda_frame()
    for message in dict.fromkeys(messages):
        warnings.warn(message, category, stacklevel=depth + 2)


def refuse_async(value: object) -> None:
    """Raise an `InputError` for an `async def` function, or for what calling one has given."""
    if inspect.iscoroutine(value):
        value.close()  # Otherwise Python would also warn that it was never awaited.
    elif not any(
        test(value) for test in (inspect.iscoroutinefunction, inspect.isasyncgenfunction, inspect.isasyncgen)
    ):
        return
    raise InputError(
        f"{getattr(value, '__name__', 'a function')} is written with `async def`, which limanda would never "
        "run. Write a plain `def`. A script waits with `yield`, and not with `await`"
    )


def spelling_suggestion(name: object, known: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the known name nearest to `name`, or "" if none is near."""
    by_spelling = {choice.lower(): choice for choice in known}
    nearest = get_close_matches(str(name).lower(), by_spelling, n=1)
    return f" Did you mean {by_spelling[nearest[0]]!r}?" if nearest else ""


def unknown_name_message(noun: str, name: object, known: Iterable[str]) -> str:
    """Word the error for an unknown name, with the nearest valid spelling and up to 40 choices.

    `noun` says what the name should have been a name of, such as "fleet".
    """
    choices = list(known)
    listing = f"Expected one of: {', '.join(choices[:40])}." if choices else "There are none."
    return f"unknown {noun} {name!r}.{spelling_suggestion(name, choices)} {listing}"


def require_type(value: object, *kinds: type) -> None:
    """Raise an `InputError` for an argument of the wrong type, before it fails somewhere less clear."""
    if not isinstance(value, kinds):
        wanted = " or ".join(_TYPE_DISPLAY_NAMES.get(kind.__name__, kind.__name__) for kind in kinds)
        raise InputError(f"expected a {wanted}, got a {type(value).__name__}")


def tag_replicate(error: BaseException, replicate: int | None) -> None:
    """Note on an error which replicate it came from, unless one is noted already."""
    if replicate is not None:
        vars(error).setdefault("_replicate", replicate)


def replicate_of(error: BaseException) -> int | None:
    """Return the replicate that `tag_replicate` noted on an error, if any."""
    replicate: int | None = vars(error).get("_replicate")
    return replicate


def source_location(function: object) -> str:
    """Return the file and line of a user's function, as text to append to a message, or "" if unknown.

    This serves errors whose traceback would not show the function, such as one about a value that it
    returned.
    """
    code = getattr(getattr(function, "func", function), "__code__", None)
    return f' (in "{code.co_filename}", line {code.co_firstlineno})' if code else ""
