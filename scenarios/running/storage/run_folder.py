"""Writes the files of a run's folder, and opens them again.

`write_run` turns a `StoredRun` into the log (`events.parquet`), the yearly tables (CSV) and the manifest
(`run.json`). `read_run` gives a `StoredRun` whose log stays on disk until it is queried. The files are
described in docs/command.md.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import polars as pl
from attrs import define, field

from limanda.entities import Fished, TripEnded, VesselFished, YearEnded
from limanda.scenarios.files.safe_csv import escape_formulas
from limanda.scenarios.result_tables import (
    TRIP_COLUMNS,
    VESSEL_COLUMNS,
    SettingsTable,
    annual_table,
    fleets_table,
)
from limanda.scenarios.running.storage.manifest import FileChecksum, read_manifest, write_manifest
from limanda.scenarios.running.storage.output_folder import restore_interrupted_folder
from limanda.scenarios.running.storage.staging import staging_path
from limanda.sim import InputError, Log
from limanda.sim.errors import OutsideError
from limanda.sim.events import EventKind, kind_of
from limanda.sim.files import open_for_polars, utf8_path, wrap_os_errors

_MAX_SLICES_BY_ID = 8
"""The most slices of a batch whose replicates are each too large for one. Each reads the whole batch."""
_MAX_TABLE_CELLS_PER_SLICE = 10_000_000
"""The most cells to write at once. Each event is a row, with the columns of every kind in the log."""


class StoredRun(NamedTuple):
    """The contents of a run's folder: the scenario's settings, the seed, the replicates and their log."""

    settings: SettingsTable
    seed: int
    replicates: range
    log: Log


def write_run(run: StoredRun, folder: Path) -> None:
    """Write a run's log, tables and manifest in a folder, normally a draft of an `OutputFolder`."""
    folder.mkdir(exist_ok=True)
    _write_events(run.log, folder)
    write_csv_table(annual_table(run.log.scan(YearEnded)), folder / "annual.csv")
    write_csv_table(fleets_table(run.log.scan(Fished)), folder / "fleets.csv")
    if kind_of(VesselFished).name in run.log.kinds:
        write_csv_table(fleets_table(run.log.scan(VesselFished), VESSEL_COLUMNS), folder / "vessels.csv")
        if run.log.detail != "yearly":
            with open_for_polars(folder / "trips.parquet") as file:
                fleets_table(run.log.scan(TripEnded), TRIP_COLUMNS).sink_parquet(file)
    write_manifest(
        folder / "run.json",
        seed=run.seed,
        replicates=len(run.replicates),
        first_replicate=run.replicates.start,
        detail=run.log.detail,
        scenario=run.settings,
        kinds=event_kinds_to_json(run.log),
    )


def _write_events(log: Log, folder: Path) -> None:
    """Write `events.parquet`, by way of a temporary file for each slice, to limit the memory needed."""
    slices = list(_slice_log(log))
    slice_paths = []
    for position, events in enumerate(slices):
        slice_paths.append(folder / f"{position}.parquet")
        with open_for_polars(slice_paths[-1]) as file:
            events.collect().write_parquet(file, compression="zstd" if len(slices) == 1 else "lz4")
    if len(slice_paths) == 1:
        slice_paths[0].rename(folder / "events.parquet")
        return
    with open_for_polars(folder / "events.parquet") as file:
        pl.scan_parquet(list(map(utf8_path, slice_paths)), glob=False).sink_parquet(file)
    for path in slice_paths:
        path.unlink()


def write_csv_table(table: pl.LazyFrame, path: Path) -> None:
    """Write a table as CSV, escaping any text that a spreadsheet would run as a formula."""
    with open_for_polars(path) as file:
        escape_formulas(table).sink_csv(file)


def read_run(folder: str | Path) -> StoredRun:
    """Open a run's folder. The log reads its events from the folder whenever it is queried."""
    path = resolve_results_folder(folder, "run")
    with wrap_read_errors(folder):
        manifest = read_manifest(path / "run.json")
        file = _EventsFile(path / "events.parquet")
        log = Log(
            event_kinds_from_json(manifest["kinds"]),
            manifest["detail"],
            [file.scan()],
            check_source=file.require_unchanged,
        )
        log.scan().select(list(log.schema)).head(1).collect()  # A damaged file fails here, and not later.
        first = manifest["first_replicate"]
        return StoredRun(
            settings=dict(manifest["scenario"]),
            seed=manifest["seed"],
            replicates=range(first, first + manifest["replicates"]),
            log=log,
        )


def resolve_results_folder(folder: str | Path, result_type: str) -> Path:
    """Return the absolute path of a folder of results, or raise an error if the folder is not one.

    `result_type` is "run" or "comparison". Results that an interrupted run had set aside are put back first.
    """
    with wrap_os_errors(f"read {folder}"):
        path = Path(folder).expanduser().resolve()
        restore_interrupted_folder(path)
        if not (path / f"{result_type}.json").is_file():
            message = f"{folder} is not a {result_type}'s folder: it has no {result_type}.json"
            if path.name and staging_path(path).exists():
                message += ". A run into it was interrupted; start it again to resume"
            if (path / "comparison.json").is_file():
                message += f". It is a comparison's; its runs are {Path(folder, 'run-1')} and so on"
            raise InputError(message)
    return path


@contextmanager
def wrap_read_errors(folder: str | Path) -> Iterator[None]:
    """Report an error in the `with` block as an `InputError` that the folder is damaged or unreadable."""
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        with wrap_os_errors(f"read {folder}"):
            raise
    except (OSError, ValueError, LookupError, TypeError, RecursionError, pl.exceptions.PolarsError) as error:
        first_line = "".join(str(error).splitlines()[:1])
        raise InputError(f"{folder} is damaged: {type(error).__name__}: {first_line}") from None


def event_kinds_to_json(log: Log) -> list[dict[str, object]]:
    """Describe a log's kinds of event as plain data, so that the log can be read without their classes."""
    return [attrs.asdict(kind) for kind in log.kinds.values()]


def event_kinds_from_json(table: list[dict[str, Any]]) -> dict[str, EventKind]:
    return {fields["name"]: EventKind(**fields) for fields in table}


@define(eq=False)
class _EventsFile:
    """A run's `events.parquet`, with a check that the file is still the one that was opened.

    Every query reads the file by its path. Without the check, a later run into the same folder would silently
    change the earlier run's numbers.
    """

    path: Path
    _last_file_status: tuple[int, ...] = field(init=False)
    """The inode, size and time of change. While these stay the same, the checksum is not worked out again."""
    _checksum: FileChecksum = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._last_file_status = self._file_status()
        self._checksum = FileChecksum.from_file(self.path)

    def scan(self) -> pl.LazyFrame:
        """Return the events as a lazy frame that checks the file itself, since a user may keep the frame.

        The schema is passed because polars would otherwise cache this file's Parquet metadata, and fail
        on another run's file before the check.
        """
        name = utf8_path(self.path)
        schema = pl.scan_parquet(name, glob=False).collect_schema()
        return pl.scan_parquet(name, glob=False, schema=schema).map_batches(
            self._check_and_pass_through,
            predicate_pushdown=True,
            projection_pushdown=True,
            slice_pushdown=True,
            streamable=True,
        )

    def require_unchanged(self) -> None:
        """Raise an `OutsideError` if the file has been replaced or moved since it was opened."""
        with suppress(OSError):
            status = self._file_status()
            if status == self._last_file_status or FileChecksum.from_file(self.path) == self._checksum:
                self._last_file_status = status
                return
        raise OutsideError(
            f"{self.path.parent} has been replaced or moved since this run was read from it. "
            "Give each run a folder of its own, or open the new one with open_run"
        )

    def _check_and_pass_through[T](self, events: T) -> T:
        self.require_unchanged()
        return events

    def _file_status(self) -> tuple[int, ...]:
        status = self.path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns


def _slice_log(log: Log) -> Iterator[pl.LazyFrame]:
    """Cut a log into slices of about `_MAX_TABLE_CELLS_PER_SLICE` or less: by replicate, or else by id."""
    replicate = pl.col("replicate")
    for events in log.by_batch():
        extent = events.select(first=replicate.min(), last=replicate.max(), count=pl.len())
        first, last, count = extent.collect().row(0)
        cells = count * len(log.schema)
        if cells <= _MAX_TABLE_CELLS_PER_SLICE:
            yield events
            continue
        replicates_per_slice = (last + 1 - first) * _MAX_TABLE_CELLS_PER_SLICE // cells
        if not replicates_per_slice:
            ids = events.select("id").collect()["id"].sort()
            events_per_slice = max(
                _MAX_TABLE_CELLS_PER_SLICE // len(log.schema), count // _MAX_SLICES_BY_ID, 1
            )
            for start in range(0, count, events_per_slice):
                last_id = ids[min(start + events_per_slice, count) - 1]
                yield events.filter(pl.col("id").is_between(ids[start], last_id))
            continue
        for start in range(first, last + 1, replicates_per_slice):
            yield events.filter(replicate.is_between(start, start + replicates_per_slice, closed="left"))
