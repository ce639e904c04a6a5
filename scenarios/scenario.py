"""A scenario and its run. Each leads to the other, so they share a file."""

from collections.abc import Callable, Collection, Mapping, Sequence, Sized
from functools import cached_property, partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Self

import polars as pl
from attrs import define, field

from limanda.entities import Fished, Fishery, TripEnded, VesselFished, YearEnded
from limanda.entities.checks.entities import require_known
from limanda.entities.checks.model import check_model
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import SettingError, errors_under_key, short_repr
from limanda.entities.parameters.keys import describe_setting, split_key, with_values_at_keys
from limanda.entities.parameters.limits import check_sweep_size
from limanda.entities.parameters.numbers import NumberInRange, as_list
from limanda.entities.parameters.settings import Settings, non_default_fields, replace_fields
from limanda.entities.timeline.schedule import Action
from limanda.scenarios import metrics
from limanda.scenarios.files.references import resolve_file_references
from limanda.scenarios.log_queries.fishery_log import FisheryLog
from limanda.scenarios.metric_options import MetricOptions, rank_replicates
from limanda.scenarios.metrics import Metric, SsbLimit
from limanda.scenarios.result_tables import (
    ANNUAL_COLUMNS,
    FLEET_COLUMNS,
    TRIP_COLUMNS,
    UNITS_NOTE,
    VESSEL_COLUMNS,
    SettingsTable,
    cells_table,
    fleets_table,
    is_all_null_or_zero,
    read_spatial_settings,
    resolve_areas,
    settings_table,
    to_log_column_names,
)
from limanda.scenarios.running import runner
from limanda.scenarios.running.executors.backend import Backend
from limanda.scenarios.running.executors.failures import trim_traceback
from limanda.scenarios.running.job import Job
from limanda.scenarios.running.storage.output_folder import OutputFolder
from limanda.scenarios.running.storage.run_folder import StoredRun, read_run, write_run
from limanda.sim import InputError, Log
from limanda.sim.clock import Date, to_date, to_tick
from limanda.sim.display import html_table
from limanda.sim.errors import OutsideError
from limanda.sim.events import Detail, kind_of
from limanda.sim.log.log import read_event_columns

if TYPE_CHECKING:
    from distributed import Client


# It adds no keys. It is not decorated with `settings`, or mypy would hide the method `grid` behind the key.
class Scenario(ModelSettings):
    """Everything that a run needs, but for the seed. Its `with_` methods give changed copies."""

    def _check(self) -> None:
        super()._check()
        check_model(self)

    @property
    def cells(self) -> pl.DataFrame:
        """A row for each area: its `lon`, `lat` and `km2` on a grid, km from each port, and `zones`."""
        return cells_table(self._geography)

    def with_process(self, *processes: Callable[[Fishery], object]) -> Self:
        """Add scripts. Each is called with the `Fishery` as the run starts, and may be a generator."""
        return replace_fields(self, processes=(*self.processes, *processes))

    def with_timeline(self, *actions: Action) -> Self:
        """Add entries to the timeline."""
        return replace_fields(self, timeline=(*self.timeline, *actions))

    def with_settings(self, changes: Mapping[str, object]) -> Self:
        """Change values by dotted key. None takes a key out."""
        with resolve_file_references(changes, Path(), self) as read:
            return with_values_at_keys(self, read)

    def grid(self, vary: Mapping[str, Sequence[object]]) -> list[Self]:
        """A scenario for every combination of some values by dotted key, each named for its values."""
        check_sweep_size(
            *(
                len(values)
                for values in vary.values()
                if isinstance(values, Sized) and getattr(values, "ndim", None) != 0
            )
        )
        for key, values in vary.items():
            if not as_list(values):
                raise SettingError(f"expected a list of values to try, got {short_repr(values)}", key)
        scenarios = []
        for values in product(*(as_list(values) or () for values in vary.values())):
            chosen = dict(zip(vary, values, strict=True))
            labels = [_label_varied_setting(key, value, list(vary)) for key, value in chosen.items()]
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
        one_at_a_time: bool = False,
    ) -> Run:
        """Run some `replicates`, or `only` the one with that number.

        `detail` is "yearly" for an ensemble and "events" for one replicate, unless given. `workers` are local
        processes, and `scheduler` is the address of a Dask scheduler, or a client. With `out` the run goes to
        that folder as it proceeds, and the same call resumes it if it is interrupted. A progress bar shows on
        a terminal and in a notebook, unless `progress` says otherwise. Replicates run in batches,
        unless you ask for `one_at_a_time`, which is slower and gives the same results.
        """
        job, backend = (
            Job.from_options(self, seed, replicates, only, detail, one_at_a_time),
            Backend(workers, scheduler, progress),
        )
        try:
            return Run._from_job(
                job,
                runner.run_in_memory(job, backend)
                if out is None
                else runner.run_into_folder(job, backend, out),
            )
        except Exception as error:
            trim_traceback(error)
            raise

    def __repr__(self) -> str:
        lines = [
            *self.description.strip().splitlines(),
            *(f"{key}: {text}" for key, text in self._summary_rows()),
        ]
        return "\n  ".join([self._title, *lines])

    def _repr_html_(self) -> str:
        return html_table(self._title, (), self._summary_rows(), [self.description])

    @property
    def _title(self) -> str:
        return f"Scenario {self.name!r}, {self.years[0]} to {self.years[1]}"

    def _summary_rows(self) -> list[tuple[str, str]]:
        rows = []
        for key, value in non_default_fields(self):
            if key == "areas" and self._grid:
                rows.append(("grid", f"{len(value):,} cells of {self._grid.cell:g} degrees"))
            elif key in ("areas", "zones", "ports", "environment", "stocks", "fleets", "surveys", "managers"):
                rows.append((key, ", ".join(value)))
        rows += [(_describe_dates(action), action.in_words()) for action in self.timeline]
        drawn = [entry._parameters for entry in self.uncertain]
        rows += [("uncertain", one.key + f" and {len(more)} more" * bool(more)) for one, *more in drawn]
        return rows + [("process", describe_setting(process)) for process in self.processes]


def _describe_dates(action: Action) -> str:
    dates = f"{action.at or 'from the start'}" + f" until {action.until}" * (action.until is not None)
    return dates + ", yearly" * action.repeats + f" to {action.last_year}" * (action.last_year is not None)


def _as_fishery_log(log: Log) -> FisheryLog:
    return FisheryLog.like(log)


@define(eq=False, slots=False, repr=False)
class Run:
    """A scenario's log, and the tables derived from it."""

    _scenario: ModelSettings | SettingsTable
    """The scenario that was run. A run that was opened from a folder has only its settings as a table."""
    seed: int
    replicates: range
    log: FisheryLog = field(converter=_as_fishery_log)
    _one_at_a_time: bool = field(default=False, init=False)

    def __attrs_post_init__(self) -> None:
        # The log must not hold the run or its code, which would keep it from being freed or pickled.
        source = self._scenario._areas if isinstance(self._scenario, ModelSettings) else self._scenario
        self.log._find_areas = partial(resolve_areas, source)

    @classmethod
    def _from_job(cls, job: Job, log: Log) -> Self:
        run = cls(job.scenario, job.seed, job.replicates, log)
        run._one_at_a_time = job.one_at_a_time
        return run

    @cached_property
    def annual(self) -> pl.DataFrame:
        """A row for each replicate, year and stock."""
        return read_event_columns(
            self.log, kind_of(YearEnded).name, to_log_column_names(ANNUAL_COLUMNS, "stock")
        ).rename({"entity": "stock"})

    @cached_property
    def fleets(self) -> pl.DataFrame:
        """A row for each replicate, year, fleet, stock and area."""
        return read_event_columns(
            self.log, kind_of(Fished).name, to_log_column_names(FLEET_COLUMNS, "fleet")
        ).rename({"entity": "fleet"})

    @cached_property
    def trips(self) -> pl.DataFrame:
        """The logbook: a row for each finished trip and stock. It needs `detail="events"` or more."""
        self.log.require(TripEnded.detail, "a logbook of trips")
        return fleets_table(self.log.scan(TripEnded), TRIP_COLUMNS).collect()

    @cached_property
    def vessels(self) -> pl.DataFrame:
        """A row for each replicate, year, vessel and stock."""
        return fleets_table(self.log.scan(VesselFished), VESSEL_COLUMNS).collect()

    @cached_property
    def cells(self) -> pl.DataFrame:
        """As the scenario's."""
        return cells_table(self._spatial_settings._geography)

    @cached_property
    def _spatial_settings(self) -> ModelSettings:
        """They are there even in a stored run whose scenario had Python functions."""
        if isinstance(self._scenario, ModelSettings):
            return self._scenario
        return read_spatial_settings(self._scenario)

    @cached_property
    def settings(self) -> SettingsTable:
        """The scenario as plain tables, defaults included. A function stands there as its name."""
        if isinstance(self._scenario, ModelSettings):
            return settings_table(self._scenario)
        return self._scenario

    @property
    def name(self) -> str:
        return (
            self._scenario.name if isinstance(self._scenario, ModelSettings) else str(self._scenario["name"])
        )

    @property
    def medians(self) -> pl.DataFrame:
        """The main columns of `annual`, as medians over the replicates."""
        main = pl.col("recruits", "biomass", "ssb", "landings", "discards", "catch", "fbar")
        return self.annual.group_by("year", "stock", maintain_order=True).agg(main.median())

    @cached_property
    def scenario(self) -> Scenario:
        if isinstance(self._scenario, Scenario):
            return self._scenario
        if _has_python_functions(self.settings):
            raise InputError(
                "this run used Python functions, which a folder does not store; see run.settings for the rest"
            )
        return Scenario.read(self.settings)

    def worst(
        self,
        metric: str | Metric = "ssb",
        count: int = 5,
        *,
        stock: str | None = None,
        limit: SsbLimit = None,
        years: tuple[int, int] | None = None,
        discount: float = 0.05,
        highest: bool | None = None,
    ) -> pl.DataFrame:
        """The replicates in which a metric is worst, the worst first, for one stock or for each.

        The metrics and their options are those of a comparison. Of a function of your own the lowest `value`
        is the worst, unless you ask for the `highest`.
        """
        options = MetricOptions(limit=limit, years=years, discount=discount)
        stocks = list(self.settings["stocks"])
        with errors_under_key("count"):
            NumberInRange(1, is_integer=True)(count)
        require_known("stock", stock, stocks, "stock")
        options.check_years_and_stocks(self.settings["years"], stocks)
        ranked = rank_replicates(self._by_year(options.years), metric, highest, options)
        return pl.concat(ranked.filter(stock=name).head(count) for name in stocks if stock in (None, name))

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

        old = [
            action if stays(action) else replace_fields(action, repealed=date) for action in scenario.timeline
        ]
        new = [Action.read(action) for action in timeline]
        for action in new:
            if action.at is not None and not action.repeats and to_tick(action.at) < tick:
                raise InputError(f"{action.describe()} is dated {action.at}, before the branch on {date}")
        new = [replace_fields(action, at=date if action.at is None else action.at) for action in new]
        # What befalls the fish once stays a surprise to managers.
        new = [
            replace_fields(action, announced=date) if action.foreseen_on(end) else action for action in new
        ]
        branched = replace_fields(
            scenario, timeline=(*old, *new), name=name or f"{scenario.name} from {date}"
        )
        first, count = self.replicates.start, len(self.replicates)
        return branched.run(
            seed=self.seed,
            replicates=count,
            only=first or None,
            detail=self.log.detail,
            one_at_a_time=self._one_at_a_time,
        )

    def save(self, folder: str | Path) -> None:
        """Write the run's folder. `limanda.analysis.write_report` adds the report."""
        with OutputFolder(folder) as destination:
            with destination.write_atomically() as draft:
                write_run(self._stored, draft)
            self._reopen_if_replaced(destination.folder)

    @property
    def _title(self) -> str:
        count, (first, last) = len(self.replicates), self.settings["years"]
        title = f"Run of {self.name!r}, {first} to {last}, seed {self.seed}"
        return title + f", medians of {count:,} replicates" * (count > 1)

    def _repr_html_(self) -> str:
        shown = pl.DataFrame([each for each in self.medians if not is_all_null_or_zero(each)])
        return html_table(self._title, shown.columns, shown.rows(), [UNITS_NOTE])

    def __repr__(self) -> str:
        with pl.Config(
            tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True, tbl_cols=-1, float_precision=2
        ):
            return f"{self._title}\n{self.medians}"

    @property
    def _stored(self) -> StoredRun:
        """What its folder holds."""
        return StoredRun(self.settings, self.seed, self.replicates, self.log)

    def _read_log_from(self, folder: Path) -> None:
        """Let the log be the copy in a folder to which this run has been written."""
        self.log = FisheryLog.like(read_run(folder).log)
        self.__attrs_post_init__()

    def _reopen_if_replaced(self, folder: Path) -> None:
        """After the run was saved over the folder that it was opened from, let it read the new copy."""
        try:
            self.log.scan()
        except OutsideError:
            self._read_log_from(folder)

    def _by_year(self, span: tuple[int, int] | None = None, by: Sequence[str] = ()) -> pl.DataFrame:
        """The table from which metrics are worked out. See `metrics.by_year`."""
        return metrics.build_yearly_table(self.annual, self.fleets, self.log, self._fleet_areas, span, by)

    @cached_property
    def _fleet_areas(self) -> dict[str, Collection[str]]:
        """The areas of each fleet that is confined to some."""
        if isinstance(self._scenario, ModelSettings):
            named = {name: fleet.areas for name, fleet in self._scenario.fleets.items()}
        else:
            named = {name: fleet.get("areas") for name, fleet in self._scenario["fleets"].items()}
        return {
            name: self._spatial_settings._areas.area_names_in(places)
            for name, places in named.items()
            if places
        }


def _label_varied_setting(key: str, value: object, keys: list[str]) -> str:
    last = split_key(key)[-1]
    if len(keys) == 1 and (isinstance(value, str | Mapping | Settings) or callable(value)):
        return describe_setting(value).removeprefix("(").removesuffix(")").removeprefix("rule ")
    name = last if sum(split_key(other)[-1] == last for other in keys) == 1 else key
    return f"{name}={describe_setting(value)}"


def _has_python_functions(value: object) -> bool:
    if isinstance(value, Mapping):
        return "python function" in value or any(map(_has_python_functions, value.values()))
    return isinstance(value, list) and any(map(_has_python_functions, value))
