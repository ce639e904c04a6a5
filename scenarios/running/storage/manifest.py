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
type Record = dict[str, Any]

_NAMES = ("run.json", "comparison.json", "reproduction.json", "assessment.json")
_UNFINISHED = re.compile(r"~[0-9a-f]{6}\.limanda")
_HEAD, _END = 24, 4_000_000


class FileChecksum(NamedTuple):
    """Tells a file from one that has been edited or replaced."""

    size: int
    head: str
    checksum: int
    """Of a few megabytes at each end."""

    @classmethod
    def of(cls, path: Path) -> FileChecksum:
        with path.open("rb") as file:
            start, size = file.read(_END), file.seek(0, os.SEEK_END)
            file.seek(max(size - _END, len(start)))
            return cls(size, start[:_HEAD].hex(), zlib.crc32(file.read(), zlib.crc32(start)))

    def fits(self, path: Path) -> bool:
        """Whether the file is the same, or has only been cut off in the middle of a line."""
        found = FileChecksum.of(path)
        if found == self or not found.size:
            return True
        with path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            return found.size < self.size and self.head.startswith(found.head) and file.read() != b"\n"


class Written(NamedTuple):
    """What limanda wrote in a folder."""

    intact: list[Path]
    """Each record comes after the files that it names."""
    edited: list[Path]


def write_record(path: Path, **content: object) -> None:
    """Its list of files is added as the folder is sealed."""
    record = {"format_version": FORMAT_VERSION, "limanda_version": version("limanda"), **content}
    path.write_bytes(_encoded(record))


def read_record(path: Path) -> Record:
    record: Record = json.loads(path.read_text("utf-8-sig"))
    if record["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path.parent} has format version {record['format_version']}, from limanda "
            f"{record.get('limanda_version')}; this one reads up to version {FORMAT_VERSION}. "
            "Upgrade limanda."
        )
    return record


def seal(folder: Path) -> None:
    """List a new folder's files in its record, and flush them all to the disk."""
    inner = sorted(each for each in folder.iterdir() if _record_in(each))
    for each in inner:
        seal(each)
    path = _record_in(folder)
    assert path is not None
    files = [each for each in files_in(folder) if each != path and not set(inner) & set(each.parents)]
    for each in files:
        _flush(each)
    stamps = {each.relative_to(folder).as_posix(): [FileChecksum.of(each)] for each in sorted(files)}
    path.write_bytes(_encoded(read_record(path) | {"files": stamps, "folders": [it.name for it in inner]}))
    _flush(path)


def written_in(folder: Path) -> Written:
    written = Written([], [])
    if (path := _record_in(folder)) is None:
        return written
    files, inner = _listed_in(path)
    for each in (written_in(folder / name) for name in inner if _is_inside(name, folder)):
        written.intact.extend(each.intact)
        written.edited.extend(each.edited)
    for name, stamps in files.items():
        if _is_inside(name, folder) and (file := folder / name).is_file():
            fits = stamps is None or any(FileChecksum(*each).fits(file) for each in stamps)
            (written.intact if fits else written.edited).append(file)
    written.intact.extend([*(each for each in folder.iterdir() if _UNFINISHED.fullmatch(each.name)), path])
    return written


def write_report_file(path: Path, content: bytes) -> None:
    """Write it whole or not at all. The report.html of a folder of results goes into that one's record."""
    with wrap_os_errors(f"write {path}"), _replacing(path) as draft:
        draft.write_bytes(content)
        place = _record_in(path.parent) if path.name == "report.html" else None
        if place and "files" in (record := read_record(place)):
            # The old stamps stay, since the record and the file cannot change at one instant.
            record["files"][path.name] = [FileChecksum.of(draft), *record["files"].get(path.name, ())[:3]]
            with _replacing(place) as new_record:
                new_record.write_bytes(_encoded(record))


def files_in(folder: Path) -> Iterator[Path]:
    """At any depth. A link counts as a file."""
    for each in folder.iterdir():
        yield from files_in(each) if each.is_dir() and not each.is_symlink() else [each]


def _listed_in(path: Path) -> tuple[dict[str, list[Any] | None], list[str]]:
    """The files with their stamps, and the folders that have records of their own."""
    record: Record = {}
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


def _record_in(folder: Path) -> Path | None:
    for path in (folder / name for name in _NAMES):
        with suppress(OSError), path.open("rb") as record:
            if b'"limanda_version"' in record.read(200):
                return path
    return None


def _is_inside(name: str, folder: Path) -> bool:
    """A record could name any path, and a file could have become a link."""
    path = folder.resolve() / name
    return path.resolve() == path and folder.resolve() in path.parents


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    draft = path.with_name(f"~{secrets.token_hex(3)}.limanda")
    try:
        yield draft
        _flush(draft)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def _flush(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def _encoded(record: Record) -> bytes:
    return json.dumps(record, indent=1, ensure_ascii=False).encode("utf-8", "backslashreplace")
