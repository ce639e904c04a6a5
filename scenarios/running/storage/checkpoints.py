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
from limanda.scenarios.running.storage.run_folder import event_kinds_from_json, event_kinds_to_json
from limanda.scenarios.running.storage.staging import StagingDir
from limanda.sim import Log
from limanda.sim.files import utf8_path

_CHECKPOINT_PREFIX, _BATCH_RECORD_FILE = "b", "batch.json"
_DAMAGED_FILE_ERRORS = (OSError, ValueError, LookupError, TypeError)


class LoadedCheckpoints(NamedTuple):
    batch_results: list[BatchResult]
    damaged_replicates: int
    """How many replicates' batches were."""


@define(eq=False)
class CheckpointStore:
    """A folder for each batch, with a file for each kind of event. Last comes a record of their checksums."""

    staging: StagingDir
    job: Job
    title: str
    """Which of a comparison's runs it is."""
    cache_key: CacheKey = field(init=False)
    folder: Path = field(init=False)

    def __attrs_post_init__(self) -> None:
        self.cache_key = CacheKey.for_job(self.job)
        self.folder = self.staging.path / f"{_CHECKPOINT_PREFIX}{self.cache_key.digest[:7]}"

    def save(self, piece: BatchResult) -> None:
        if not self.folder.exists():
            self.staging.mark_owned(self.folder, description := self.folder.with_suffix(".json"))
            description.write_text(
                json.dumps({"title": self.title, "parts": self.cache_key.item_digests}), "ascii"
            )
            self.folder.mkdir()
        batch, checksums = self.staging.reserve_unique_path(f"{piece.replicates.start}-", self.folder), []
        files = _event_file_paths(batch, len(piece.log.kinds))
        self.staging.mark_owned(*files, batch / _BATCH_RECORD_FILE)
        batch.mkdir()
        for name, file in zip(piece.log.kinds, files, strict=True):
            content = piece.log.of(name).write_ipc(None, compression="lz4").getbuffer()
            file.write_bytes(content)
            checksums.append(zlib.crc32(content))
        record = {
            "identity": self.cache_key.digest,
            "memories": self.cache_key.cached_result_digests,
            "replicates": [piece.replicates.start, piece.replicates.stop],
            "kinds": event_kinds_to_json(piece.log),
            "checksums": checksums,
        }
        (batch / _BATCH_RECORD_FILE).write_text(json.dumps([record, _record_checksum(record)]), "ascii")

    def load_finished(self) -> LoadedCheckpoints:
        """The whole batches among the job's replicates, in order. Those that are damaged are deleted."""
        pieces, damaged, wanted = [], 0, self.job.replicates
        for batch, record in _read_batch_records(self.folder):
            if record is None:
                self.staging.remove_owned(batch)
                continue
            replicates, files = range(*record["replicates"]), _event_file_paths(batch, len(record["kinds"]))
            if record["identity"] != self.cache_key.digest or self.cache_key.find_changed_cached_function(
                record["memories"]
            ):
                continue
            self.staging.mark_owned(
                self.folder, batch, *files, batch / _BATCH_RECORD_FILE
            )  # The ledger may be damaged.
            if list(map(_file_checksum, files)) != record["checksums"]:
                self.staging.remove_owned(batch)
                damaged += len(replicates)
            elif wanted.start <= replicates.start and replicates.stop <= wanted.stop:
                kinds = event_kinds_from_json(record["kinds"])
                frames = {
                    name: pl.scan_ipc(utf8_path(file), glob=False)
                    for name, file in zip(kinds, files, strict=True)
                }
                pieces.append(BatchResult(replicates, Log(kinds, self.job.detail, [frames])))
        return LoadedCheckpoints(list(_drop_overlapping_batches(pieces)), damaged)

    def explain_why_not_reused(self) -> str | None:
        """If an earlier try at the same run has left batches."""
        for _, record in _read_batch_records(self.folder):
            if record and (function := self.cache_key.find_changed_cached_function(record["memories"])):
                count = _count_saved_replicates(self.folder)
                return f"none of the {count:,} finished replicates: what {function} gives changed"
        for folder in reversed(self.staging.find_owned_folders(_CHECKPOINT_PREFIX)):
            with suppress(*_DAMAGED_FILE_ERRORS):
                earlier = json.loads(folder.with_suffix(".json").read_text("ascii"))
                if earlier["title"] == self.title and (count := _count_saved_replicates(folder)):
                    why = self.cache_key.describe_changes(earlier["parts"]) or "they reach beyond these"
                    return f"none of the {count:,} finished replicates: {why}"
        return None


def delete_checkpoint_stores(staging: StagingDir, published: int) -> int:
    """Delete the batches, but for those of a larger run than was published. Gives the replicates of those."""
    kept = 0
    for folder in staging.find_owned_folders(_CHECKPOINT_PREFIX):
        if (count := _count_saved_replicates(folder)) > published:
            kept += count
        else:
            staging.remove_owned(folder)
            staging.remove_owned(folder.with_suffix(".json"))
    return kept


def _read_batch_records(folder: Path) -> Iterator[tuple[Path, dict[str, Any] | None]]:
    """Each with its record, if that is whole."""
    for batch in sorted(folder.iterdir()) if folder.is_dir() else ():
        try:
            record, checksum = json.loads((batch / _BATCH_RECORD_FILE).read_text("ascii"))
        except _DAMAGED_FILE_ERRORS:
            record, checksum = None, None
        yield batch, record if _record_checksum(record) == checksum else None


def _count_saved_replicates(folder: Path) -> int:
    return len(
        {each for _, record in _read_batch_records(folder) if record for each in range(*record["replicates"])}
    )


def _drop_overlapping_batches(pieces: list[BatchResult]) -> Iterator[BatchResult]:
    """Runs of other sizes may have cut the replicates differently."""
    reached = 0
    for piece in sorted(pieces, key=lambda each: (each.replicates.start, -each.replicates.stop)):
        if piece.replicates.start >= reached:
            reached = piece.replicates.stop
            yield piece


def _event_file_paths(batch: Path, count: int) -> list[Path]:
    return [batch / f"{position}.arrow" for position in range(count)]


def _file_checksum(file: Path) -> int | None:
    return zlib.crc32(file.read_bytes()) if file.is_file() else None


def _record_checksum(record: object) -> int:
    return zlib.crc32(json.dumps(record).encode())
