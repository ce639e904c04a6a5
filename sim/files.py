"""The one door for trouble outside the program, such as a full disk."""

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


@contextmanager
def wrap_os_errors(action: str) -> Iterator[None]:
    """Tell any such trouble in one line, which begins "cannot" and the action."""
    try:
        yield
    except BaseException as error:
        if (cause := describe_os_error(error)) is None:
            raise
        raise OutsideError(f"cannot {action}: {cause}") from None


def describe_os_error(error: BaseException) -> str | None:
    """In a few words, or None if the trouble is not of that kind."""
    if isinstance(error, InputError):
        return None
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    if isinstance(error, UnicodeEncodeError):
        return f"this system's encoding, {error.encoding}, lacks {error.object[error.start]!a}"
    is_from_polars = type(error).__module__.startswith(("polars", "pyo3"))
    if (isinstance(error, OSError) or is_from_polars) and (
        told := _POLARS_OS_ERROR_PATTERN.search(str(error))
    ):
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
def open_for_polars(path: Path) -> Iterator[BinaryIO]:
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


def utf8_path(path: Path) -> str:
    """polars reads every path as UTF-8, whatever the system's encoding is."""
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


def read_bytes(path: Path, most: int = MAX_FILE_BYTES) -> bytes:
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} is not a path")
    with wrap_os_errors(f"read {path}"):
        if path.is_dir():
            raise InputError(f"{path} is a folder; expected a file")
        if not path.exists():
            nearby = sorted(each.name for each in path.parent.iterdir()) if path.parent.is_dir() else []
            hint = spelling_suggestion(path.name, nearby)
            raise InputError(f"{path}: no such file{f'.{hint}' if hint else ''}")
        size = path.stat().st_size  # That of a pipe is 0.
        with path.open("rb") as file:
            content = b"" if size > most else file.read(-1 if size else most + 1)
        if max(len(content), size) > most:
            raise InputError(f"{path} is larger than the limit of {most / 1e6:,.0f} MB")
        return content


def decode_text(content: bytes, name: object, encoding: str | None = None) -> str:
    """Text with plain line ends. What is not Unicode is read as Windows-1252, with a warning."""
    head = content[:2000]
    found = encoding or next(
        (codec for mark, codec in _ENCODING_BY_BOM.items() if content.startswith(mark)), None
    )
    if found is None and head.count(0) > len(head) / 4:
        found = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(found or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}; expected a name like cp1250") from None
    except UnicodeError as error:
        if found or content.startswith(codecs.BOM_UTF8):
            raise InputError(f"{name} is not valid {found or 'UTF-8'} text: {error}") from None
        text = content.decode("cp1252", "replace")
        if "\0" not in text:
            warnings.warn(f"{name} is not Unicode, so it was read as Windows-1252", stacklevel=1)
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file")
    text = unicodedata.normalize("NFC", text)
    return text.lstrip("\ufeff").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, most: int = MAX_FILE_BYTES) -> str:
    return decode_text(read_bytes(path, most), path)


def find_sibling_file(path: Path, name: str) -> Path | None:
    """The file that another one names. That was often done on Windows, so folders and case do not count."""
    wanted = name.replace("\\", "/").rpartition("/")[2].lower()
    return next((each for each in sorted(path.parent.iterdir()) if each.name.lower() == wanted), None)


def write_new_file(path: Path, text: str) -> None:
    """Write a file that does not exist yet."""
    with wrap_os_errors(f"write {path}"):
        if path.exists():
            raise InputError(f"cannot write {path}: it exists already, and is not overwritten")
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("x", encoding="utf-8")
        try:
            with file:
                file.write(text)
        except OSError:
            path.unlink()  # Or a part of it would stand in the way of the next try.
            raise
