"""Finished batches on disk, so that an interrupted ensemble can be resumed."""

import hashlib
import inspect
import json
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs
import polars as pl
from attrs import frozen

from limanda.entities.parameters.keys import walk
from limanda.scenarios.results import Results
from limanda.scenarios.running.batches import Job, Piece
from limanda.sim import Log
from limanda.sim.events import Detail, Kind


@frozen
class Store:
    """A folder for each batch, with a file for each kind of event. A batch counts once it has its name."""

    folder: Path
    detail: Detail

    def put(self, piece: Piece) -> Piece:
        """Write a piece, and give one that reads from disk."""
        draft = self.folder / f"draft-{uuid.uuid4().hex}"
        draft.mkdir(parents=True)
        for position, name in enumerate(piece.log.kinds):
            piece.log.of(name).write_ipc(draft / f"{position}.arrow", compression="lz4")
        (draft / "kinds.json").write_text(json.dumps(kinds_as_table(piece.log)), "utf-8")
        return self._get(draft.rename(self.folder / f"{piece.replicates.start}-{piece.replicates.stop}"))

    def finished(self) -> list[Piece]:
        return [self._get(batch) for batch in self.folder.glob("[0-9]*-[0-9]*")]

    def _get(self, batch: Path) -> Piece:
        kinds = kinds_from_table(json.loads((batch / "kinds.json").read_text("utf-8")))
        frames = {
            name: pl.scan_ipc(batch / f"{position}.arrow", glob=False) for position, name in enumerate(kinds)
        }
        return Piece(range(*map(int, batch.name.split("-"))), Log(kinds, self.detail, [frames]))


def kinds_as_table(log: Log) -> list[dict[str, object]]:
    return [attrs.asdict(kind) for kind in log.kinds.values()]


def kinds_from_table(table: list[dict[str, Any]]) -> dict[str, Kind]:
    return {each["name"]: Kind(**each) for each in table}


def fingerprint(job: Job, version: str) -> str:
    """Equal for two jobs only if the batches of one can stand for those of the other."""
    import cloudpickle

    settings = Results(job.scenario, job.seed, job.replicates, Log({}, job.detail, [])).settings
    digest = hashlib.sha256(repr((version, settings, job.seed, job.replicates, job.detail)).encode())
    for _, function in walk(job.scenario):
        if callable(function):
            try:
                digest.update(cloudpickle.dumps(function))
            except Exception:
                return uuid.uuid4().hex[:16]
            # A function of a module is pickled by name, so its code has to be looked up.
            inner = getattr(function, "func", function)
            with suppress(TypeError, OSError):
                digest.update(
                    Path(inspect.getfile(inner if inspect.isroutine(inner) else type(inner))).read_bytes()
                )
    return digest.hexdigest()[:16]
