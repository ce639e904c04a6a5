"""A run's folder: writing it whole or not at all, and opening it again."""

import json
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Self

import polars as pl

from limanda.entities import Fished, YearEnded
from limanda.scenarios.files.csv_out import for_spreadsheets
from limanda.scenarios.results import Results, annual_table, fleets_table
from limanda.scenarios.running.store import kinds_as_table, kinds_from_table
from limanda.sim import InputError, Log

FORMAT_VERSION = 1
_OURS = {
    *("annual.csv", "fleets.csv", "events.parquet", "run.json", "report.html", "overview.png"),
    *("comparison.csv", "differences.csv", "replicates.csv", "comparison.json"),
    *(
        "verdicts.csv",
        "reproduction.json",
        "sissenwine.png",
        "ulltang.png",
        "chen.png",
        "hart.png",
        "laevastu.png",
    ),
    *(".DS_Store", "Thumbs.db", "desktop.ini"),
}
_RECORDS = ("run.json", "comparison.json", "reproduction.json")


class Destination:
    """A folder of results. It is built in `NAME.partial` beside it, and takes its place when it is whole."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder).expanduser().resolve()
        if self.folder in (Path.cwd(), *Path.cwd().parents):
            raise InputError(f"{self.folder} is or holds the current folder; name a new one for the results")
        self.partial = self.folder.with_name(f"{self.folder.name}.partial")

    def __enter__(self) -> Self:
        with self._writing():
            self.recover()
            self._refuse_other_files()
            self.partial.mkdir(parents=True, exist_ok=True)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self.partial.rmdir()  # It stays if it holds batches to resume from.

    def recover(self) -> None:
        """Put back earlier results, if a run was killed between taking them away and putting in its own."""
        if not self.folder.exists() and (self.partial / "earlier").is_dir():
            (self.partial / "earlier").rename(self.folder)

    def publish(self, run: Results, extras: Callable[[Log, Path], object] | None = None) -> None:
        with self.draft() as draft:
            write_run(run, draft)
            if extras:
                extras(run.log, draft)

    @contextmanager
    def draft(self) -> Iterator[Path]:
        """An empty folder to fill, which then replaces the destination."""
        draft, earlier = self.partial / f"draft-{uuid.uuid4().hex}", self.partial / "earlier"
        with self._writing():
            draft.mkdir()
            try:
                yield draft
                self._refuse_other_files()
                shutil.rmtree(earlier, ignore_errors=True)
                if self.folder.exists():
                    self.folder.rename(earlier)
                draft.rename(self.folder)
            finally:
                self.recover()
                shutil.rmtree(draft, ignore_errors=True)
        for leftover in (earlier, *self.partial.glob("draft-*"), *self.partial.glob("batches-*")):
            shutil.rmtree(leftover, ignore_errors=True)

    def _refuse_other_files(self) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file; name a folder for the results")
        files = (path for path in self.folder.rglob("*") if not path.is_dir())
        names = {path.relative_to(self.folder).as_posix() for path in files}
        if _is_our_record(self.folder / "comparison.json"):
            names = {re.sub(r"^run-\d+/", "", name) for name in names}
        ours = any(_is_our_record(self.folder / name) for name in _RECORDS)
        if others := sorted(names - _OURS if ours else names):
            raise InputError(
                f"{self.folder} holds other files ({', '.join(others[:3])}), so it is not overwritten; "
                "choose another folder"
            )

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"cannot write {self.folder}: {error.strerror or error}. Is one of its files open elsewhere?"
            ) from None


def write_record(path: Path, **content: object) -> None:
    """Write the file that says what a folder holds, and by what it was made."""
    record = {"format_version": FORMAT_VERSION, "limanda_version": version("limanda"), **content}
    path.write_text(json.dumps(record, indent=1, ensure_ascii=False), "utf-8")


def read_run(folder: str | Path) -> Results:
    path = Path(folder).expanduser().resolve()
    if not path.exists():
        Destination(path).recover()
    if not (path / "run.json").is_file():
        unfinished = path.with_name(f"{path.name}.partial").exists()
        raise InputError(
            f"{folder} is not a run's folder: it has no run.json"
            + (". A run into it was interrupted; start it again to resume" if unfinished else "")
        )
    try:
        record = json.loads((path / "run.json").read_text("utf-8-sig"))
        if record["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder} has format version {record['format_version']}, from limanda "
                f"{record.get('limanda_version')}; this one reads up to version {FORMAT_VERSION}. "
                "Upgrade limanda."
            )
        events = pl.scan_parquet(path / "events.parquet", glob=False)
        log = Log(kinds_from_table(record["kinds"]), record["detail"], [events])
        events.select(list(log.schema)).head(1).collect()
        first = record["first_replicate"]
        return Results(
            dict(record["scenario"]), record["seed"], range(first, first + record["replicates"]), log
        )
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, pl.exceptions.PolarsError) as error:
        raise InputError(
            f"{folder} is damaged: {type(error).__name__}: {str(error).splitlines()[0]}"
        ) from None


def _is_our_record(path: Path) -> bool:
    try:
        with path.open("rb") as record:
            return b'"limanda_version"' in record.read(200)
    except OSError:
        return False


def write_run(run: Results, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    pieces = []
    for position, events in enumerate(run.log.by_batch()):
        pieces.append(folder / f"{position}.parquet")
        events.collect().write_parquet(pieces[-1])
    if len(pieces) == 1:
        pieces.pop().rename(folder / "events.parquet")
    else:
        pl.scan_parquet(pieces, glob=False).sink_parquet(folder / "events.parquet")
    for piece in pieces:
        piece.unlink()
    for_spreadsheets(annual_table(run.log.scan(YearEnded))).sink_csv(folder / "annual.csv")
    for_spreadsheets(fleets_table(run.log.scan(Fished))).sink_csv(folder / "fleets.csv")
    write_record(
        folder / "run.json",
        seed=run.seed,
        replicates=len(run.replicates),
        first_replicate=run.replicates.start,
        detail=run.log.detail,
        scenario=run.settings,
        kinds=kinds_as_table(run.log),
    )
