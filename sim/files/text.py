"""Any file as bytes or as text, whatever saved it."""

import codecs
import unicodedata
import warnings
from pathlib import Path

from limanda.sim.errors import InputError, suggestion
from limanda.sim.files.trouble import wrap_os_errors

MAX_FILE_BYTES = 1_000_000_000
_MARKS = {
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
            hint = suggestion(path.name, nearby)
            raise InputError(f"{path}: no such file{f'.{hint}' if hint else ''}")
        size = path.stat().st_size  # That of a pipe is 0.
        with path.open("rb") as file:
            content = b"" if size > most else file.read(-1 if size else most + 1)
        if max(len(content), size) > most:
            raise InputError(f"{path} is larger than the limit of {most / 1e6:,.0f} MB")
        return content


def decode(content: bytes, name: object, encoding: str | None = None) -> str:
    """Text with plain line ends. What is not Unicode is read as Windows-1252, with a warning."""
    head = content[:2000]
    found = encoding or next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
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
    return decode(read_bytes(path, most), path)


def beside(path: Path, name: str) -> Path | None:
    """The file that another one names. That was often done on Windows, so folders and case do not count."""
    wanted = name.replace("\\", "/").rpartition("/")[2].lower()
    return next((each for each in sorted(path.parent.iterdir()) if each.name.lower() == wanted), None)


def write_new(path: Path, text: str) -> None:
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
