"""The results of a run."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import polars as pl
from attrs import define

from limanda.entities import Fished, YearEnded
from limanda.entities.parameters.keys import in_words, to_table
from limanda.entities.parameters.settings import revised
from limanda.entities.timeline.schedule import Action
from limanda.scenarios.scenario import Scenario
from limanda.sim import InputError, Log
from limanda.sim.clock import Date, to_date, to_tick
from limanda.sim.events import kind_of

ANNUAL = ("replicate", "year", "stock", *list(kind_of(YearEnded).fields)[1:])
FLEETS = ("replicate", "year", "fleet", *list(kind_of(Fished).fields)[1:])


@define(eq=False, slots=False, repr=False)
class Run:
    """A scenario's log, and the tables derived from it."""

    _scenario: Scenario | Mapping[str, Any]
    seed: int
    replicates: range
    log: Log

    @cached_property
    def annual(self) -> pl.DataFrame:
        """A row for each replicate, year and stock."""
        return annual_table(self.log.scan(YearEnded)).collect()

    @cached_property
    def fleets(self) -> pl.DataFrame:
        """A row for each replicate, year, fleet, stock and area."""
        return fleets_table(self.log.scan(Fished)).collect()

    @cached_property
    def settings(self) -> Mapping[str, Any]:
        """The scenario as plain tables, defaults included. A function stands there as its name."""
        if isinstance(self._scenario, Scenario):
            table: Mapping[str, Any] = _without_code(to_table(self._scenario, defaults=True))
            return table
        return self._scenario

    @property
    def name(self) -> str:
        return self._scenario.name if isinstance(self._scenario, Scenario) else str(self._scenario["name"])

    @cached_property
    def scenario(self) -> Scenario:
        if isinstance(self._scenario, Scenario):
            return self._scenario
        if _names_code(self._scenario):
            raise InputError(
                "this run used Python functions, which a folder does not store; see run.settings for the rest"
            )
        return Scenario.read(self._scenario)

    def branch(self, date: Date, *timeline: Action, repeal: bool = False, name: str | None = None) -> Run:
        """Replay the run up to a date, and go on with other entries in place of those that start later.

        What is in force on that date carries on, and so do yearly entries that have begun, unless
        `repeal` ends their repetition. The past and all random draws stay the same.
        """
        scenario, tick = self.scenario, to_tick(date)
        if not scenario.years[0] <= to_date(tick).year <= scenario.years[1]:
            raise InputError(f"{date} is outside the run, {scenario.years[0]} to {scenario.years[1]}")
        start, end = to_tick(scenario.years[0]), to_tick(scenario.years[1] + 1)

        def stays(action: Action) -> bool:
            first = action.spans(start, end)[0]
            return first.repealed <= tick or (first.start < tick and not repeal)

        old = [action if stays(action) else revised(action, repealed=date) for action in scenario.timeline]
        new = [Action.read(action) for action in timeline]
        for action in new:
            if action.at is not None and not action.repeats and to_tick(action.at) < tick:
                raise InputError(f"{action.describe()} is dated {action.at}, before the branch on {date}")
        new = [revised(action, at=date if action.at is None else action.at, announced=date) for action in new]
        branched = revised(scenario, timeline=(*old, *new), name=name or f"{scenario.name} from {date}")
        first, count = self.replicates.start, len(self.replicates)
        return branched.run(seed=self.seed, replicates=count, only=first or None, detail=self.log.detail)

    def save(self, folder: str | Path) -> None:
        """Write the run's folder. `limanda.analysis.write_report` adds the report."""
        from limanda.scenarios.running.folder import Destination

        with Destination(folder) as destination:
            destination.publish(self)

    def __repr__(self) -> str:
        count, (first, last) = len(self.replicates), self.settings["years"]
        title = f"Run of {self.name!r}, {first} to {last}, seed {self.seed}"
        with pl.Config(
            tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True, tbl_cols=-1, float_precision=2
        ):
            return f"{title}{f', medians of {count:,} replicates' if count > 1 else ''}\n{self.medians}"

    @property
    def medians(self) -> pl.DataFrame:
        """The main columns of `annual`, as medians over the replicates."""
        main = pl.col("recruits", "biomass", "ssb", "landings", "discards", "catch", "fbar")
        return self.annual.group_by("year", "stock", maintain_order=True).agg(main.median())


def annual_table(events: pl.LazyFrame) -> pl.LazyFrame:
    return events.select([pl.col("entity").alias(name) if name == "stock" else name for name in ANNUAL])


def fleets_table(events: pl.LazyFrame) -> pl.LazyFrame:
    return events.select([pl.col("entity").alias(name) if name == "fleet" else name for name in FLEETS])


def _without_code(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _without_code(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_code(item) for item in value]
    if callable(value):
        return {"python function": in_words(value)}
    return value.item() if hasattr(value, "item") else value


def _names_code(value: Any) -> bool:
    if isinstance(value, Mapping):
        return "python function" in value or any(map(_names_code, value.values()))
    return isinstance(value, list) and any(map(_names_code, value))
