"""A scenario: a fishery with its timeline, uncertainties and scripts. It is a value that no run changes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from limanda.entities import Fishery
from limanda.entities.model import Model
from limanda.entities.parameters.errors import SettingError, brief, under
from limanda.entities.parameters.keys import changed, in_words, scaled, split, value_at
from limanda.entities.parameters.numbers import as_list
from limanda.entities.parameters.settings import Settings, given, revised, settings
from limanda.entities.timeline.schedule import Action
from limanda.scenarios.files.references import with_files_read
from limanda.scenarios.uncertain import Uncertain
from limanda.sim.events import Detail

if TYPE_CHECKING:
    from distributed import Client

    from limanda.scenarios.run import Run


@settings
class Scenario(Model):
    """Everything that a run needs, but for the seed. Its `with_` methods give changed copies."""

    name: str = "scenario"
    description: str = ""
    uncertain: Sequence[Uncertain] = ()
    processes: Sequence[Callable[[Fishery], object]] = ()

    def _check(self) -> None:
        super()._check()
        for position, each in enumerate(self.uncertain):
            with under(f"uncertain.{position}"):
                if any(other.key == each.key for other in self.uncertain[:position]):
                    raise SettingError(f"{each.key} is drawn twice", "key")
                typical = float(each.value(np.full(1, 0.5), np.zeros(1))[0])
                self.drawn([(each, typical)])

    def with_process(self, *processes: Callable[[Fishery], object]) -> Self:
        """Add scripts. Each is called with the `Fishery` as the run starts, and may be a generator."""
        return revised(self, processes=(*self.processes, *processes))

    def with_timeline(self, *actions: Action) -> Self:
        """Add entries to the timeline."""
        return revised(self, timeline=(*self.timeline, *actions))

    def with_settings(self, changes: Mapping[str, object]) -> Self:
        """Change values by dotted key. None takes a key out."""
        with with_files_read(changes, Path(), self) as read:
            return changed(self, read)

    def grid(self, vary: Mapping[str, Sequence[object]]) -> list[Self]:
        """A scenario for every combination of some values by dotted key, each named for its values."""
        for key, values in vary.items():
            if not as_list(values):
                raise SettingError(f"expected a list of values to try, got {brief(values)}", key)
        scenarios = []
        for values in product(*(as_list(values) or () for values in vary.values())):
            chosen = dict(zip(vary, values, strict=True))
            labels = [_label(key, value, list(vary)) for key, value in chosen.items()]
            scenarios.append(self.with_settings({"name": ", ".join(labels) or self.name} | chosen))
        return scenarios

    def run(
        self,
        *,
        seed: int = 0,
        replicates: int = 1,
        only: int | None = None,
        detail: Detail | None = None,
        workers: int = 1,
        scheduler: str | Client | None = None,
        out: str | Path | None = None,
        progress: bool | None = None,
    ) -> Run:
        """Run some `replicates`, or `only` the one with that number.

        `detail` is "yearly" for an ensemble and "events" for one replicate, unless given. `workers` are local
        processes, and `scheduler` is the address of a Dask scheduler, or a client. With `out` the run goes to
        that folder as it proceeds, and the same call resumes it if it is interrupted. A progress bar shows on
        a terminal and in a notebook, unless `progress` says otherwise.
        """
        from limanda.scenarios.running.batches import Job
        from limanda.scenarios.running.runner import run
        from limanda.scenarios.running.workers import Venue

        return run(Job.of(self, seed, replicates, only, detail), Venue(workers, scheduler, progress), out)

    def drawn(self, draws: Iterable[tuple[Uncertain, Any]]) -> Self:
        """For the engine: the scenario with these draws in place of its uncertainties."""
        changes: dict[str, object] = {"uncertain": ()}
        for each, draw in draws:
            changes[each.key] = scaled(value_at(self, each.key), draw, each.key) if each.multiply else draw
        return changed(self, changes)

    def __repr__(self) -> str:
        lines = [f"Scenario {self.name!r}, {self.years[0]} to {self.years[1]}"]
        lines += [f"  {line}" for line in self.description.strip().splitlines()]
        for key, value in given(self):
            if key in ("areas", "environment", "stocks", "fleets", "surveys", "managers"):
                lines.append(f"  {key}: {', '.join(value)}")
        lines += [f"  {action.at}: {action.describe()}" for action in self.timeline]
        lines += [f"  uncertain: {each.key}" for each in self.uncertain]
        lines += [f"  process: {in_words(process)}" for process in self.processes]
        return "\n".join(lines)


def _label(key: str, value: object, keys: list[str]) -> str:
    last = split(key)[-1]
    if len(keys) == 1 and (isinstance(value, str | Mapping | Settings) or callable(value)):
        return in_words(value).removeprefix("(").removesuffix(")").removeprefix("rule ")
    name = last if sum(split(other)[-1] == last for other in keys) == 1 else key
    return f"{name}={in_words(value)}"
