"""Finished batches on disk, so that an interrupted ensemble can be resumed."""

import json
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
from attrs import define, field

from limanda.scenarios.running.job import BatchResult, Job
from limanda.scenarios.running.serialisation.code_hash import CacheKey
from limanda.scenarios.running.storage.run_folder import kinds_as_table, kinds_from_table
from limanda.scenarios.running.storage.staging import StagingDir
from limanda.sim import Log
from limanda.sim.files import utf8_path

_STORE, _RECORD = "b", "batch.json"
_DAMAGE = (OSError, ValueError, LookupError, TypeError)


class Found(NamedTuple):
    pieces: list[BatchResult]
    damaged: int
    """How many replicates' batches were."""


@define(eq=False)
class CheckpointStore:
    """A folder for each batch, with a file for each kind of event. Last comes a record of their checksums."""

    staging: StagingDir
    job: Job
    title: str
    """Which of a comparison's runs it is."""
    identity: CacheKey = field(init=False)
    folder: Path = field(init=False)

    def __attrs_post_init__(self) -> None:
        self.identity = CacheKey.of(self.job)
        self.folder = self.staging.path / f"{_STORE}{self.identity.digest[:7]}"

    def put(self, piece: BatchResult) -> None:
        if not self.folder.exists():
            self.staging.claim(self.folder, description := self.folder.with_suffix(".json"))
            description.write_text(json.dumps({"title": self.title, "parts": self.identity.parts}), "ascii")
            self.folder.mkdir()
        batch, checksums = self.staging.new_name(f"{piece.replicates.start}-", self.folder), []
        files = _files_in(batch, len(piece.log.kinds))
        self.staging.claim(*files, batch / _RECORD)
        batch.mkdir()
        for name, file in zip(piece.log.kinds, files, strict=True):
            content = piece.log.of(name).write_ipc(None, compression="lz4").getbuffer()
            file.write_bytes(content)
            checksums.append(zlib.crc32(content))
        record = {
            "identity": self.identity.digest,
            "memories": self.identity.memories,
            "replicates": [piece.replicates.start, piece.replicates.stop],
            "kinds": kinds_as_table(piece.log),
            "checksums": checksums,
        }
        (batch / _RECORD).write_text(json.dumps([record, _checksum_of(record)]), "ascii")

    def finished(self) -> Found:
        """The whole batches among the job's replicates, in order. Those that are damaged are deleted."""
        pieces, damaged, wanted = [], 0, self.job.replicates
        for batch, record in _batches_in(self.folder):
            if record is None:
                self.staging.remove(batch)
                continue
            replicates, files = range(*record["replicates"]), _files_in(batch, len(record["kinds"]))
            if record["identity"] != self.identity.digest or self.identity.recalls_otherwise(
                record["memories"]
            ):
                continue
            self.staging.claim(self.folder, batch, *files, batch / _RECORD)  # The ledger may be damaged.
            if list(map(_checksum, files)) != record["checksums"]:
                self.staging.remove(batch)
                damaged += len(replicates)
            elif wanted.start <= replicates.start and replicates.stop <= wanted.stop:
                kinds = kinds_from_table(record["kinds"])
                frames = {
                    name: pl.scan_ipc(utf8_path(file), glob=False)
                    for name, file in zip(kinds, files, strict=True)
                }
                pieces.append(BatchResult(replicates, Log(kinds, self.job.detail, [frames])))
        return Found(list(_without_overlaps(pieces)), damaged)

    def why_others_do_not_serve(self) -> str | None:
        """If an earlier try at the same run has left batches."""
        for _, record in _batches_in(self.folder):
            if record and (function := self.identity.recalls_otherwise(record["memories"])):
                count = _replicates_in(self.folder)
                return f"none of the {count:,} finished replicates: what {function} gives changed"
        for folder in reversed(self.staging.folders(_STORE)):
            with suppress(*_DAMAGE):
                earlier = json.loads(folder.with_suffix(".json").read_text("ascii"))
                if earlier["title"] == self.title and (count := _replicates_in(folder)):
                    why = self.identity.difference_from(earlier["parts"]) or "they reach beyond these"
                    return f"none of the {count:,} finished replicates: {why}"
        return None


def clear_stores(staging: StagingDir, published: int) -> int:
    """Delete the batches, but for those of a larger run than was published. Gives the replicates of those."""
    kept = 0
    for folder in staging.folders(_STORE):
        if (count := _replicates_in(folder)) > published:
            kept += count
        else:
            staging.remove(folder)
            staging.remove(folder.with_suffix(".json"))
    return kept


def _batches_in(folder: Path) -> Iterator[tuple[Path, dict[str, Any] | None]]:
    """Each with its record, if that is whole."""
    for batch in sorted(folder.iterdir()) if folder.is_dir() else ():
        try:
            record, checksum = json.loads((batch / _RECORD).read_text("ascii"))
        except _DAMAGE:
            record, checksum = None, None
        yield batch, record if _checksum_of(record) == checksum else None


def _replicates_in(folder: Path) -> int:
    return len({each for _, record in _batches_in(folder) if record for each in range(*record["replicates"])})


def _without_overlaps(pieces: list[BatchResult]) -> Iterator[BatchResult]:
    """Runs of other sizes may have cut the replicates differently."""
    reached = 0
    for piece in sorted(pieces, key=lambda each: (each.replicates.start, -each.replicates.stop)):
        if piece.replicates.start >= reached:
            reached = piece.replicates.stop
            yield piece


def _files_in(batch: Path, count: int) -> list[Path]:
    return [batch / f"{position}.arrow" for position in range(count)]


def _checksum(file: Path) -> int | None:
    return zlib.crc32(file.read_bytes()) if file.is_file() else None


def _checksum_of(record: object) -> int:
    return zlib.crc32(json.dumps(record).encode())
