"""Writes and reads the manifest of a folder of results, such as `run.json`.

A manifest is a JSON file that says what made the results. It also lists each file that limanda wrote, with a
`FileChecksum`, so that `OutputFolder` can replace those files and leave a user's alone. `write_manifest`
begins a manifest, `finalise_manifest` adds the list, and `find_owned_files` compares the list with the disk.
"""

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
"""The version of the layout of a folder of results. Folders with a later version are refused."""
type Manifest = dict[str, Any]

_MANIFEST_FILE_NAMES = ("run.json", "comparison.json", "reproduction.json", "assessment.json")
_TEMPORARY_FILE_PATTERN = re.compile(r"~[0-9a-f]{6}\.limanda")
"""The names of the temporary files of `_replace_atomically`, which a crash may leave behind."""
_HEAD_BYTES = 24
_CHECKSUM_BYTES_AT_EACH_END = 4_000_000


class FileChecksum(NamedTuple):
    """A summary of a file's contents, which shows whether the file has since been edited or replaced."""

    size: int
    """The length of the file in bytes."""
    head: str
    """The first few bytes, in hexadecimal."""
    checksum: int
    """The CRC-32 of the first and last few megabytes."""

    @classmethod
    def from_file(cls, path: Path) -> FileChecksum:
        with path.open("rb") as file:
            start = file.read(_CHECKSUM_BYTES_AT_EACH_END)
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - _CHECKSUM_BYTES_AT_EACH_END, len(start)))
            end = file.read()
        return cls(size, head=start[:_HEAD_BYTES].hex(), checksum=zlib.crc32(end, zlib.crc32(start)))

    def matches(self, path: Path) -> bool:
        """Say whether a file is unedited: the same as before, or else empty or cut off in mid-line.

        A file that is empty or cut off is taken to be damaged, and so to hold no work of the user's.
        """
        current = FileChecksum.from_file(path)
        if current == self or not current.size:
            return True
        with path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            return current.size < self.size and self.head.startswith(current.head) and file.read() != b"\n"


class OwnedFiles(NamedTuple):
    """The files that limanda wrote in a folder, divided by whether the user has edited them."""

    intact: list[Path]
    """The unedited files. Each manifest comes after the files that it lists, so it is deleted last."""
    edited: list[Path]


def write_manifest(path: Path, **content: object) -> None:
    """Write a manifest with limanda's version and some content. `finalise_manifest` adds its files later."""
    manifest = {"format_version": FORMAT_VERSION, "limanda_version": version("limanda"), **content}
    path.write_bytes(_encode_manifest(manifest))


def read_manifest(path: Path) -> Manifest:
    """Read a manifest, and refuse one whose format is newer than this version of limanda knows."""
    manifest: Manifest = json.loads(path.read_text("utf-8-sig"))
    if manifest["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path.parent} has format version {manifest['format_version']}, from limanda "
            f"{manifest.get('limanda_version')}; this one reads up to version {FORMAT_VERSION}. "
            "Upgrade limanda."
        )
    return manifest


def finalise_manifest(folder: Path) -> None:
    """List a new folder's files in its manifest, and flush them all to the disk.

    A subfolder with a manifest of its own, such as a run in a comparison, lists its own files.
    """
    subfolders = sorted(child for child in folder.iterdir() if _find_manifest(child))
    for subfolder in subfolders:
        finalise_manifest(subfolder)
    path = _find_manifest(folder)
    assert path is not None
    files = [file for file in walk_files(folder) if file != path and set(subfolders).isdisjoint(file.parents)]
    for file in files:
        _flush_to_disk(file)
    checksums = {
        file.relative_to(folder).as_posix(): [FileChecksum.from_file(file)] for file in sorted(files)
    }
    listing = {"files": checksums, "folders": [subfolder.name for subfolder in subfolders]}
    path.write_bytes(_encode_manifest(read_manifest(path) | listing))
    _flush_to_disk(path)


def find_owned_files(folder: Path) -> OwnedFiles:
    """Find the files that limanda wrote in a folder and its subfolders. Without a manifest there are none."""
    owned = OwnedFiles([], [])
    if (path := _find_manifest(folder)) is None:
        return owned
    files, subfolders = _read_manifest_listing(path)
    for name in subfolders:
        if _is_inside(name, folder):
            nested = find_owned_files(folder / name)
            owned.intact.extend(nested.intact)
            owned.edited.extend(nested.edited)
    for name, checksums in files.items():
        file = folder / name
        if not (_is_inside(name, folder) and file.is_file()):
            continue
        if checksums is None or any(FileChecksum(*fields).matches(file) for fields in checksums):
            owned.intact.append(file)
        else:
            owned.edited.append(file)
    owned.intact.extend(file for file in folder.iterdir() if _TEMPORARY_FILE_PATTERN.fullmatch(file.name))
    owned.intact.append(path)
    return owned


def write_report_file(path: Path, content: bytes) -> None:
    """Write a file whole or not at all.

    A `report.html` in a folder of results is added to the folder's manifest, so a later run may replace it.
    """
    with wrap_os_errors(f"write {path}"), _replace_atomically(path) as draft:
        draft.write_bytes(content)
        manifest_path = _find_manifest(path.parent) if path.name == "report.html" else None
        manifest = read_manifest(manifest_path) if manifest_path else {}
        if manifest_path and "files" in manifest:
            # The last few checksums stay valid, since the manifest and the file cannot change at one instant.
            earlier_checksums = manifest["files"].get(path.name, ())[:3]
            manifest["files"][path.name] = [FileChecksum.from_file(draft), *earlier_checksums]
            with _replace_atomically(manifest_path) as manifest_draft:
                manifest_draft.write_bytes(_encode_manifest(manifest))


def walk_files(folder: Path) -> Iterator[Path]:
    """Yield the files in a folder, at any depth. A symbolic link counts as a file."""
    for path in folder.iterdir():
        if path.is_dir() and not path.is_symlink():
            yield from walk_files(path)
        else:
            yield path


def _read_manifest_listing(path: Path) -> tuple[dict[str, list[Any] | None], list[str]]:
    """Return a manifest's files with their checksums, and its subfolders that have their own manifests.

    If the manifest has no list or is damaged, the usual names are returned, with None for their checksums.
    """
    manifest: Manifest = {}
    with suppress(ValueError, RecursionError, LookupError, TypeError):
        manifest = json.loads(path.read_text("utf-8-sig"))
        return dict(manifest["files"]), list(manifest["folders"])
    # Format version 1 has no list, and always wrote the same files.
    subfolders = [f"run-{number}" for number, _ in enumerate(manifest.get("names", ()), 1)]
    names = {
        "run.json": ["annual.csv", "fleets.csv", "events.parquet", "overview.png"],
        "comparison.json": ["comparison.csv", "differences.csv", "replicates.csv"],
        "reproduction.json": ["verdicts.csv", *(f"{paper}.png" for paper in manifest.get("papers", ()))],
    }.get(path.name, [])
    names.append("report.html.partial")
    report = path.with_name("report.html")
    if report.is_file() and b"limanda" in report.read_bytes():
        names.append(report.name)
    return dict.fromkeys(names), subfolders


def _find_manifest(folder: Path) -> Path | None:
    """Find a folder's manifest, passing over any file of the user's that only has a manifest's name."""
    for path in (folder / name for name in _MANIFEST_FILE_NAMES):
        with suppress(OSError), path.open("rb") as file:
            if b'"limanda_version"' in file.read(200):
                return path
    return None


def _is_inside(name: str, folder: Path) -> bool:
    """Say whether a listed name lies inside the folder and passes through no symbolic link.

    A manifest could name any path, and a file could have been replaced by a link.
    """
    path = folder.resolve() / name
    return path.resolve() == path and folder.resolve() in path.parents


@contextmanager
def _replace_atomically(path: Path) -> Iterator[Path]:
    """Give the `with` block a temporary path to write, which then replaces `path` in one step."""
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


def _encode_manifest(manifest: Manifest) -> bytes:
    return json.dumps(manifest, indent=1, ensure_ascii=False).encode("utf-8", "backslashreplace")
