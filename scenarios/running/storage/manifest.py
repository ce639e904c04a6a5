"""The record in a folder of results: what made it, and exactly which files limanda wrote there."""

import json
import os
import re
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from limanda.sim import InputError
from limanda.sim.files import wrap_os_errors

FORMAT_VERSION = 2
type Manifest = dict[str, Any]

_MANIFEST_FILE_NAMES = ("run.json", "comparison.json", "reproduction.json", "assessment.json")
_TEMPORARY_FILE_PATTERN = re.compile(r"~[0-9a-f]{6}\.limanda")
_HEAD_BYTES, _CHECKSUM_BYTES_AT_EACH_END = 24, 4_000_000


class FileChecksum(NamedTuple):
    """Tells a file from one that has been edited or replaced."""

    size: int
    head: str
    checksum: int
    """Of a few megabytes at each end."""

    @classmethod
    def from_file(cls, path: Path) -> FileChecksum:
        with path.open("rb") as file:
            start, size = file.read(_CHECKSUM_BYTES_AT_EACH_END), file.seek(0, os.SEEK_END)
            file.seek(max(size - _CHECKSUM_BYTES_AT_EACH_END, len(start)))
            return cls(size, start[:_HEAD_BYTES].hex(), zlib.crc32(file.read(), zlib.crc32(start)))

    def matches(self, path: Path) -> bool:
        """Whether the file is the same, or has only been cut off in the middle of a line."""
        found = FileChecksum.from_file(path)
        if found == self or not found.size:
            return True
        with path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            return found.size < self.size and self.head.startswith(found.head) and file.read() != b"\n"


class OwnedFiles(NamedTuple):
    """What limanda wrote in a folder."""

    intact: list[Path]
    """Each record comes after the files that it names."""
    edited: list[Path]


def write_manifest(path: Path, **content: object) -> None:
    """Its list of files is added as the folder is sealed."""
    record = {"format_version": FORMAT_VERSION, "limanda_version": version("limanda"), **content}
    path.write_bytes(_encode_manifest(record))


def read_manifest(path: Path) -> Manifest:
    record: Manifest = json.loads(path.read_text("utf-8-sig"))
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path.parent} has format version {record['format_version']}, from limanda "
            f"{record.get('limanda_version')}; this one reads up to version {FORMAT_VERSION}. "
            "Upgrade limanda."
        )
    return record


def finalise_manifest(folder: Path) -> None:
    """List a new folder's files in its record, and flush them all to the disk."""
    inner = sorted(each for each in folder.iterdir() if _find_manifest(each))
    for each in inner:
        finalise_manifest(each)
    path = _find_manifest(folder)
    assert path is not None
    files = [each for each in walk_files(folder) if each != path and not set(inner) & set(each.parents)]
    for each in files:
        _flush_to_disk(each)
    stamps = {each.relative_to(folder).as_posix(): [FileChecksum.from_file(each)] for each in sorted(files)}
    path.write_bytes(
        _encode_manifest(read_manifest(path) | {"files": stamps, "folders": [it.name for it in inner]})
    )
    _flush_to_disk(path)


def find_owned_files(folder: Path) -> OwnedFiles:
    written = OwnedFiles([], [])
    if (path := _find_manifest(folder)) is None:
        return written
    files, inner = _read_manifest_listing(path)
    for each in (find_owned_files(folder / name) for name in inner if _is_inside(name, folder)):
        written.intact.extend(each.intact)
        written.edited.extend(each.edited)
    for name, stamps in files.items():
        if _is_inside(name, folder) and (file := folder / name).is_file():
            fits = stamps is None or any(FileChecksum(*each).matches(file) for each in stamps)
            (written.intact if fits else written.edited).append(file)
    written.intact.extend(
        [*(each for each in folder.iterdir() if _TEMPORARY_FILE_PATTERN.fullmatch(each.name)), path]
    )
    return written


def write_report_file(path: Path, content: bytes) -> None:
    """Write it whole or not at all. The report.html of a folder of results goes into that one's record."""
    with wrap_os_errors(f"write {path}"), _replace_atomically(path) as draft:
        draft.write_bytes(content)
        place = _find_manifest(path.parent) if path.name == "report.html" else None
        if place and "files" in (record := read_manifest(place)):
            # The old stamps stay, since the record and the file cannot change at one instant.
            record["files"][path.name] = [
                FileChecksum.from_file(draft),
                *record["files"].get(path.name, ())[:3],
            ]
            with _replace_atomically(place) as new_record:
                new_record.write_bytes(_encode_manifest(record))


def walk_files(folder: Path) -> Iterator[Path]:
    """At any depth. A link counts as a file."""
    for each in folder.iterdir():
        yield from walk_files(each) if each.is_dir() and not each.is_symlink() else [each]


def _read_manifest_listing(path: Path) -> tuple[dict[str, list[Any] | None], list[str]]:
    """The files with their stamps, and the folders that have records of their own."""
    record: Manifest = {}
    with suppress(ValueError, RecursionError, LookupError, TypeError):
        record = json.loads(path.read_text("utf-8-sig"))
        return dict(record["files"]), list(record["folders"])
    # Format version 1 has no list, and always wrote the same files.
    inner = [f"run-{number}" for number, _ in enumerate(record.get("names", ()), 1)]
    names = {
        "run.json": ["annual.csv", "fleets.csv", "events.parquet", "overview.png"],
        "comparison.json": ["comparison.csv", "differences.csv", "replicates.csv"],
        "reproduction.json": ["verdicts.csv", *(f"{paper}.png" for paper in record.get("papers", ()))],
    }.get(path.name, [])
    report = path.with_name("report.html")
    is_ours = report.is_file() and b"limanda" in report.read_bytes()
    return dict.fromkeys([*names, "report.html.partial", *[report.name] * is_ours]), inner


def _find_manifest(folder: Path) -> Path | None:
    for path in (folder / name for name in _MANIFEST_FILE_NAMES):
        with suppress(OSError), path.open("rb") as record:
            if b'"limanda_version"' in record.read(200):
                return path
    return None


def _is_inside(name: str, folder: Path) -> bool:
    """A record could name any path, and a file could have become a link."""
    path = folder.resolve() / name
    return path.resolve() == path and folder.resolve() in path.parents


@contextmanager
def _replace_atomically(path: Path) -> Iterator[Path]:
    draft = path.with_name(f"~{secrets.token_hex(3)}.limanda")
    try:
        yield draft
        _flush_to_disk(draft)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def _flush_to_disk(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _encode_manifest(record: Manifest) -> bytes:
    return json.dumps(record, indent=1, ensure_ascii=False).encode("utf-8", "backslashreplace")
