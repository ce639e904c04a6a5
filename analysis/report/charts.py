"""The data for the report's charts by year, which `template/charts.js` draws in the browser.

`StockCharts` makes the charts of one stock as JSON objects. A chart has a title, a unit and some series. A
series has the median and the 90% band over the replicates, and the values of a few single replicates.
"""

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
"""The most quotas, the most assessing managers and the most surveys that are drawn for one stock."""
_YEAR = pl.col("date").dt.year().cast(pl.Int64)
"""The calendar year of an event."""


def round_for_json(values: Iterable[float | None]) -> list[float | None]:
    """Round values to five significant digits. NaN and infinity cannot be drawn, and become None."""
    return [float(f"{value:.5g}") if value is not None and math.isfinite(value) else None for value in values]


@frozen
class StockCharts:
    """Builds the data of the report's charts by year for one stock."""

    comparison: Comparison
    """The runs to draw. The report of a single run has a comparison of one."""
    shown_replicates: Collection[int]
    """The numbers of the replicates that a reader can look at singly."""
    stock: str

    def comparison_charts(self) -> Iterator[JsonObject]:
        """Yield the charts that have a series for each scenario.

        The first is always the spawning stock biomass (SSB). Landings, discards, fishing mortality and, for
        a single run, recruits follow, unless they are 0 throughout.
        """
        # A scenario's colour is its position among all the scenarios, even if some lack this stock.
        scenarios = [
            (colour, name, run)
            for colour, (name, run) in enumerate(self.comparison.runs.items())
            if self._has_stock(run)
        ]
        runs = [run for _, _, run in scenarios]
        weight_unit = stock_unit(runs[0], self.stock)
        biomass_title = "Spawning biomass" if has_ages(runs[0], self.stock) else "Biomass on 1 January"
        thresholds = merge_thresholds([self.thresholds_for(run) for run in runs])
        quantities = [
            (biomass_title, SSB, weight_unit),
            ("Landings", pl.col("landings"), f"{weight_unit} a year"),
            ("Discards", pl.col("discards"), f"{weight_unit} a year"),
            ("Fishing mortality", pl.col("fbar"), "per year"),
        ]
        if len(self.comparison.runs) == 1:
            quantities.append(("Recruits", pl.col("recruits"), "thousands"))

        for title, value, unit in quantities:
            series = [
                self._build_series(str(name), colour, self._annual_rows(run), value)
                for colour, name, run in scenarios
            ]
            if value is SSB:
                yield self._build_chart(title, unit, series, thresholds=thresholds)
            elif any(any(line["high"]) for line in series):
                yield self._build_chart(title, unit, series)

    def management_charts(self, run: Run) -> Iterator[JsonObject]:
        """Yield one scenario's charts of quotas, and of its assessments or, without those, its surveys."""
        if not self._has_stock(run):
            return
        yield from self._quota_charts(run)
        if assessment_charts := list(self._assessment_charts(run)):
            yield from assessment_charts
        else:
            yield from self._survey_charts(run)

    def thresholds_for(self, run: Run) -> list[BiomassThreshold]:
        """List the limits and triggers to mark on a chart of the stock's SSB in one scenario."""
        limit = self.comparison.yardsticks.ssb_limit_for(self.stock)
        return biomass_thresholds(run, self.stock, "ssb", limit) if self._has_stock(run) else []

    def _quota_charts(self, run: Run) -> Iterator[JsonObject]:
        """Yield a chart for each quota, of the amount allowed and the amount counted against it."""
        accounts = _sum_by_fishing_year(_quota_accounts(run, self.stock), *run.settings["years"])
        quotas = list(accounts.group_by("scope", "counts", "unit", maintain_order=True))
        for (scope, counts, unit), rows in quotas[:_MAX_ITEMS_PER_KIND]:
            series = [
                self._build_series("Quota", 1, rows, pl.col("allowed"), "steps"),
                self._build_series(f"{counts.capitalize()} counted against it", 0, rows, pl.col("taken")),
            ]
            scope_text = _describe_quota_scope(json.loads(scope), run)
            note = "The quota is that of the fishing year, before any is carried over, borrowed or paid back."
            if (rows["years"] > 1).any():
                note += " Pooled years each show the totals of their whole period."
            yield self._build_chart(f"{counts.capitalize()} against quota{scope_text}", unit, series, note)

    def _assessment_charts(self, run: Run) -> Iterator[JsonObject]:
        """Yield a chart for each manager that assesses the stock, of the estimated and the true biomass."""
        column, label = self._biomass_column_and_label(run)
        fits = events_of(run.log, Assessed).filter(stock=self.stock).collect()
        fits = fits.with_columns(year=pl.col("as_of").floor().cast(pl.Int64))
        for (manager,), rows in list(fits.group_by("entity", maintain_order=True))[:_MAX_ITEMS_PER_KIND]:
            series = [
                self._build_series("True", 0, rows, pl.col(f"true_{column}")),
                self._build_series(f"Estimated by {manager}", 1, rows, pl.col(column), "dots"),
            ]
            note = "Both are for the day of the survey. A fit that failed has no estimate."
            yield self._build_chart(f"Estimated and true {label}", stock_unit(run, self.stock), series, note)

    def _survey_charts(self, run: Run) -> Iterator[JsonObject]:
        """Yield one chart of the surveyed and the true biomass, if any survey measures that biomass."""
        column, label = self._biomass_column_and_label(run)
        readings = events_of(run.log, Surveyed).filter(stock=self.stock).drop_nulls(column)
        readings = readings.select("replicate", "entity", "date", column).with_columns(year=_YEAR)
        surveys = list(readings.collect().group_by("entity", maintain_order=True))
        series = [
            self._build_series(f"Survey {name}", colour, rows, pl.col(column), "dots")
            for colour, ((name,), rows) in enumerate(surveys[:_MAX_ITEMS_PER_KIND], 1)
        ]
        if series:
            truth = self._build_series("True", 0, self._annual_rows(run), SSB)
            when = "at spawning time" if column == "ssb" else "on 1 January"
            note = f"The truth is for the whole stock {when}, and a survey for its own day and areas."
            yield self._build_chart(
                f"Surveyed and true {label}", stock_unit(run, self.stock), [truth, *series], note
            )

    def _build_chart(
        self,
        title: str,
        unit: str,
        series: list[JsonObject],
        note: str = "",
        thresholds: Sequence[BiomassThreshold] = (),
    ) -> JsonObject:
        heading = {"title": title, "stock": self.stock, "unit": unit, "note": note}
        return heading | {"series": series, "levels": thresholds}

    def _build_series(
        self, label: str, colour: int, rows: pl.DataFrame, value: pl.Expr, style: SeriesStyle = "line"
    ) -> JsonObject:
        """Make one series of a chart, from rows by replicate and year. `colour` is an index into the palette.

        The lists `low`, `middle` and `high` are the band over the replicates, and `alone` has a list for each
        shown replicate. Every list has an entry for each year of the run, with None where there is no value.
        """
        first_year, last_year = self.comparison._baseline.settings["years"]
        years = pl.DataFrame({"year": range(first_year, last_year + 1)})
        band = years.join(quantile_band(rows, value), on="year", how="left", maintain_order="left")
        by_replicate = {}
        for replicate in self.shown_replicates:
            yearly_means = rows.filter(replicate=replicate).group_by("year").agg(value=value.mean())
            every_year = years.join(yearly_means, on="year", how="left", maintain_order="left")
            by_replicate[replicate] = round_for_json(every_year["value"])
        quantiles = {name: round_for_json(band[name]) for name in ("low", "middle", "high")}
        return {"label": label, "colour": colour, "look": style, "alone": by_replicate} | quantiles

    def _has_stock(self, run: Run) -> bool:
        return self.stock in run.settings["stocks"]

    def _annual_rows(self, run: Run) -> pl.DataFrame:
        return run.annual.filter(stock=self.stock)

    def _biomass_column_and_label(self, run: Run) -> tuple[str, str]:
        return ("ssb", "spawning biomass") if has_ages(run, self.stock) else ("biomass", "biomass")


def _quota_accounts(run: Run, stock: str) -> pl.DataFrame:
    """Give a row for each period of each part of a stock's quotas, with the amounts `allowed` and `taken`.

    A log in format 1 has no `QuotaSettled` events, so its rows are made from `QuotaSet`. A year's whole catch
    is then counted against the first part of that year's quota.
    """
    if has_event_kind(run.log, QuotaSettled):
        return events_of(run.log, QuotaSettled).filter(entity=stock).collect()
    parts = events_of(run.log, QuotaSet).filter(entity=stock).with_columns(year=_YEAR).collect()
    parts = parts.unique(["replicate", "year", "fleet", "area", "quarter"], keep="last", maintain_order=True)
    totals = run.annual.filter(stock=stock).select("replicate", "year", "landings", "catch")
    taken = pl.when(pl.col("counts") == "landings").then("landings").otherwise("catch")
    is_first_part = pl.struct("replicate", "year", "counts").is_first_distinct()
    start = pl.col("year") + (pl.col("quarter").fill_null(1) - 1) / 4
    return parts.join(totals, on=["replicate", "year"], maintain_order="left").with_columns(
        scope=pl.lit("{}"),
        period_start=start,
        period_end=start + pl.when(pl.col("quarter").is_null()).then(1).otherwise(0.25),
        unit=pl.lit("t"),
        allowed=pl.col("tonnes") - pl.col("carried").fill_null(0),
        taken=taken * is_first_part,
    )


def _sum_by_fishing_year(accounts: pl.DataFrame, first_year: int, last_year: int) -> pl.DataFrame:
    """Sum each quota's accounts over its fleets, areas and quarters, for each replicate and fishing year.

    A fishing year that is only partly in the run is left out, because its quota would seem not to have been
    taken. A quota that pools several `years` has the totals of the whole period in the row of each year.
    """
    keys = ["replicate", "scope", "counts", "unit", "year"]
    quarter = pl.col("quarter")
    # A quarter's period is widened to the fishing year that it belongs to.
    start = pl.col("period_start") - (quarter.fill_null(1) - 1) / 4
    end = pl.col("period_end") + (4 - quarter.fill_null(4)) / 4
    years_in_run = end.clip(upper_bound=last_year + 1) - start.clip(lower_bound=first_year)
    return (
        accounts.unique([*keys, "fleet", "area", "period_start"], keep="last", maintain_order=True)
        .filter(years_in_run > 0.99)
        .group_by(keys, maintain_order=True)
        .agg(pl.col("allowed", "taken").sum(), years=(end - start).max().round().cast(pl.Int64))
        .with_columns(year=pl.int_ranges("year", pl.col("year") + pl.col("years")))
        .explode("year")
    )


def _describe_quota_scope(scope: JsonObject, run: Run) -> str:
    """Say who set a quota and what it is confined to, as in " of council for trawl in north"."""
    manager = scope.get("manager")
    fleets = scope.get("fleets")
    areas = scope.get("areas")
    text = f" of {manager}" if manager else ""
    if fleets and len(fleets) < len(run.settings["fleets"]):
        text += f" for {join_names(fleets, 'fleets')}"
    if areas and len(areas) < len(run._spatial_settings._geography.areas):
        text += f" in {join_names(areas, 'areas')}"
    return text
