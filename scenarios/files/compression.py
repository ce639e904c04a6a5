"""Reads files that may be compressed with gzip, bzip2 or xz, as R's saved files usually are.

The compression is recognised from a file's first bytes, whatever its name says. A file that is not
compressed is returned as it is. The import of assessments reads a model's output with these functions.
"""

import bz2
import gzip
import io
import lzma
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from limanda.sim.errors import InputError
from limanda.sim.files import read_bytes, wrap_os_errors

MAX_DECOMPRESSED_BYTES = 500_000_000
_CHUNK_BYTES = 1 << 20
_OPENERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
}
"""The function that opens each format, by the first bytes of a file in that format."""
_ZSTD_SIGNATURE = b"\x28\xb5\x2f\xfd"


def read_decompressed(path: Path) -> bytes:
    """Return a file's whole content, unpacked. More than `MAX_DECOMPRESSED_BYTES` is an error."""
    content = read_bytes(path, MAX_DECOMPRESSED_BYTES)
    unpacked = _decompress(content, MAX_DECOMPRESSED_BYTES + 1, path)
    if len(unpacked) > MAX_DECOMPRESSED_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {MAX_DECOMPRESSED_BYTES / 1e6:,.0f} MB")
    return unpacked


def read_first_bytes(path: Path, count: int = 20_000) -> bytes:
    """Return the first `count` bytes of a file's unpacked content, which are enough to tell its format."""
    with wrap_os_errors(f"read {path}"), path.open("rb") as file:
        content = file.read(_CHUNK_BYTES)  # bzip2 needs a whole block before it gives any bytes.
        return _decompress(content, count, path)[:count]


def _decompress(content: bytes, max_bytes: int, path: Path) -> bytes:
    """Unpack at most `max_bytes` from compressed content. Other content is returned whole."""
    if content.startswith(_ZSTD_SIGNATURE):
        raise InputError(f'{path} is packed with zstd, which is not read; in R, save it with compress = "xz"')
    opener = next((opener for signature, opener in _OPENERS.items() if content.startswith(signature)), None)
    if opener is None:
        return content
    try:
        with opener(io.BytesIO(content)) as file, io.BytesIO() as unpacked:
            while chunk := file.read(min(_CHUNK_BYTES, max_bytes - unpacked.tell())):
                unpacked.write(chunk)
            return unpacked.getvalue()
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be unpacked, as it is cut short or damaged: {error}") from None
