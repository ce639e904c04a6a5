"""Defines `Scenario`, which describes a fishery to simulate, and `Run`, which holds the results.

These are the two classes that users handle most. A scenario never changes: its `with_` methods and `grid`
give changed copies. `Scenario.run` hands the work to `limanda.scenarios.running` and gives a `Run`, which is
a log of events and the tables derived from that log.

The classes share a file because each leads to the other: `Run.branch` makes a new scenario and runs it.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Sized
from contextlib import suppress
from functools import cached_property, partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Self, cast

import polars as pl
from attrs import define, field

from limanda.entities import Fished, Fishery, TripEnded, VesselFished, YearEnded
from limanda.entities.checks.entities import require_known
from limanda.entities.checks.model import check_model
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import SettingError, errors_under_key, short_repr
from limanda.entities.parameters.keys import (
    ENTITY_SECTIONS,
    describe_setting,
    scale_setting,
    set_at_key,
    split_key,
    stated_value,
    to_table,
    with_values_at_keys,
)
from limanda.entities.parameters.limits import check_sweep_size
from limanda.entities.parameters.numbers import NumberInRange, as_list
from limanda.entities.parameters.settings import Settings, non_default_fields, replace_fields
from limanda.entities.parameters.uncertain import ParameterDrawn
from limanda.entities.timeline.schedule import Action
from limanda.scenarios import metrics, overruled
from limanda.scenarios.absurd_fishing import describe_absurd_fishing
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
from limanda.sim.errors import OutsideError, warn_user
from limanda.sim.events import Detail, kind_of
from limanda.sim.log.log import events_of, read_event_columns

if TYPE_CHECKING:
    from distributed import Client


# This class adds no keys. It is not decorated with `settings`, or mypy would hide the method `grid` behind
# the key of that name.
class Scenario(ModelSettings):
    """A fishery to simulate: its stocks, fleets, management and years.

    A scenario is everything that a run needs, except for the seed. `load` reads one from a TOML file that has
    the keys below. A scenario cannot be changed, so its `with_` methods give changed copies.

    Parameters
    ----------
    years
        The first and the last year to simulate.
    stocks
        The fish stocks, by name.
    fleets, surveys, managers
        The fleets that fish the stocks, the surveys that observe them and their managers, each by name.
    areas
        The names of the areas. The default is one area, "all".
    grid
        A `Grid` of longitude and latitude, whose cells are the areas. Give either `areas` or `grid`.
    zones
        Groups of areas, by name. A zone's name serves wherever an area's does.
    ports
        The ports, by name.
    environment
        Environmental series such as temperature, by name. Each has a value for every year.
    timeline
        The actions that happen on a date or when a condition is met, such as closures and quotas.
    uncertain
        The parameters that are drawn anew for each replicate, with their distributions.
    processes
        The user's scripts, which can be given only from Python. See `with_process`.
    name, description
        The scenario's label in results, and any text about it.
    """

    def _check(self) -> None:
        super()._check()
        check_model(self)
        warn_user(overruled.overruled_draws(self))

    @property
    def cells(self) -> pl.DataFrame:
        """A table of the scenario's areas, with a row for each `area`.

        On a grid, `lon` and `lat` give the cell's position in degrees and `km2` its size. Otherwise they are
        null. Each port has a column `km_from_<port>`, which is null where there is no route by sea. `zones`
        lists the zones that the area is in.
        """
        return cells_table(self._geography)

    def with_process(self, *processes: Callable[[Fishery], object]) -> Self:
        """Return a copy of the scenario with scripts added.

        Parameters
        ----------
        *processes
            Functions that are called with the `Fishery` as the run starts. A script that is a generator can
            `yield` to wait for a date or an event.
        """
        return replace_fields(self, processes=(*self.processes, *processes))

    def with_timeline(self, *actions: Action) -> Self:
        """Return a copy of the scenario with entries added to its timeline.

        Parameters
        ----------
        *actions
            The new entries, such as a `Quota`. They come after those that the timeline already has.
        """
        return replace_fields(self, timeline=(*self.timeline, *actions))

    def with_settings(self, changes: Mapping[str, object]) -> Self:
        """Return a copy of the scenario with some settings changed.

        Parameters
        ----------
        changes
            The new values by dotted key, such as `{"stocks.cod.natural_mortality": 0.3}`. None removes a key.
            The path of a file is relative to the current folder. A warning names any value that a draw, the
            timeline or a later change replaces.
        """
        changed, in_vain = self._apply_changes(changes)
        warn_user(in_vain)
        return changed

    def _apply_changes(self, changes: Mapping[str, object]) -> tuple[Self, list[str]]:
        """Give a changed copy, and a sentence for each change that is overruled."""
        with resolve_file_references(changes, Path(), self) as resolved:
            changed = with_values_at_keys(self, resolved)
        return changed, list(overruled.overruled_changes(resolved, self, changed))

    def grid(self, vary: Mapping[str, Sequence[object]]) -> list[Self]:
        """Make a scenario for every combination of some settings, as for a sweep or a comparison.

        Parameters
        ----------
        vary
            The values to try, by dotted key, such as `{"fleets.trawl.effort": [1.0, 0.6]}`.

        Returns
        -------
        list of Scenario
            The scenarios, with the last key varying fastest. Each is named for its values, as in
            "effort=0.6".
        """
        # The size is checked before any list is made, since a range may be huge.
        lengths = [
            len(values)
            for values in vary.values()
            if isinstance(values, Sized) and getattr(values, "ndim", None) != 0
        ]
        check_sweep_size(*lengths)
        for key, values in vary.items():
            if not as_list(values):
                raise SettingError(f"expected a list of values to try, got {short_repr(values)}", key)
        value_lists = [as_list(values) or () for values in vary.values()]
        scenarios = []
        in_vain = list(overruled.overruled_parts_of_sweep(dict(zip(vary, value_lists, strict=True))))
        for combination in product(*value_lists):
            changes = dict(zip(vary, combination, strict=True))
            labels = [_label_varied_setting(key, value, list(vary)) for key, value in changes.items()]
            name = ", ".join(labels) or self.name
            scenario, sentences = self._apply_changes({"name": name} | changes)
            scenarios.append(scenario)
            in_vain += sentences
        warn_user(in_vain or overruled.overruled_differences(scenarios))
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
        """Simulate the scenario once or many times.

        Parameters
        ----------
        seed
            The seed of all random numbers.
        replicates
            How many replicates to run. A replicate is one random future, and they are numbered from 0.
        only
            The number of one replicate to run alone. It gives the same results as among the others.
        detail
            How much to log: "yearly", "events" or "cohorts". The default is "events" for one replicate, and
            "yearly" for more.
        workers
            The number of local processes to run on.
        scheduler
            The address of a Dask scheduler, or a Dask client, to run on in place of local `workers`.
        out
            A folder that the run is written to as it proceeds. If the run is interrupted, the same call
            resumes it.
        progress
            Whether to show a progress bar. By default, a bar shows on a terminal and in a notebook.
        one_at_a_time
            Whether to run each replicate by itself, and not in batches. This is slower, and gives the same
            results.

        Returns
        -------
        Run
            The log and the tables of results. A warning says if a stock was fished at an absurd F.
        """
        job = Job.from_options(
            self, seed=seed, replicates=replicates, only=only, detail=detail, one_at_a_time=one_at_a_time
        )
        backend = Backend(workers, scheduler, progress)
        try:
            if out is None:
                run = Run._from_job(job, runner.run_in_memory(job, backend))
            else:
                run = Run._from_job(job, runner.run_into_folder(job, backend, out))
        except Exception as error:
            trim_traceback(error)
            raise
        # Limanda's own runs, such as the trials of a search, may go to any F on purpose.
        if not sys._getframe(1).f_globals.get("__name__", "").startswith("limanda."):
            warn_of_absurd_fishing([run])
        return run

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
        """List the scenario's main parts as pairs of a label and a text, for display."""
        rows = []
        for key, value in non_default_fields(self):
            if key == "areas" and self._grid:
                rows.append(("grid", f"{len(value):,} cells of {self._grid.cell:g} degrees"))
            elif key in ("areas", "zones", "ports", "environment", *ENTITY_SECTIONS):
                rows.append((key, ", ".join(value)))
        rows += [(_describe_dates(action), action.in_words()) for action in self.timeline]
        for entry in self.uncertain:
            first, *others = entry._parameters
            text = f"{first.key} and {len(others)} more" if others else first.key
            role = "multiply" if entry.multiply else "replace"
            rows.append(("uncertain", f"{text} (draws {role} what is stated)"))
        return rows + [("process", describe_setting(process)) for process in self.processes]


def _describe_dates(action: Action) -> str:
    """Say when a timeline entry holds, as in "03-01 until 06-01, yearly to 1960"."""
    text = f"{action.at or 'from the start'}"
    if action.until is not None:
        text += f" until {action.until}"
    if action.repeats:
        text += ", yearly"
    if action.last_year is not None:
        text += f" to {action.last_year}"
    return text


def _as_fishery_log(log: Log) -> FisheryLog:
    return FisheryLog.like(log)


@define(eq=False, slots=False, repr=False)
class Run:
    """The results of simulating a scenario: a log of events, and the tables derived from that log.

    Get one from `Scenario.run`, or from `open_run` for a saved run. Start with the tables `annual` and
    `fleets`, and ask `log` why something happened. Each table is a polars frame that is built on first use.
    """

    _scenario: ModelSettings | SettingsTable
    """The scenario that was run. A run that was opened from a folder has only its settings as a table."""
    seed: int
    """The seed of the run's random numbers."""
    replicates: range
    """The numbers of the replicates that were run."""
    log: FisheryLog = field(converter=_as_fishery_log)
    """Every event of every replicate, at the level of detail that the run was given."""
    _one_at_a_time: bool = field(default=False, init=False)
    """Whether the user asked for the replicates to run one at a time. A branch then does the same."""

    def __attrs_post_init__(self) -> None:
        # The log gets only what it needs to find the areas. A reference to the run or to the user's code
        # would keep the log from being freed or pickled.
        source = self._scenario._areas if isinstance(self._scenario, ModelSettings) else self._scenario
        self.log._find_areas = partial(resolve_areas, source)

    @classmethod
    def _from_job(cls, job: Job, log: Log) -> Self:
        run = cls(job.scenario, job.seed, job.replicates, log)
        run._one_at_a_time = job.one_at_a_time
        return run

    @cached_property
    def annual(self) -> pl.DataFrame:
        """The stocks' yearly totals, with a row for each replicate, year and stock.

        `recruits` is in thousands. `biomass` (on 1 January), `ssb`, `landings`, `discards`, `catch` and
        `end_biomass` are in tonnes, or in a biomass stock's own unit. `fbar` is the mean fishing mortality F.
        See `YearEnded`.
        """
        columns = to_log_column_names(ANNUAL_COLUMNS, "stock")
        return read_event_columns(self.log, kind_of(YearEnded).name, columns).rename({"entity": "stock"})

    @cached_property
    def fleets(self) -> pl.DataFrame:
        """The fleets' yearly totals, with a row for each replicate, year, fleet, stock and area.

        `effort` is repeated for every stock, so do not sum it over stocks. See `Fished` for the columns.
        """
        if "open_anywhere_for" not in self.log.schema:
            return fleets_table(self.log.scan(Fished)).collect()
        columns = to_log_column_names(FLEET_COLUMNS, "fleet")
        return read_event_columns(self.log, kind_of(Fished).name, columns).rename({"entity": "fleet"})

    @cached_property
    def trips(self) -> pl.DataFrame:
        """The vessels' logbook, with a row for each finished trip and stock.

        The run needs `detail="events"` or more. See `TripEnded` for the columns.
        """
        self.log.require(TripEnded.detail, "a logbook of trips")
        return fleets_table(self.log.scan(TripEnded), TRIP_COLUMNS).collect()

    @cached_property
    def vessels(self) -> pl.DataFrame:
        """The vessels' yearly totals, with a row for each replicate, year, vessel and stock.

        See `VesselFished` for the columns.
        """
        return fleets_table(self.log.scan(VesselFished), VESSEL_COLUMNS).collect()

    @cached_property
    def cells(self) -> pl.DataFrame:
        """A table of the areas, with their positions, sizes and zones. See `Scenario.cells`."""
        return cells_table(self._spatial_settings._geography)

    @cached_property
    def _spatial_settings(self) -> ModelSettings:
        """The settings of the areas, zones and ports, even if a stored scenario cannot be rebuilt."""
        if isinstance(self._scenario, ModelSettings):
            return self._scenario
        return read_spatial_settings(self._scenario)

    @cached_property
    def settings(self) -> SettingsTable:
        """The scenario as plain dicts and lists, with defaults included and functions as their names."""
        if isinstance(self._scenario, ModelSettings):
            return settings_table(self._scenario)
        return self._scenario

    @cached_property
    def _median_settings(self) -> SettingsTable:
        """The `settings`, with each uncertain parameter at the median of what this run drew for it."""
        table = to_table(self.settings)
        is_factor: dict[str, bool] = {}
        for entry in table.get("uncertain", ()):
            is_factor |= dict.fromkeys(
                [entry["key"]] if "key" in entry else entry["values"], entry["multiply"]
            )
        draws = events_of(self.log, ParameterDrawn).group_by("key").agg(pl.col("drawn").median())
        for key, draw in draws.sort("key").collect().iter_rows():
            stated = stated_value(table, split_key(key))
            # The table has only the name of a user's function, so a key inside one cannot be looked up.
            with suppress(SettingError):
                set_at_key(table, key, scale_setting(stated, draw, key) if is_factor[key] else draw)
        return cast(SettingsTable, table)

    @property
    def name(self) -> str:
        """The name of the scenario that was run."""
        if isinstance(self._scenario, ModelSettings):
            return self._scenario.name
        return str(self._scenario["name"])

    @property
    def medians(self) -> pl.DataFrame:
        """The main columns of `annual`, as medians over the replicates."""
        main_columns = pl.col("recruits", "biomass", "ssb", "landings", "discards", "catch", "fbar")
        return self.annual.group_by("year", "stock", maintain_order=True).agg(main_columns.median())

    @cached_property
    def scenario(self) -> Scenario:
        """The scenario that was run.

        A run that was opened from a folder rebuilds the scenario from `settings`. That raises an `InputError`
        if the scenario used Python functions, which a folder does not store.
        """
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
        """Find the replicates in which a performance metric is worst.

        Parameters
        ----------
        metric
            The name of a metric, as in a comparison, such as "ssb", "lowest_ssb" or "landings". Or a function
            that takes the yearly rows of one replicate and stock, and gives a number.
        count
            How many replicates to give for each stock.
        stock
            The one stock to look at. The default is every stock.
        limit
            The limit on spawning stock biomass (SSB) in tonnes, for all stocks or by stock. The risks need
            it.
        years
            The first and last year that the metric covers. The default is the whole run.
        discount
            The yearly discount rate of "discounted_landings".
        highest
            Whether the highest value is the worst. By default it is for metrics such as discards, F and the
            risks. For the other metrics, and for a function, the lowest value is the worst.

        Returns
        -------
        DataFrame
            The `replicate`, the `stock` and the metric, with each stock's worst replicate first. The column
            of a function is called `value`.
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
        """Run the scenario again with a different timeline from some date on.

        The past and all random draws stay the same, so any difference is due to the new timeline. Entries
        that would first have started on or after the date are dropped. What is in force on that date carries
        on.

        Parameters
        ----------
        date
            The date on which the branch leaves this run.
        *timeline
            The new entries. An entry without a date of its own starts on `date`.
        repeal
            Whether yearly entries that have already begun stop repeating. By default they carry on.
        name
            The name of the new scenario. The default is this scenario's name with the date.

        Returns
        -------
        Run
            The new run, over all the years, with the same seed, replicates and level of detail.
        """
        scenario = self.scenario
        branch_tick = to_tick(date)
        if not scenario.years[0] <= to_date(branch_tick).year <= scenario.years[1]:
            raise InputError(f"{date} is outside the run, {scenario.years[0]} to {scenario.years[1]}")
        start_tick = to_tick(scenario.years[0])
        end_tick = to_tick(scenario.years[1] + 1)

        def stays_unchanged(action: Action) -> bool:
            spans = action.spans(start_tick, end_tick)
            is_already_repealed = spans[0].repealed <= branch_tick
            has_begun = spans[0].start < branch_tick
            may_start_again = action.when is not None or spans[-1].start >= branch_tick
            return is_already_repealed or (has_begun and not (repeal and may_start_again))

        old_actions = [
            action if stays_unchanged(action) else replace_fields(action, repealed=date)
            for action in scenario.timeline
        ]
        new_actions = [Action.read(action) for action in timeline]
        for action in new_actions:
            if action.at is not None and not action.repeats and to_tick(action.at) < branch_tick:
                raise InputError(f"{action.describe()} is dated {action.at}, before the branch on {date}")
        new_actions = [
            replace_fields(action, at=date if action.at is None else action.at) for action in new_actions
        ]
        # Managers learn of the new entries on the date of the branch, so their earlier forecasts stay the
        # same. A single natural event, such as a die-off, stays a surprise to them.
        new_actions = [
            replace_fields(action, announced=date) if action.foreseen_on(end_tick) else action
            for action in new_actions
        ]
        branched = replace_fields(
            scenario, timeline=(*old_actions, *new_actions), name=name or f"{scenario.name} from {date}"
        )
        warn_user(overruled.overruled_in_branch(old_actions, new_actions, scenario.years))
        run = branched.run(
            seed=self.seed,
            replicates=len(self.replicates),
            only=self.replicates.start or None,  # Only a run of a single replicate can start above 0.
            detail=self.log.detail,
            one_at_a_time=self._one_at_a_time,
        )
        warn_of_absurd_fishing([run])
        return run

    def save(self, folder: str | Path) -> None:
        """Write the run to a folder, from which `open_run` can read it back.

        The folder gets the settings, the log and the tables. `limanda.analysis.write_report` adds a report.

        Parameters
        ----------
        folder
            The folder to write. Earlier results there are replaced, but a folder with other files is refused.
        """
        with OutputFolder(folder) as destination:
            with destination.write_atomically() as draft:
                write_run(self._stored, draft)
            self._reopen_if_replaced(destination.folder)

    @property
    def _title(self) -> str:
        first, last = self.settings["years"]
        title = f"Run of {self.name!r}, {first} to {last}, seed {self.seed}"
        if len(self.replicates) > 1:
            title += f", medians of {len(self.replicates):,} replicates"
        return title

    def _repr_html_(self) -> str:
        shown = pl.DataFrame([column for column in self.medians if not is_all_null_or_zero(column)])
        return html_table(self._title, shown.columns, shown.rows(), [UNITS_NOTE])

    def __repr__(self) -> str:
        with pl.Config(
            tbl_hide_dataframe_shape=True, tbl_hide_column_data_types=True, tbl_cols=-1, float_precision=2
        ):
            return f"{self._title}\n{self.medians}"

    @property
    def _stored(self) -> StoredRun:
        """The parts of the run that are written to its folder."""
        return StoredRun(self.settings, self.seed, self.replicates, self.log)

    def _read_log_from(self, folder: Path) -> None:
        """Switch to reading the log from a folder to which this run has been written."""
        self.log = FisheryLog.like(read_run(folder).log)
        self.__attrs_post_init__()

    def _reopen_if_replaced(self, folder: Path) -> None:
        """Switch to the new copy of the log, if the run was just saved over the folder that it reads."""
        try:
            self.log.scan()
        except OutsideError:
            self._read_log_from(folder)

    def _by_year(self, span: tuple[int, int] | None = None, by: Sequence[str] = ()) -> pl.DataFrame:
        """Build the table from which metrics are calculated. See `metrics.build_yearly_table`."""
        return metrics.build_yearly_table(self.annual, self.fleets, self.log, self._fleet_areas, span, by)

    @cached_property
    def _fleet_areas(self) -> dict[str, Collection[str]]:
        """The areas of each fleet that is confined to some."""
        if isinstance(self._scenario, ModelSettings):
            places_by_fleet = {name: fleet.areas for name, fleet in self._scenario.fleets.items()}
        else:
            places_by_fleet = {name: fleet.get("areas") for name, fleet in self._scenario["fleets"].items()}
        return {
            name: self._spatial_settings._areas.area_names_in(places)
            for name, places in places_by_fleet.items()
            if places
        }


def warn_of_absurd_fishing(runs: Iterable[Run]) -> None:
    """Give one warning if any of some runs, which have just been made, fished a stock at an absurd F."""
    for run in runs:
        if message := describe_absurd_fishing(run.scenario, run.log, len(run.replicates)):
            warn_user([message])
            return


def _label_varied_setting(key: str, value: object, varied_keys: list[str]) -> str:
    """Label one value of a sweep for the scenario's name, as in "effort=0.6".

    The label uses the last part of the dotted key, or the whole key if another varied key ends in the same
    way. If only one key is varied, a value that describes itself, such as a rule, needs no key.
    """
    last_part = split_key(key)[-1]
    describes_itself = isinstance(value, str | Mapping | Settings) or callable(value)
    if len(varied_keys) == 1 and describes_itself:
        return describe_setting(value).removeprefix("(").removesuffix(")").removeprefix("rule ")
    last_parts = [split_key(varied_key)[-1] for varied_key in varied_keys]
    name = last_part if last_parts.count(last_part) == 1 else key
    return f"{name}={describe_setting(value)}"


def _has_python_functions(value: object) -> bool:
    """Whether a `SettingsTable`, or a part of one, has the name of a function anywhere in it."""
    if isinstance(value, Mapping):
        return "python function" in value or any(map(_has_python_functions, value.values()))
    return isinstance(value, list) and any(map(_has_python_functions, value))
