"""The data of the charts by year, which the page draws."""

import json
import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, Literal

import polars as pl
from attrs import frozen

from limanda.analysis.chart_data.labels import has_ages, join_names, stock_unit
from limanda.analysis.chart_data.thresholds import BiomassThreshold, biomass_thresholds, merge_thresholds
from limanda.analysis.comparison import Comparison
from limanda.analysis.metrics import quantile_band
from limanda.entities import Assessed, QuotaSet, QuotaSettled, Surveyed
from limanda.scenarios import Run
from limanda.scenarios.metrics import SSB
from limanda.sim.log.log import events_of, has_event_kind

type JsonObject = dict[str, Any]
type SeriesStyle = Literal["line", "steps", "dots"]

_MAX_ITEMS_PER_KIND = 3
_YEAR = pl.col("date").dt.year().cast(pl.Int64)


def round_for_json(values: Iterable[float | None]) -> list[float | None]:
    """To five digits. What is not finite cannot be drawn."""
    return [float(f"{each:.5g}") if each is not None and math.isfinite(each) else None for each in values]


@frozen
class StockCharts:
    comparison: Comparison
    shown_replicates: Collection[int]
    stock: str

    def comparison_charts(self) -> Iterator[JsonObject]:
        """The first is the spawning biomass."""
        runs = [
            (at, *each) for at, each in enumerate(self.comparison.runs.items()) if self._has_stock(each[1])
        ]
        first = runs[0][2]
        unit, aged = stock_unit(first, self.stock), has_ages(first, self.stock)
        marks = merge_thresholds([self.thresholds_for(run) for _, _, run in runs])
        for title, value, in_unit in (
            ("Spawning biomass" if aged else "Biomass on 1 January", SSB, unit),
            ("Landings", pl.col("landings"), f"{unit} a year"),
            ("Discards", pl.col("discards"), f"{unit} a year"),
            ("Fishing mortality", pl.col("fbar"), "per year"),
            *[("Recruits", pl.col("recruits"), "thousands")] * (len(self.comparison.runs) == 1),
        ):
            series = [
                self._build_series(str(name), at, self._annual_rows(run), value) for at, name, run in runs
            ]
            if value is SSB or any(any(each["high"]) for each in series):
                yield self._build_chart(title, in_unit, series, marks=marks if value is SSB else ())

    def management_charts(self, run: Run) -> Iterator[JsonObject]:
        if self._has_stock(run):
            yield from self._quota_charts(run)
            yield from [*self._assessment_charts(run)] or self._survey_charts(run)

    def thresholds_for(self, run: Run) -> list[BiomassThreshold]:
        limit = self.comparison.yardsticks.ssb_limit_for(self.stock)
        return biomass_thresholds(run, self.stock, "ssb", limit) if self._has_stock(run) else []

    def _quota_charts(self, run: Run) -> Iterator[JsonObject]:
        accounts = _sum_by_fishing_year(_quota_accounts(run, self.stock), *run.settings["years"])
        quotas = list(accounts.group_by("scope", "counts", "unit", maintain_order=True))
        for (scope, counts, unit), rows in quotas[:_MAX_ITEMS_PER_KIND]:
            series = [
                self._build_series("Quota", 1, rows, pl.col("allowed"), "steps"),
                self._build_series(f"{counts.capitalize()} counted against it", 0, rows, pl.col("taken")),
            ]
            whose = _describe_quota_scope(json.loads(scope), run)
            note = "The quota is that of the fishing year, before any is carried over, borrowed or paid back."
            note += " Pooled years each show the totals of their whole period." * bool(
                (rows["years"] > 1).any()
            )
            yield self._build_chart(f"{counts.capitalize()} against quota{whose}", unit, series, note)

    def _assessment_charts(self, run: Run) -> Iterator[JsonObject]:
        column, what = self._biomass_column_and_label(run)
        fits = events_of(run.log, Assessed).filter(stock=self.stock).collect()
        fits = fits.with_columns(year=pl.col("as_of").floor().cast(pl.Int64))
        for (manager,), rows in list(fits.group_by("entity", maintain_order=True))[:_MAX_ITEMS_PER_KIND]:
            series = [
                self._build_series("True", 0, rows, pl.col(f"true_{column}")),
                self._build_series(f"Estimated by {manager}", 1, rows, pl.col(column), "dots"),
            ]
            note = "Both are for the day of the survey. A fit that failed has no estimate."
            yield self._build_chart(f"Estimated and true {what}", stock_unit(run, self.stock), series, note)

    def _survey_charts(self, run: Run) -> Iterator[JsonObject]:
        column, what = self._biomass_column_and_label(run)
        seen = events_of(run.log, Surveyed).filter(stock=self.stock).drop_nulls(column)
        seen = seen.select("replicate", "entity", "date", column)
        surveys = list(seen.with_columns(year=_YEAR).collect().group_by("entity", maintain_order=True))
        series = [
            self._build_series(f"Survey {name}", at, rows, pl.col(column), "dots")
            for at, ((name,), rows) in enumerate(surveys[:_MAX_ITEMS_PER_KIND], 1)
        ]
        if series:
            truth = self._build_series("True", 0, self._annual_rows(run), SSB)
            when = "at spawning time" if column == "ssb" else "on 1 January"
            note = f"The truth is for the whole stock {when}, and a survey for its own day and areas."
            yield self._build_chart(
                f"Surveyed and true {what}", stock_unit(run, self.stock), [truth, *series], note
            )

    def _build_chart(
        self,
        title: str,
        unit: str,
        series: list[JsonObject],
        note: str = "",
        marks: Sequence[BiomassThreshold] = (),
    ) -> JsonObject:
        heading = {"title": title, "stock": self.stock, "unit": unit, "note": note}
        return heading | {"series": series, "levels": marks}

    def _build_series(
        self, label: str, colour: int, rows: pl.DataFrame, value: pl.Expr, look: SeriesStyle = "line"
    ) -> JsonObject:
        """Its band over the replicates, and the picked ones `alone`, for each year of the run."""
        first, last = self.comparison._baseline.settings["years"]
        years = pl.DataFrame({"year": range(first, last + 1)})
        band = years.join(quantile_band(rows, value), on="year", how="left", maintain_order="left")
        alone = {}
        for replicate in self.shown_replicates:
            own = rows.filter(replicate=replicate).group_by("year").agg(value=value.mean())
            alone[replicate] = round_for_json(
                years.join(own, on="year", how="left", maintain_order="left")["value"]
            )
        spreads = {name: round_for_json(band[name]) for name in ("low", "middle", "high")}
        return {"label": label, "colour": colour, "look": look, "alone": alone} | spreads

    def _has_stock(self, run: Run) -> bool:
        return self.stock in run.settings["stocks"]

    def _annual_rows(self, run: Run) -> pl.DataFrame:
        return run.annual.filter(stock=self.stock)

    def _biomass_column_and_label(self, run: Run) -> tuple[str, str]:
        return ("ssb", "spawning biomass") if has_ages(run, self.stock) else ("biomass", "biomass")


def _quota_accounts(run: Run, stock: str) -> pl.DataFrame:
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


def _sum_by_fishing_year(accounts: pl.DataFrame, first: int, last: int) -> pl.DataFrame:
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


def _describe_quota_scope(scope: JsonObject, run: Run) -> str:
    manager, fleets, areas = (scope.get(each) for each in ("manager", "fleets", "areas"))
    whose = f" of {manager}" if manager else ""
    if fleets and len(fleets) < len(run.settings["fleets"]):
        whose += f" for {join_names(fleets, 'fleets')}"
    if areas and len(areas) < len(run._spatial_settings._geography.areas):
        whose += f" in {join_names(areas, 'areas')}"
    return whose
