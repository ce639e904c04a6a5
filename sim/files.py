"""Reads and writes files, and turns failures of the operating system into errors that a user can read.

`wrap_os_errors` is the one place where a full disk, a lack of memory and the like become an `OutsideError`.
`read_text` reads users' input files, in whichever of the common encodings they were saved.
"""

import codecs
import errno
import io
import os
import re
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, cast

from limanda.sim.errors import InputError, OutsideError, spelling_suggestion

_POLARS_OS_ERROR_PATTERN = re.compile(r"([^:\n]+) \(os error (\d+)\)")
"""Matches the message and number of a system error, which polars gives only as text."""


@contextmanager
def wrap_os_errors(action: str) -> Iterator[None]:
    """Turn a system failure inside the `with` block into an `OutsideError` of one line.

    The action "write a.csv" gives, for example, "cannot write a.csv: the disk is full". Other errors pass
    unchanged.
    """
    try:
        yield
    except BaseException as error:
        if (cause := describe_os_error(error)) is None:
            raise
        raise OutsideError(f"cannot {action}: {cause}") from None


def describe_os_error(error: BaseException) -> str | None:
    """Describe a system failure in a few words, or return None for any other kind of error."""
    if isinstance(error, InputError):
        return None
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    if isinstance(error, UnicodeEncodeError):
        return f"this system's encoding, {error.encoding}, lacks {error.object[error.start]!a}"
    is_from_polars = type(error).__module__.startswith(("polars", "pyo3"))
    if isinstance(error, OSError) or is_from_polars:
        match = _POLARS_OS_ERROR_PATTERN.search(str(error))
        if match:
            code = int(match[2])
            error = OSError(code, match[1].strip(), None, code)  # Windows reads the last argument.
    if not isinstance(error, OSError):
        return None
    if error.errno == errno.ENOSPC:
        return "the disk is full"
    message = (error.strerror or str(error) or type(error).__name__).splitlines()[0].rstrip(".")
    if os.name == "nt" and error.errno == errno.EACCES:
        return f"{message}, as when a file is open in Excel or another program"
    return f"{message} ({error.filename})" if error.errno == errno.ENOENT and error.filename else message


@contextmanager
def open_for_polars(path: Path) -> Iterator[BinaryIO]:
    """Open a file for polars to write to, so that a failure to write is raised as the original `OSError`.

    polars would otherwise report the failure as some other error.
    """
    failures: list[OSError] = []

    class ErrorKeepingWriter(io.RawIOBase):
        """A stream that passes writes on to the file, and remembers any `OSError`."""

        def write(self, data: Any) -> int:
            try:
                return file.write(data)
            except OSError as error:
                failures.append(error)
                raise

    with path.open("wb") as file:
        try:
            yield cast(BinaryIO, ErrorKeepingWriter())
        finally:
            if failures:
                raise failures[0]


def utf8_path(path: Path) -> str:
    """Return a path as text for polars, which takes every path as UTF-8 whatever the system's encoding."""
    try:
        return os.fsencode(path).decode("utf-8")
    except UnicodeDecodeError:
        raise OutsideError(f"the path {str(path)!a} is not UTF-8; use one in plain letters") from None


MAX_FILE_BYTES = 1_000_000_000
_ENCODING_BY_BOM = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
"""Encodings by byte order mark. UTF-32 is first because one of its marks begins like one of UTF-16."""


def read_bytes(path: Path, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """Read a whole file, with a clear error if it is missing, is a folder, or is over `max_bytes` long."""
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} is not a path")
    with wrap_os_errors(f"read {path}"):
        if path.is_dir():
            raise InputError(f"{path} is a folder; expected a file")
        if not path.exists():
            nearby = sorted(sibling.name for sibling in path.parent.iterdir()) if path.parent.is_dir() else []
            hint = spelling_suggestion(path.name, nearby)
            raise InputError(f"{path}: no such file{f'.{hint}' if hint else ''}")
        size = path.stat().st_size  # A pipe reports a size of 0, so its reading must be capped.
        with path.open("rb") as file:
            content = b"" if size > max_bytes else file.read(-1 if size else max_bytes + 1)
        if max(len(content), size) > max_bytes:
            raise InputError(f"{path} is larger than the limit of {max_bytes / 1e6:,.0f} MB")
        return content


def decode_text(content: bytes, name: object, encoding: str | None = None) -> str:
    """Decode a file's bytes to text with Unix line ends. `name` is what messages call the file.

    Without an `encoding`, UTF-8, UTF-16 and UTF-32 are recognised. Anything else is read as Windows-1252,
    with a warning.
    """
    head = content[:2000]
    marked_encodings = (codec for mark, codec in _ENCODING_BY_BOM.items() if content.startswith(mark))
    known_encoding = encoding or next(marked_encodings, None)
    if known_encoding is None and head.count(0) > len(head) / 4:
        # In UTF-16, every other byte of plain Latin text is zero.
        known_encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(known_encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; expected a name like cp1250") from None
    except UnicodeError as error:
        if known_encoding or content.startswith(codecs.BOM_UTF8):
            raise InputError(f"{name} is not valid {known_encoding or 'UTF-8'} text: {error}") from None
        text = content.decode("cp1252", "replace")
        if "\0" not in text:
            warnings.warn(f"{name} is not Unicode, so it was read as Windows-1252", stacklevel=1)
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file")
    text = unicodedata.normalize("NFC", text)
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES) -> str:
    """Read a text file in any of the encodings that `decode_text` recognises."""
    return decode_text(read_bytes(path, max_bytes), path)


def find_sibling_file(path: Path, name: str) -> Path | None:
    """Find the file called `name` in the folder of `path`, or return None.

    This serves input files that name other files. Such names were often written on Windows, so their case
    and any folders in them are ignored.
    """
    wanted = name.replace("\\", "/").rpartition("/")[2].lower()
    return next(
        (sibling for sibling in sorted(path.parent.iterdir()) if sibling.name.lower() == wanted), None
    )


def write_new_file(path: Path, text: str) -> None:
    """Write text to a new file, making its folder if need be. An existing file is never overwritten."""
    with wrap_os_errors(f"write {path}"):
        if path.exists():
            raise InputError(f"cannot write {path}: it exists already, and is not overwritten")
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("x", encoding="utf-8")
        try:
            with file:
                file.write(text)
        except OSError:
            path.unlink()  # A partly written file would block the next attempt.
            raise
