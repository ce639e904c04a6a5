"""Checkpoints: the finished batches of a run on disk, from which an interrupted ensemble is resumed.

They wait in the staging folder `NAME.partial` until the run's own folder has been written. A batch is reused
only if its `CacheKey` shows that the settings, the seed and all code are unchanged.
"""

import json
import secrets
import sys
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from attrs import define, field

from limanda.scenarios.running.job import BatchResult, Job
from limanda.scenarios.running.serialisation.code_hash import CacheKey
from limanda.scenarios.running.storage.batch_store import StoredBatch, StoredTable, write_batch
from limanda.scenarios.running.storage.run_folder import event_kinds_from_json, event_kinds_to_json
from limanda.scenarios.running.storage.staging import StagingDir
from limanda.sim import Log

_CHECKPOINT_PREFIX = "b"
_EVENTS_FILE = "events"
_BATCH_RECORD_FILE = "batch.json"
_DAMAGED_FILE_ERRORS = (OSError, ValueError, LookupError, TypeError)


class LoadedCheckpoints(NamedTuple):
    """What was found of an earlier try at a run."""

    batch_results: list[BatchResult]
    damaged_replicates: int
    """How many replicates were in batches that turned out to be damaged."""


@define(eq=False)
class CheckpointStore:
    """The checkpoints of one job.

    Each batch has a folder with its events. A record with their checksums is written last, so a batch
    whose writing was cut short is known by its lack of one.
    """

    staging: StagingDir
    job: Job
    title: str
    """Which of a comparison's runs this is. Empty for a run by itself."""
    cache_key: CacheKey = field(init=False)
    folder: Path = field(init=False)
    _identity: str = field(init=False)
    """The digest under which batches are saved. It is the key's, unless `_earlier_identity` has another."""
    _attempt: str = field(factory=lambda: secrets.token_hex(8), init=False)
    """A random id, which tells the batches of this try at the run from those of earlier tries."""

    def __attrs_post_init__(self) -> None:
        self.cache_key = CacheKey.for_job(self.job)
        self._identity = self._earlier_identity() or self.cache_key.digest
        self.folder = self.staging.path / f"{_CHECKPOINT_PREFIX}{self._identity[:7]}"

    def save(self, result: BatchResult) -> None:
        """Write a finished batch."""
        if not self.folder.exists():
            description = self.folder.with_suffix(".json")
            self.staging.mark_owned(self.folder, description)
            description.write_text(
                json.dumps({"title": self.title, "parts": self.cache_key.item_digests}), "ascii"
            )
            self.folder.mkdir()
        batch = self.staging.reserve_unique_path(f"{result.replicates.start}-", self.folder)
        self.staging.mark_owned(batch / _EVENTS_FILE, batch / _BATCH_RECORD_FILE)
        batch.mkdir()
        with (batch / _EVENTS_FILE).open("wb") as file:
            tables = write_batch(result.log, file)
        record = {
            "identity": self._identity,
            "identity_after_imports": self._digest_after_imports(),
            "only_for_attempt": self._attempt if result.shares_random_generator else None,
            "memories": self.cache_key.cached_result_digests,
            "replicates": [result.replicates.start, result.replicates.stop],
            "kinds": event_kinds_to_json(result.log),
            "tables": tables,
        }
        (batch / _BATCH_RECORD_FILE).write_text(json.dumps([record, _record_checksum(record)]), "ascii")

    def load_finished(self) -> LoadedCheckpoints:
        """The whole batches among the job's replicates, in order. Damaged batches are deleted."""
        results, damaged, wanted = [], 0, self.job.replicates
        for batch, record in _read_batch_records(self.folder):
            if record is None:
                self.staging.remove_owned(batch)
                continue
            if record["identity"] != self._identity or record["only_for_attempt"] not in (
                None,
                self._attempt,
            ):
                continue
            if self.cache_key.find_changed_cached_function(record["memories"]):
                continue
            # The staging folder's list of its own files may have been damaged.
            self.staging.mark_owned(self.folder, batch, batch / _EVENTS_FILE, batch / _BATCH_RECORD_FILE)
            replicates = range(*record["replicates"])
            tables = {name: StoredTable(*table) for name, table in record["tables"].items()}
            if not _is_intact(batch / _EVENTS_FILE, tables.values()):
                self.staging.remove_owned(batch)
                damaged += len(replicates)
            elif wanted.start <= replicates.start and replicates.stop <= wanted.stop:
                kinds = event_kinds_from_json(record["kinds"])
                frames = StoredBatch(kinds, tables, partial(_read_table, batch / _EVENTS_FILE))
                results.append(BatchResult(replicates, Log(kinds, self.job.detail, [frames])))
        return LoadedCheckpoints(list(_drop_overlapping_batches(results)), damaged)

    def explain_why_not_reused(self) -> str | None:
        """Why the batches of an earlier try at the same run cannot be used. None if it left none."""
        for _, record in _read_batch_records(self.folder):
            if record and record.get("only_for_attempt"):
                reason = "your code draws from a random generator that all replicates share"
            elif record and (function := self.cache_key.find_changed_cached_function(record["memories"])):
                reason = f"what {function} gives changed"
            else:
                continue
            return f"none of the {_count_saved_replicates(self.folder):,} finished replicates: {reason}"
        for folder in reversed(self.staging.find_owned_folders(_CHECKPOINT_PREFIX)):
            with suppress(*_DAMAGED_FILE_ERRORS):
                earlier = json.loads(folder.with_suffix(".json").read_text("ascii"))
                if earlier["title"] == self.title and (count := _count_saved_replicates(folder)):
                    reason = self.cache_key.describe_changes(earlier["parts"]) or "they reach beyond these"
                    return f"none of the {count:,} finished replicates: {reason}"
        return None

    def _digest_after_imports(self) -> str | None:
        """Give the job's digest as it is now, if the run has imported modules that the key had as files.

        The key of a later try in this process would differ by those imports alone.
        """
        if self.cache_key.unimported_modules.isdisjoint(sys.modules):
            return None
        return CacheKey.for_job(self.job).digest

    def _earlier_identity(self) -> str | None:
        """Find the digest of an earlier try that has this one's key after its imports."""
        for folder in self.staging.find_owned_folders(_CHECKPOINT_PREFIX):
            for _, record in _read_batch_records(folder):
                if record and record.get("identity_after_imports") == self.cache_key.digest:
                    return str(record["identity"])
        return None


def delete_checkpoint_stores(staging: StagingDir, published: int) -> int:
    """Delete all checkpoints but those of a run with more replicates than were `published`.

    Returns the number of replicates in the checkpoints that are kept.
    """
    kept = 0
    for folder in staging.find_owned_folders(_CHECKPOINT_PREFIX):
        if (count := _count_saved_replicates(folder)) > published:
            kept += count
        else:
            staging.remove_owned(folder)
            staging.remove_owned(folder.with_suffix(".json"))
    return kept


def _read_batch_records(folder: Path) -> Iterator[tuple[Path, dict[str, Any] | None]]:
    """Each batch's folder with its record, or with None if that is missing or damaged."""
    if not folder.is_dir():
        return
    for batch in sorted(folder.iterdir()):
        try:
            record, checksum = json.loads((batch / _BATCH_RECORD_FILE).read_text("ascii"))
        except _DAMAGED_FILE_ERRORS:
            record, checksum = None, None
        yield batch, record if _record_checksum(record) == checksum else None


def _count_saved_replicates(folder: Path) -> int:
    replicates: set[int] = set()
    for _, record in _read_batch_records(folder):
        if record:
            replicates.update(range(*record["replicates"]))
    return len(replicates)


def _drop_overlapping_batches(results: list[BatchResult]) -> Iterator[BatchResult]:
    """Some of the batches, in order and without overlap. Earlier tries may have had other batch sizes."""
    reached = 0
    for result in sorted(results, key=lambda result: (result.replicates.start, -result.replicates.stop)):
        if result.replicates.start >= reached:
            reached = result.replicates.stop
            yield result


def _read_table(path: Path, table: StoredTable) -> bytes:
    with path.open("rb") as file:
        file.seek(table.offset)
        return file.read(table.length)


def _is_intact(path: Path, tables: Iterable[StoredTable]) -> bool:
    return path.is_file() and all(zlib.crc32(_read_table(path, table)) == table.checksum for table in tables)


def _record_checksum(record: object) -> int:
    return zlib.crc32(json.dumps(record).encode())
