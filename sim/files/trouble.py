"""The one door for trouble outside the program, such as a full disk."""

import errno
import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

from limanda.sim.errors import InputError, OutsideError

_TOLD_BY_POLARS = re.compile(r"([^:\n]+) \(os error (\d+)\)")


@contextmanager
def wrap_os_errors(action: str) -> Iterator[None]:
    """Tell any such trouble in one line, which begins "cannot" and the action."""
    try:
        yield
    except BaseException as error:
        if (cause := outside_cause(error)) is None:
            raise
        raise OutsideError(f"cannot {action}: {cause}") from None


def outside_cause(error: BaseException) -> str | None:
    """In a few words, or None if the trouble is not of that kind."""
    if isinstance(error, InputError):
        return None
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    if isinstance(error, UnicodeEncodeError):
        return f"this system's encoding, {error.encoding}, lacks {error.object[error.start]!a}"
    is_from_polars = type(error).__module__.startswith(("polars", "pyo3"))
    if (isinstance(error, OSError) or is_from_polars) and (told := _TOLD_BY_POLARS.search(str(error))):
        error = OSError(int(told[2]), told[1].strip(), None, int(told[2]))
    if not isinstance(error, OSError):
        return None
    if error.errno == errno.ENOSPC:
        return "the disk is full"
    words = (error.strerror or str(error) or type(error).__name__).splitlines()[0].rstrip(".")
    if os.name == "nt" and error.errno == errno.EACCES:
        return f"{words}, as when a file is open in Excel or another program"
    return f"{words} ({error.filename})" if error.errno == errno.ENOENT and error.filename else words


@contextmanager
def for_polars(path: Path) -> Iterator[BinaryIO]:
    """A file to write, whose trouble polars would otherwise report as something else."""
    failures: list[OSError] = []

    class Passing(io.RawIOBase):
        def write(self, data: Any) -> int:
            try:
                return file.write(data)
            except OSError as error:
                failures.append(error)
                raise

    with path.open("wb") as file:
        try:
            yield cast(BinaryIO, Passing())
        finally:
            if failures:
                raise failures[0]


def in_utf8(path: Path) -> str:
    """polars reads every path as UTF-8, whatever the system's encoding is."""
    try:
        return os.fsencode(path).decode("utf-8")
    except UnicodeDecodeError:
        raise OutsideError(f"the path {str(path)!a} is not UTF-8; use one in plain letters") from None
