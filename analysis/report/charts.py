"""The data of the charts by year, which the page draws."""

import json
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, Literal

import polars as pl
from attrs import frozen

from limanda.analysis.chart_data.labels import has_ages, listed, unit_of
from limanda.analysis.chart_data.thresholds import Level, levels, shared
from limanda.analysis.comparison import Comparison
from limanda.analysis.metrics import spread
from limanda.entities import Assessed, QuotaSet, QuotaSettled, Surveyed
from limanda.scenarios import Run
from limanda.scenarios.metrics import SSB
from limanda.sim.log.log import events_of, has_event_kind

type Json = dict[str, Any]
type Look = Literal["line", "steps", "dots"]

_MOST_OF_A_KIND = 3
_YEAR = pl.col("date").dt.year().cast(pl.Int64)


def rounded(values: Iterable[float | None]) -> list[float | None]:
    """To five digits. What is not finite cannot be drawn."""
    return [float(f"{each:.5g}") if each is not None and math.isfinite(each) else None for each in values]


@frozen
class Charts:
    comparison: Comparison
    picked: Collection[int]
    stock: str

    def of_all_scenarios(self) -> Iterator[Json]:
        """The first is the spawning biomass."""
        runs = [(at, *each) for at, each in enumerate(self.comparison.runs.items()) if self._has(each[1])]
        first = runs[0][2]
        unit, aged = unit_of(first, self.stock), has_ages(first, self.stock)
        marks = shared([self.levels_of(run) for _, _, run in runs])
        for title, value, in_unit in (
            ("Spawning biomass" if aged else "Biomass on 1 January", SSB, unit),
            ("Landings", pl.col("landings"), f"{unit} a year"),
            ("Discards", pl.col("discards"), f"{unit} a year"),
            ("Fishing mortality", pl.col("fbar"), "per year"),
            *[("Recruits", pl.col("recruits"), "thousands")] * (len(self.comparison.runs) == 1),
        ):
            series = [self._series(str(name), at, self._years(run), value) for at, name, run in runs]
            if value is SSB or any(any(each["high"]) for each in series):
                yield self._chart(title, in_unit, series, marks=marks if value is SSB else ())

    def of_one_scenario(self, run: Run) -> Iterator[Json]:
        if self._has(run):
            yield from self._quotas(run)
            yield from [*self._assessments(run)] or self._surveys(run)

    def levels_of(self, run: Run) -> list[Level]:
        limit = self.comparison.yardsticks.limit_of(self.stock)
        return levels(run, self.stock, "ssb", limit) if self._has(run) else []

    def _quotas(self, run: Run) -> Iterator[Json]:
        accounts = _by_fishing_year(_accounts(run, self.stock), *run.settings["years"])
        quotas = list(accounts.group_by("scope", "counts", "unit", maintain_order=True))
        for (scope, counts, unit), rows in quotas[:_MOST_OF_A_KIND]:
            series = [
                self._series("Quota", 1, rows, pl.col("allowed"), "steps"),
                self._series(f"{counts.capitalize()} counted against it", 0, rows, pl.col("taken")),
            ]
            whose = _whose(json.loads(scope), run)
            note = "The quota is that of the fishing year, before any is carried over, borrowed or paid back."
            note += " Pooled years each show the totals of their whole period." * bool(
                (rows["years"] > 1).any()
            )
            yield self._chart(f"{counts.capitalize()} against quota{whose}", unit, series, note)

    def _assessments(self, run: Run) -> Iterator[Json]:
        column, what = self._biomass(run)
        fits = events_of(run.log, Assessed).filter(stock=self.stock).collect()
        fits = fits.with_columns(year=pl.col("as_of").floor().cast(pl.Int64))
        for (manager,), rows in list(fits.group_by("entity", maintain_order=True))[:_MOST_OF_A_KIND]:
            series = [
                self._series("True", 0, rows, pl.col(f"true_{column}")),
                self._series(f"Estimated by {manager}", 1, rows, pl.col(column), "dots"),
            ]
            note = "Both are for the day of the survey. A fit that failed has no estimate."
            yield self._chart(f"Estimated and true {what}", unit_of(run, self.stock), series, note)

    def _surveys(self, run: Run) -> Iterator[Json]:
        column, what = self._biomass(run)
        seen = events_of(run.log, Surveyed).filter(stock=self.stock).drop_nulls(column)
        seen = seen.select("replicate", "entity", "date", column)
        surveys = list(seen.with_columns(year=_YEAR).collect().group_by("entity", maintain_order=True))
        series = [
            self._series(f"Survey {name}", at, rows, pl.col(column), "dots")
            for at, ((name,), rows) in enumerate(surveys[:_MOST_OF_A_KIND], 1)
        ]
        if series:
            truth = self._series("True", 0, self._years(run), SSB)
            when = "at spawning time" if column == "ssb" else "on 1 January"
            note = f"The truth is for the whole stock {when}, and a survey for its own day and areas."
            yield self._chart(f"Surveyed and true {what}", unit_of(run, self.stock), [truth, *series], note)

    def _chart(
        self, title: str, unit: str, series: list[Json], note: str = "", marks: Sequence[Level] = ()
    ) -> Json:
        heading = {"title": title, "stock": self.stock, "unit": unit, "note": note}
        return heading | {"series": series, "levels": marks}

    def _series(
        self, label: str, colour: int, rows: pl.DataFrame, value: pl.Expr, look: Look = "line"
    ) -> Json:
        """Its band over the replicates, and the picked ones `alone`, for each year of the run."""
        first, last = next(iter(self.comparison.runs.values())).settings["years"]
        years = pl.DataFrame({"year": range(first, last + 1)})
        band = years.join(spread(rows, value), on="year", how="left", maintain_order="left")
        alone = {}
        for replicate in self.picked:
            own = rows.filter(replicate=replicate).group_by("year").agg(value=value.mean())
            alone[replicate] = rounded(years.join(own, on="year", how="left", maintain_order="left")["value"])
        spreads = {name: rounded(band[name]) for name in ("low", "middle", "high")}
        return {"label": label, "colour": colour, "look": look, "alone": alone} | spreads

    def _has(self, run: Run) -> bool:
        return self.stock in run.settings["stocks"]

    def _years(self, run: Run) -> pl.DataFrame:
        return run.annual.filter(stock=self.stock)

    def _biomass(self, run: Run) -> tuple[str, str]:
        return ("ssb", "spawning biomass") if has_ages(run, self.stock) else ("biomass", "biomass")


def _accounts(run: Run, stock: str) -> pl.DataFrame:
    if has_event_kind(run.log, QuotaSettled):
        return events_of(run.log, QuotaSettled).filter(entity=stock).collect()
    # Format 1 has no accounts, so there a year's whole catch stands against the first part of its quota.
    parts = events_of(run.log, QuotaSet).filter(entity=stock).with_columns(year=_YEAR).collect()
    totals = run.annual.filter(stock=stock).select("replicate", "year", "landings", "catch")
    taken = pl.when(pl.col("counts") == "landings").then("landings").otherwise("catch")
    parts = parts.unique(["replicate", "year", "fleet", "area", "quarter"], keep="last", maintain_order=True)
    return parts.join(totals, on=["replicate", "year"], maintain_order="left").with_columns(
        scope=pl.lit("{}"),
        period_start=(start := pl.col("year") + (pl.col("quarter").fill_null(1) - 1) / 4),
        period_end=start + pl.when(pl.col("quarter").is_null()).then(1).otherwise(0.25),
        unit=pl.lit("t"),
        allowed=pl.col("tonnes") - pl.col("carried").fill_null(0),
        taken=taken * pl.struct("replicate", "year", "counts").is_first_distinct(),
    )


def _by_fishing_year(accounts: pl.DataFrame, first: int, last: int) -> pl.DataFrame:
    """One that the run has only a part of would seem unfished, so it goes. Pooled years share one row."""
    part, quarter = ["replicate", "scope", "counts", "unit", "year"], pl.col("quarter")
    start = pl.col("period_start") - (quarter.fill_null(1) - 1) / 4
    end = pl.col("period_end") + (4 - quarter.fill_null(4)) / 4
    in_run = end.clip(upper_bound=last + 1) - start.clip(lower_bound=first)
    return (
        accounts.unique([*part, "fleet", "area", "period_start"], keep="last", maintain_order=True)
        .filter(in_run > 0.99)
        .group_by(part, maintain_order=True)
        .agg(pl.col("allowed", "taken").sum(), years=(end - start).max().round().cast(pl.Int64))
        .with_columns(year=pl.int_ranges("year", pl.col("year") + pl.col("years")))
        .explode("year")
    )


def _whose(scope: Json, run: Run) -> str:
    manager, fleets, areas = (scope.get(each) for each in ("manager", "fleets", "areas"))
    whose = f" of {manager}" if manager else ""
    if fleets and len(fleets) < len(run.settings["fleets"]):
        whose += f" for {listed(fleets, 'fleets')}"
    if areas and len(areas) < len(run._places._geography.areas):
        whose += f" in {listed(areas, 'areas')}"
    return whose
