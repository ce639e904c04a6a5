"""Files that are packed with gzip, bzip2 or xz, whatever their names say."""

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
_ZSTD_SIGNATURE = b"\x28\xb5\x2f\xfd"


def read_decompressed(path: Path) -> bytes:
    content = read_bytes(path, MAX_DECOMPRESSED_BYTES)
    unpacked = _decompress(content, MAX_DECOMPRESSED_BYTES + 1, path)
    if len(unpacked) > MAX_DECOMPRESSED_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {MAX_DECOMPRESSED_BYTES / 1e6:,.0f} MB")
    return unpacked


def read_first_bytes(path: Path, count: int = 20_000) -> bytes:
    """Enough to tell what a file is."""
    with wrap_os_errors(f"read {path}"), path.open("rb") as file:
        return _decompress(file.read(_CHUNK_BYTES), count, path)[:count]  # bzip2 needs a whole block.


def _decompress(content: bytes, most: int, path: Path) -> bytes:
    if content.startswith(_ZSTD_SIGNATURE):
        raise InputError(f'{path} is packed with zstd, which is not read; in R, save it with compress = "xz"')
    opener = next((opener for mark, opener in _OPENERS.items() if content.startswith(mark)), None)
    if opener is None:
        return content
    try:
        with opener(io.BytesIO(content)) as file, io.BytesIO() as whole:
            while piece := file.read(min(_CHUNK_BYTES, most - whole.tell())):
                whole.write(piece)
            return whole.getvalue()
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} cannot be unpacked, as it is cut short or damaged: {error}") from None
