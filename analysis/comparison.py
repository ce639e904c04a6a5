"""Compares scenarios by running them with common random numbers, as in a management strategy evaluation.

Replicate 7 of every scenario has the same recruitment deviations and survey errors, so the differences
between scenarios are paired and need few replicates. `compare` runs the scenarios and returns a `Comparison`,
which works out its tables of metrics when they are first read. `open_comparison` reads a saved one.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import attrs
import polars as pl
from attrs import define, field

from limanda.analysis.metrics import compare_landings, paired_differences, standard_error
from limanda.analysis.same_results import describe_same_results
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
from limanda.scenarios.overruled import overruled_differences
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
from limanda.scenarios.scenario import warn_of_absurd_fishing
from limanda.sim import InputError
from limanda.sim.display import html_table
from limanda.sim.errors import require_type, warn_user
from limanda.sim.log.log import has_event_kind

type ExtraFilesWriter = Callable[["Comparison", Path], object]
"""A function that adds files, such as the report, to the draft of a comparison's folder."""
_BUILT_IN_METRICS = (*METRIC_DEFINITIONS, *(f"{risk}_error" for risk in ICES_RISK_METRICS))


@define(eq=False, slots=False, repr=False)
class Comparison:
    """The runs of several scenarios, with tables of their metrics and of their differences.

    The first run is the baseline that the others are measured against. The tables are `replicates`, `summary`
    and `differences`. `compare` and `open_comparison` both return a comparison.

    Parameters
    ----------
    runs
        The run of each scenario, by name.
    yardsticks
        The options of the metrics, such as the limit on spawning biomass and the discount rate.
    metrics
        The user's own metrics, by name.
    """

    runs: Mapping[str, Run]
    yardsticks: MetricOptions = field(factory=MetricOptions)
    metrics: Mapping[str, Metric] = field(factory=dict)
    _regrouped: dict[tuple[str, ...], Comparison] = field(factory=dict, init=False)
    """The comparisons that `by` has returned, so that each grouping is measured only once."""

    def __attrs_post_init__(self) -> None:
        _require_unreserved_metric_names(self.metrics, self.yardsticks)

    def by(self, groups: str | Sequence[str] | None) -> Comparison:
        """Measure the same runs for each fleet or area separately.

        Parameters
        ----------
        groups
            "fleet", "area", a list of both, or None for the fishery as a whole.

        Returns
        -------
        comparison
            A comparison whose tables have a row for each group. Catch and money are the group's own, while
            spawning biomass and risks are still those of the whole stock.
        """
        metric_options = replace_fields(self.yardsticks, by=groups)
        if metric_options.by == self.yardsticks.by:
            return self
        grouping = tuple(metric_options.by or ())
        if grouping not in self._regrouped:
            self._regrouped[grouping] = Comparison(self.runs, metric_options, self.metrics)
        return self._regrouped[grouping]

    @cached_property
    def replicates(self) -> pl.DataFrame:
        """A table of every metric, with a row for each scenario, replicate, stock and any fleet or area."""
        return pl.concat(
            self._compute_metrics(run, position).insert_column(0, pl.lit(name).alias("scenario"))
            for position, (name, run) in enumerate(self.runs.items())
        )

    @cached_property
    def summary(self) -> pl.DataFrame:
        """A table of each metric's mean over the replicates, with a row for each scenario and stock.

        Each risk has its standard error, as in `risk3_error`. The last columns compare the landings with the
        baseline's: `short_term` and `long_term` are percentage changes, and `break_even` is in years.
        """
        keys = ["stock", *self._group_columns]
        errors = {}
        for risk in ICES_RISK_METRICS:
            error_name = f"{risk}_error"
            if risk in self.replicates.columns and self.metrics.keys().isdisjoint((error_name, risk)):
                errors[error_name] = standard_error(pl.col(risk))
        means = self.replicates.group_by("scenario", *keys, maintain_order=True).agg(
            pl.exclude("replicate").mean(), **errors
        )
        changes = self._landings_changes(means, keys)
        return means.hstack(
            [
                pl.Series(name, [change.get(name) for change in changes], pl.Float64)
                for name in BASELINE_METRICS
                if name not in self.metrics
            ]
        )

    @cached_property
    def differences(self) -> pl.DataFrame:
        """A table of each metric's mean `difference` from the baseline, paired replicate by replicate.

        `low` and `high` are the ends of the 95% interval of that mean. `higher` is the share of replicates in
        which the metric is above the baseline's.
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
        """The extra key columns of the tables: "fleet", "area", both or neither."""
        return self.yardsticks.by or ()

    def _landings_changes(self, means: pl.DataFrame, keys: Sequence[str]) -> list[dict[str, float | None]]:
        """Compare the yearly landings behind each row of `means` with the baseline's for the same `keys`.

        The result is empty for a stock, fleet or area that the baseline does not have.
        """
        options = self.yardsticks
        yearly_landings = {}
        for name, run in self.runs.items():
            rows = run._by_year(by=self._group_columns) if self._group_columns else run.annual
            yearly_means = (
                rows.filter(pl.col("year").is_between(*options.years) if options.years else True)
                .group_by(*keys, "year")
                .agg(pl.col("landings").mean())
                .sort("year")
            )
            for key, years in yearly_means.group_by(keys):
                yearly_landings[name, *key] = years["landings"].to_numpy()

        changes: list[dict[str, float | None]] = []
        for name, *group in means.select("scenario", *keys).iter_rows():
            baseline_landings = yearly_landings.get((self._baseline_name, *group))
            if baseline_landings is None:
                changes.append({})
            else:
                landings = yearly_landings[name, *group]
                changes.append(
                    compare_landings(baseline_landings, landings, options.short_term, options.long_term)
                )
        return changes

    def _compute_metrics(self, run: Run, position: int) -> pl.DataFrame:
        """Work out the rows of `replicates` for one run, whose position in `runs` counts from 0.

        Only some names of built-in metrics are reserved. A user's metric with any other such name takes the
        place of the built-in one, so that adding a metric to limanda breaks no user's code.
        """
        by = self._group_columns
        options = self.yardsticks
        # Every run needs the same columns, so a metric that any log calls for is worked out for all.
        logs = [compared_run.log for compared_run in self.runs.values()]
        names = [*DEFAULT_METRICS]
        if by:
            names += FLEET_METRICS
        if options.limit is not None:
            names += ["risk", *ICES_RISK_METRICS]
        if any(has_event_kind(log, Assessed) for log in logs):
            names.append("failed_fits")
        built_in_names = [name for name in names if name not in self.metrics]

        years = run._by_year(options.years, by)
        table = compute_replicate_metrics(years, built_in_names, options.discount, options.limit, by)
        if by == ("fleet",) and any(has_event_kind(log, VesselFished) for log in logs):
            replaced_names = self.metrics.keys() & set(INCOME_METRICS)
            incomes = compute_income_metrics(run.log, options.years).drop(replaced_names)
            table = table.join(incomes, on=["replicate", "fleet"], how="left", maintain_order="left")

        stored = {name: metric for name, metric in self.metrics.items() if isinstance(metric, StoredMetric)}
        functions = {name: metric for name, metric in self.metrics.items() if name not in stored}
        computed_columns = compute_user_metrics(years, functions, by)
        stored_columns = [metric.values_for(position, tuple(by), table.height) for metric in stored.values()]
        return table.hstack([*stored_columns, *computed_columns])

    def save(self, folder: str | Path, extras: ExtraFilesWriter | None = None) -> None:
        """Write the three tables as CSV files, and a folder for each run, for `open_comparison` to read.

        Parameters
        ----------
        folder
            The folder to write. The files go to a draft, which becomes this folder once it is complete.
        extras
            A function that adds other files. It is called with the comparison and the path of the draft.
        """
        with OutputFolder(folder) as destination:
            self._publish(destination, extras)
            for number, run in enumerate(self.runs.values(), 1):
                run._reopen_if_replaced(destination.folder / f"run-{number}")

    def _publish(self, destination: OutputFolder, extras: ExtraFilesWriter | None) -> None:
        """Write all the comparison's files at once, into a folder that the caller has already entered."""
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
        """Show the summary in a notebook, without the columns that are all blank or 0."""
        table = pl.DataFrame([column for column in self.summary if not is_all_null_or_zero(column)])
        return html_table(self._title, table.columns, table.rows())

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
    """Run several scenarios with the same random numbers, and measure each against the first.

    Parameters
    ----------
    scenarios
        A list of scenarios, or a dictionary of them by name. All must cover the same years.
    limit
        The limit on spawning stock biomass (SSB) in the stock's unit, as one number for all stocks or a
        dictionary by stock. The risks are worked out only if there is a limit.
    discount
        The yearly discount rate for `discounted_landings`, where 0.05 is 5%.
    short_term
        The number of years in the metric `short_term`, from the first year in which landings differ.
    long_term
        The number of final years in the metric `long_term`.
    metrics
        Your own metrics, by name. Each is a function that takes one replicate's rows of `Run.annual` for one
        stock, and returns a finite number or None.
    out
        A folder in which to save the comparison. If the call is interrupted, the same call resumes it.
    years
        The first and last year that the metrics cover. The default is the whole run.
    by
        "fleet", "area" or a list of both, to give the tables a row for each.
    **options
        Options of `Scenario.run`, such as `replicates`, `seed` and `workers`.

    Returns
    -------
    comparison
        The runs, with the tables `summary`, `differences` and `replicates`. A warning says if the scenarios
        differ in only one key, and all gave the same results.
    """
    metric_options = MetricOptions(
        discount=discount, limit=limit, short_term=short_term, long_term=long_term, years=years, by=by
    )
    user_metrics = metrics or {}
    _require_unreserved_metric_names(user_metrics, metric_options)
    by_name = validate_scenarios(scenarios, metric_options)
    if out is None:
        runs = {name: scenario.run(**options) for name, scenario in by_name.items()}
        warn_of_absurd_fishing(runs.values())
        warn_user(describe_same_results(runs.values()))
        return Comparison(runs, metric_options, user_metrics)
    try:
        return compare_into_folder(OutputFolder(out), by_name, metric_options, user_metrics, options)
    except Exception as error:
        trim_traceback(error)
        raise


def validate_scenarios(
    scenarios: Sequence[Scenario] | Mapping[str, Scenario], metric_options: MetricOptions
) -> Mapping[str, Scenario]:
    """Check that some scenarios can be compared with these options, and return them under unique names."""
    if isinstance(scenarios, Scenario) or not scenarios:
        raise InputError("compare needs a list of scenarios, such as scenario.grid({key: values}) gives")
    listed = scenarios.values() if isinstance(scenarios, Mapping) else scenarios
    for scenario in listed:
        require_type(scenario, Scenario)

    by_name = scenarios if isinstance(scenarios, Mapping) else _key_by_unique_name(scenarios)
    # The names go into one column, which has one type. Names of mixed or other types become text.
    if set(map(type, by_name)) not in ({str}, {int}, {float}):
        renamed = [replace_fields(scenario, name=str(name)) for name, scenario in by_name.items()]
        by_name = _key_by_unique_name(renamed)

    if len({tuple(scenario.years) for scenario in by_name.values()}) > 1:
        spans = "; ".join(f"{name} {list(scenario.years)}" for name, scenario in by_name.items())
        raise InputError(f"the scenarios must cover the same years: {spans}")
    stocks = {stock for scenario in by_name.values() for stock in scenario.stocks}
    baseline = next(iter(by_name.values()))
    metric_options.check_years_and_stocks(baseline.years, stocks)
    warn_user(overruled_differences(by_name.values()))
    return by_name


def compare_into_folder(
    destination: OutputFolder,
    scenarios: Mapping[str, Scenario],
    metric_options: MetricOptions,
    metrics: Mapping[str, Metric],
    options: Mapping[str, Any],
    extras: ExtraFilesWriter | None = None,
) -> Comparison:
    """Run and save a comparison, keeping finished batches on disk so that an interrupted one can resume.

    Parameters
    ----------
    destination
        The folder for the results.
    scenarios
        The result of `validate_scenarios`.
    metric_options, metrics
        The options of the built-in metrics, and the user's own metrics.
    options
        Options of `Scenario.run`.
    extras
        Writes more files into the folder, such as the report.
    """
    backend_options = {name: options[name] for name in attrs.fields_dict(Backend) if name in options}
    job_options = {name: value for name, value in options.items() if name not in backend_options}
    backend = Backend(**backend_options)
    jobs = {name: Job.from_options(scenario, **job_options) for name, scenario in scenarios.items()}
    with destination:
        runs = {
            name: Run._from_job(job, runner.run_with_checkpoints(destination, job, backend, str(name)))
            for name, job in jobs.items()
        }
        comparison = Comparison(runs, metric_options, metrics)
        comparison._publish(destination, extras)
        for number, run in enumerate(runs.values(), 1):
            run._read_log_from(destination.folder / f"run-{number}")
        runner.clear_checkpoints(destination, len(run.replicates))
    warn_of_absurd_fishing(runs.values())
    warn_user(describe_same_results(runs.values()))
    return comparison


def open_comparison(folder: str | Path, *, own_metrics: bool = False) -> Comparison:
    """Open a comparison that was saved in a folder.

    Parameters
    ----------
    folder
        The folder that `compare`, `Comparison.save` or the command line wrote.
    own_metrics
        Whether to include the saved values of your own metrics. They exist for the fishery as a whole, and
        for the grouping that was saved. A metric of yours that has the name of a built-in one is always
        included, so that the built-in metric is never mistaken for it.

    Returns
    -------
    comparison
        The comparison, whose runs read their logs from the folder.
    """
    path = resolve_results_folder(folder, "comparison")
    with wrap_read_errors(folder):
        manifest = read_manifest(path / "comparison.json")
        names = list(manifest["names"])
        saved_options = manifest["yardsticks"]
        stored_metrics = {
            name: metric
            for name, metric in read_stored_metrics(path).items()
            if own_metrics or name in _BUILT_IN_METRICS
        }
    runs = {name: open_run(path / f"run-{number}") for number, name in enumerate(names, 1)}
    return Comparison(runs, MetricOptions.read(saved_options), stored_metrics)


def _key_by_unique_name(scenarios: Sequence[Scenario]) -> dict[str, Scenario]:
    """Key scenarios by name. Those that share a name get their number in the list too, as in "cod (2)"."""
    counts = Counter(scenario.name for scenario in scenarios)
    return {
        f"{scenario.name} ({number})" if counts[scenario.name] > 1 else scenario.name: scenario
        for number, scenario in enumerate(scenarios, 1)
    }


def _require_unreserved_metric_names(metrics: Mapping[str, Metric], metric_options: MetricOptions) -> None:
    """Refuse a user's metric that has the name of a key column or of a default metric."""
    reserved = ["scenario", *REPLICATE_STOCK_COLUMNS, *(metric_options.by or ()), *DEFAULT_METRICS]
    if metric_options.limit is not None:
        reserved.append("risk")
    check_user_metrics(metrics, reserved)
