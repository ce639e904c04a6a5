"""Scenarios side by side, on common random numbers."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import attrs
import polars as pl
from attrs import define, field

from limanda.analysis.metrics import compare_landings, paired_differences, standard_error
from limanda.analysis.stored_metrics import StoredMetric, read_stored_metrics, write_stored_metrics
from limanda.entities import Assessed, VesselFished
from limanda.entities.parameters.settings import replace_fields
from limanda.scenarios import Run, Scenario, open_run
from limanda.scenarios.metric_options import BASELINE_METRICS, MetricOptions
from limanda.scenarios.metrics import (
    DEFAULT_METRICS,
    FLEET_METRICS,
    ICES_RISK_METRICS,
    INCOME_METRICS,
    METRIC_DEFINITIONS,
    REPLICATE_STOCK_COLUMNS,
    Metric,
    SsbLimit,
    check_user_metrics,
    compute_income_metrics,
    compute_replicate_metrics,
    compute_user_metrics,
)
from limanda.scenarios.result_tables import is_all_null_or_zero
from limanda.scenarios.running import runner
from limanda.scenarios.running.executors.backend import Backend
from limanda.scenarios.running.executors.failures import trim_traceback
from limanda.scenarios.running.job import Job
from limanda.scenarios.running.storage.manifest import read_manifest, write_manifest
from limanda.scenarios.running.storage.output_folder import OutputFolder
from limanda.scenarios.running.storage.run_folder import (
    resolve_results_folder,
    wrap_read_errors,
    write_csv_table,
    write_run,
)
from limanda.sim import InputError
from limanda.sim.display import html_table
from limanda.sim.errors import require_type
from limanda.sim.log.log import has_event_kind

type ExtraFilesWriter = Callable[["Comparison", Path], object]
_BUILT_IN_METRICS = (*METRIC_DEFINITIONS, *(f"{each}_error" for each in ICES_RISK_METRICS))


@define(eq=False, slots=False, repr=False)
class Comparison:
    """Runs by name. The first is the baseline that the others are measured against."""

    runs: Mapping[str, Run]
    yardsticks: MetricOptions = field(factory=MetricOptions)
    metrics: Mapping[str, Metric] = field(factory=dict)
    _regrouped: dict[tuple[str, ...], Comparison] = field(factory=dict, init=False)
    """What `by` has returned, so that each grouping is measured once."""

    def __attrs_post_init__(self) -> None:
        _require_unreserved_metric_names(self.metrics, self.yardsticks)

    def by(self, groups: str | Sequence[str] | None) -> Comparison:
        """The same runs, measured by "fleet", by "area", by both or, with None, as a whole."""
        yardsticks = replace_fields(self.yardsticks, by=groups)
        if yardsticks.by == self.yardsticks.by:
            return self
        if (columns := tuple(yardsticks.by or ())) not in self._regrouped:
            self._regrouped[columns] = Comparison(self.runs, yardsticks, self.metrics)
        return self._regrouped[columns]

    @cached_property
    def replicates(self) -> pl.DataFrame:
        """Every metric for each scenario, replicate and stock, and each fleet or area that it goes by."""
        return pl.concat(
            self._compute_metrics(run, number).insert_column(0, pl.lit(name).alias("scenario"))
            for number, (name, run) in enumerate(self.runs.items())
        )

    @cached_property
    def summary(self) -> pl.DataFrame:
        """Means over the replicates, the risks' errors, and the course of landings against the baseline's."""
        keys, span = ["stock", *self._group_columns], self.yardsticks.years
        risks = {f"{each}_error": each for each in ICES_RISK_METRICS if each in self.replicates.columns}
        errors = {
            name: standard_error(pl.col(risk))
            for name, risk in risks.items()
            if self.metrics.keys().isdisjoint((name, risk))
        }
        means = self.replicates.group_by("scenario", *keys, maintain_order=True).agg(
            pl.exclude("replicate").mean(), **errors
        )
        courses = {
            (name, *key): years["landings"].to_numpy()
            for name, run in self.runs.items()
            for key, years in (run._by_year(by=self._group_columns) if self._group_columns else run.annual)
            .filter(pl.col("year").is_between(*span) if span else True)
            .group_by(*keys, "year")
            .agg(pl.col("landings").mean())
            .sort("year")
            .group_by(keys)
        }
        terms, baseline = (self.yardsticks.short_term, self.yardsticks.long_term), self._baseline_name
        changes = [
            compare_landings(courses[baseline, *key], courses[name, *key], *terms)
            if (baseline, *key) in courses
            else {}
            for name, *key in means.select("scenario", *keys).iter_rows()
        ]
        return means.hstack(
            [
                pl.Series(name, [each.get(name) for each in changes], pl.Float64)
                for name in BASELINE_METRICS
                if name not in self.metrics
            ]
        )

    @cached_property
    def differences(self) -> pl.DataFrame:
        """Each metric's mean difference from the baseline, replicate by replicate.

        `low` and `high` bound its 95% interval. `higher` is the share of replicates in which it is above 0.
        """
        return paired_differences(self.replicates, self._baseline_name, self._group_columns)

    @property
    def _baseline_name(self) -> str:
        return next(iter(self.runs))

    @property
    def _baseline(self) -> Run:
        """The first run, which the others are measured against."""
        return self.runs[self._baseline_name]

    @property
    def _group_columns(self) -> Sequence[str]:
        return self.yardsticks.by or ()

    def _compute_metrics(self, run: Run, number: int) -> pl.DataFrame:
        """Metrics that came after a user could have had their names give way to the user's."""
        by, span, limit = self._group_columns, self.yardsticks.years, self.yardsticks.limit
        logs = [each.log for each in self.runs.values()]
        names = [
            *DEFAULT_METRICS,
            *FLEET_METRICS * bool(by),
            *("risk", *ICES_RISK_METRICS) * (limit is not None),
            *["failed_fits"] * any(has_event_kind(log, Assessed) for log in logs),
        ]
        years, ours = run._by_year(span, by), [name for name in names if name not in self.metrics]
        table = compute_replicate_metrics(years, ours, self.yardsticks.discount, limit, by)
        if by == ("fleet",) and any(has_event_kind(log, VesselFished) for log in logs):
            earned = compute_income_metrics(run.log, span).drop(self.metrics.keys() & set(INCOME_METRICS))
            table = table.join(earned, on=["replicate", "fleet"], how="left", maintain_order="left")
        kept = {name: it for name, it in self.metrics.items() if isinstance(it, StoredMetric)}
        own = compute_user_metrics(
            years, {name: it for name, it in self.metrics.items() if name not in kept}, by
        )
        return table.hstack(
            [*(each.values_for(number, tuple(by), table.height) for each in kept.values()), *own]
        )

    def save(self, folder: str | Path, extras: ExtraFilesWriter | None = None) -> None:
        """Write the three tables, and each run's folder. `extras` may add files before it takes its place."""
        with OutputFolder(folder) as destination:
            self._publish(destination, extras)
            for number, run in enumerate(self.runs.values(), 1):
                run._reopen_if_replaced(destination.folder / f"run-{number}")

    def _publish(self, destination: OutputFolder, extras: ExtraFilesWriter | None) -> None:
        tables = {"comparison": self.summary, "differences": self.differences, "replicates": self.replicates}
        with destination.write_atomically() as draft:
            for name, table in tables.items():
                write_csv_table(table.lazy(), draft / f"{name}.csv")
            for number, run in enumerate(self.runs.values(), 1):
                write_run(run._stored, draft / f"run-{number}")
            if self.metrics:
                groupings = {(): self.by(None).replicates, tuple(self._group_columns): self.replicates}
                write_stored_metrics(self.metrics, groupings, draft)
            write_manifest(
                draft / "comparison.json", names=list(self.runs), yardsticks=attrs.asdict(self.yardsticks)
            )
            if extras:
                extras(self, draft)

    @property
    def _title(self) -> str:
        count = len(self._baseline.replicates)
        return f"Comparison of {len(self.runs)} scenarios, means of {count:,} replicates"

    def _repr_html_(self) -> str:
        shown = pl.DataFrame([each for each in self.summary if not is_all_null_or_zero(each)])
        return html_table(self._title, shown.columns, shown.rows())

    def __repr__(self) -> str:
        with pl.Config(
            tbl_hide_dataframe_shape=True,
            tbl_hide_column_data_types=True,
            tbl_cols=-1,
            float_precision=2,
            tbl_width_chars=200,
        ):
            return f"{self._title}\n{self.summary}"


def compare(
    scenarios: Sequence[Scenario] | Mapping[str, Scenario],
    *,
    limit: SsbLimit = None,
    discount: float = 0.05,
    short_term: int = 3,
    long_term: int = 10,
    metrics: Mapping[str, Metric] | None = None,
    out: str | Path | None = None,
    years: tuple[int, int] | None = None,
    by: str | Sequence[str] | None = None,
    **options: Any,
) -> Comparison:
    """Run scenarios with one seed, and measure them against the first. `options` go to `Scenario.run`.

    The risks need a `limit` on spawning biomass, for all stocks or by stock. Metrics are for the whole run,
    or from the first of `years` to the last. `short_term` and `long_term` are numbers of years. A metric of
    your own takes one replicate's rows of `annual` for one stock. `by` "fleet" or "area", the tables
    have a row for each. With `out` the comparison goes to that folder, and the same call resumes it if it is
    interrupted.
    """
    yardsticks = MetricOptions(
        discount=discount, limit=limit, short_term=short_term, long_term=long_term, years=years, by=by
    )
    _require_unreserved_metric_names(metrics or {}, yardsticks)
    named = validate_scenarios(scenarios, yardsticks)
    if out is None:
        runs = {name: scenario.run(**options) for name, scenario in named.items()}
        return Comparison(runs, yardsticks, metrics or {})
    try:
        return compare_into_folder(OutputFolder(out), named, yardsticks, metrics or {}, options)
    except Exception as error:
        trim_traceback(error)
        raise


def validate_scenarios(
    scenarios: Sequence[Scenario] | Mapping[str, Scenario], yardsticks: MetricOptions
) -> Mapping[str, Scenario]:
    """By name."""
    if isinstance(scenarios, Scenario) or not scenarios:
        raise InputError("compare needs a list of scenarios, such as scenario.grid({key: values}) gives")
    for each in scenarios.values() if isinstance(scenarios, Mapping) else scenarios:
        require_type(each, Scenario)
    named = scenarios if isinstance(scenarios, Mapping) else _key_by_unique_name(scenarios)
    if set(map(type, named)) not in ({str}, {int}, {float}):  # A column of names has one type.
        named = _key_by_unique_name([replace_fields(each, name=str(name)) for name, each in named.items()])
    if len({tuple(scenario.years) for scenario in named.values()}) > 1:
        spans = "; ".join(f"{name} {list(scenario.years)}" for name, scenario in named.items())
        raise InputError(f"the scenarios must cover the same years: {spans}")
    stocks = {stock for each in named.values() for stock in each.stocks}
    yardsticks.check_years_and_stocks(next(iter(named.values())).years, stocks)
    return named


def compare_into_folder(
    destination: OutputFolder,
    named: Mapping[str, Scenario],
    yardsticks: MetricOptions,
    metrics: Mapping[str, Metric],
    options: Mapping[str, Any],
    extras: ExtraFilesWriter | None = None,
) -> Comparison:
    of_venue = {name: options[name] for name in attrs.fields_dict(Backend) if name in options}
    backend, others = Backend(**of_venue), {name: it for name, it in options.items() if name not in of_venue}
    jobs = {name: Job.from_options(scenario, **others) for name, scenario in named.items()}
    with destination:
        runs = {
            name: Run._from_job(job, runner.run_with_checkpoints(destination, job, backend, str(name)))
            for name, job in jobs.items()
        }
        (comparison := Comparison(runs, yardsticks, metrics))._publish(destination, extras)
        for number, run in enumerate(runs.values(), 1):
            run._read_log_from(destination.folder / f"run-{number}")
        runner.clear_checkpoints(destination, len(run.replicates))
    return comparison


def open_comparison(folder: str | Path, *, own_metrics: bool = False) -> Comparison:
    """Open a saved comparison. With `own_metrics` it has the values of yours, whole and as they were grouped.

    One that has the name of one of ours comes back in any case, so that ours never passes for it.
    """
    path = resolve_results_folder(folder, "comparison")
    with wrap_read_errors(folder):
        record = read_manifest(path / "comparison.json")
        names, yardsticks = list(record["names"]), record["yardsticks"]
        kept = {
            name: it
            for name, it in read_stored_metrics(path).items()
            if own_metrics or name in _BUILT_IN_METRICS
        }
    runs = {name: open_run(path / f"run-{number}") for number, name in enumerate(names, 1)}
    return Comparison(runs, MetricOptions.read(yardsticks), kept)


def _key_by_unique_name(scenarios: Sequence[Scenario]) -> dict[str, Scenario]:
    counts = Counter(scenario.name for scenario in scenarios)
    return {
        f"{each.name} ({number})" if counts[each.name] > 1 else each.name: each
        for number, each in enumerate(scenarios, 1)
    }


def _require_unreserved_metric_names(metrics: Mapping[str, Metric], yardsticks: MetricOptions) -> None:
    risk = ["risk"] * (yardsticks.limit is not None)
    check_user_metrics(
        metrics, ("scenario", *REPLICATE_STOCK_COLUMNS, *(yardsticks.by or ()), *DEFAULT_METRICS, *risk)
    )
