"""A run's folder: what is written in it, and opening it again."""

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
from limanda.sim import InputError, Log
from limanda.sim.errors import OutsideError
from limanda.sim.events import EventKind, kind_of
from limanda.sim.files import open_for_polars, utf8_path, wrap_os_errors

_MAX_TABLE_CELLS_PER_SLICE = 10_000_000
"""Each event has the columns of every kind in the file."""


class StoredRun(NamedTuple):
    """What a run's folder holds."""

    settings: SettingsTable
    seed: int
    replicates: range
    log: Log


def write_run(run: StoredRun, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    slices, pieces = list(_slice_log(run.log)), []
    for position, events in enumerate(slices):
        pieces.append(folder / f"{position}.parquet")
        with open_for_polars(pieces[-1]) as file:
            events.collect().write_parquet(file, compression="zstd" if len(slices) == 1 else "lz4")
    if len(pieces) == 1:
        pieces.pop().rename(folder / "events.parquet")
    else:
        with open_for_polars(folder / "events.parquet") as file:
            pl.scan_parquet(list(map(utf8_path, pieces)), glob=False).sink_parquet(file)
    for piece in pieces:
        piece.unlink()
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


def write_csv_table(table: pl.LazyFrame, path: Path) -> None:
    with open_for_polars(path) as file:
        escape_formulas(table).sink_csv(file)


def read_run(folder: str | Path) -> StoredRun:
    path = resolve_results_folder(folder, "run")
    with wrap_read_errors(folder):
        record, file = read_manifest(path / "run.json"), _EventsFile(path / "events.parquet")
        log = Log(
            event_kinds_from_json(record["kinds"]),
            record["detail"],
            [file.scan()],
            None,
            file.require_unchanged,
        )
        log.scan().select(list(log.schema)).head(1).collect()
        first = record["first_replicate"]
        return StoredRun(
            dict(record["scenario"]), record["seed"], range(first, first + record["replicates"]), log
        )


def resolve_results_folder(folder: str | Path, what: str) -> Path:
    """The whole path of the folder of a run or a comparison."""
    with wrap_os_errors(f"read {folder}"):
        restore_interrupted_folder(path := Path(folder).expanduser().resolve())
        if not (path / f"{what}.json").is_file():
            unfinished = path.name and path.with_name(f"{path.name}.partial").exists()
            has_runs = (path / "comparison.json").is_file()
            raise InputError(
                f"{folder} is not a {what}'s folder: it has no {what}.json"
                + (". A run into it was interrupted; start it again to resume" if unfinished else "")
                + (
                    f". It is a comparison's; its runs are {Path(folder, 'run-1')} and so on"
                    if has_runs
                    else ""
                )
            )
    return path


@contextmanager
def wrap_read_errors(folder: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PermissionError:
        with wrap_os_errors(f"read {folder}"):
            raise
    except (OSError, ValueError, LookupError, TypeError, RecursionError, pl.exceptions.PolarsError) as error:
        words = "".join(str(error).splitlines()[:1])
        raise InputError(f"{folder} is damaged: {type(error).__name__}: {words}") from None


def event_kinds_to_json(log: Log) -> list[dict[str, object]]:
    return [attrs.asdict(kind) for kind in log.kinds.values()]


def event_kinds_from_json(table: list[dict[str, Any]]) -> dict[str, EventKind]:
    return {each["name"]: EventKind(**each) for each in table}


@define(eq=False)
class _EventsFile:
    """It is read by its path whenever it is asked, so it must not have become another run's."""

    path: Path
    _last_file_status: tuple[int, ...] = field(init=False)
    _checksum: FileChecksum = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._last_file_status, self._checksum = self._file_status(), FileChecksum.from_file(self.path)

    def scan(self) -> pl.LazyFrame:
        """A user may keep the frame for later, so it checks for itself.

        Without a schema, polars would remember where this file has its pages, and fail on another's.
        """
        schema = pl.scan_parquet(name := utf8_path(self.path), glob=False).collect_schema()
        return pl.scan_parquet(name, glob=False, schema=schema).map_batches(
            self._check_and_pass_through,
            predicate_pushdown=True,
            projection_pushdown=True,
            slice_pushdown=True,
            streamable=True,
        )

    def require_unchanged(self) -> None:
        with suppress(OSError):
            if (status := self._file_status()) == self._last_file_status or FileChecksum.from_file(
                self.path
            ) == self._checksum:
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
    """Of whole replicates, and as small as they must be."""
    replicate = pl.col("replicate")
    for events in log.by_batch():
        first, last, count = (
            events.select(first=replicate.min(), last=replicate.max(), count=pl.len()).collect().row(0)
        )
        if (cells := count * len(log.schema)) <= _MAX_TABLE_CELLS_PER_SLICE:
            yield events
            continue
        step = max((last + 1 - first) * _MAX_TABLE_CELLS_PER_SLICE // cells, 1)
        for start in range(first, last + 1, step):
            yield events.filter(replicate.is_between(start, start + step, closed="left"))
