"""The equilibrium of one stock per recruit, found by running the engine until the years repeat.

`SteadyFishery.from_scenario` cuts a scenario down to one stock with constant recruitment and settings.
`run_to_equilibrium` then runs it at several multiples of the fleets' effort, and gives a `SteadyState`.
Because the engine itself does the work, a reference point meets the same plus group, seasons, growth and
areas as a projection does. `resolve_steepness` uses the same means to find the unfished spawners per recruit.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import cast

import numpy as np
import polars as pl
from attrs import asdict, evolve, frozen

from limanda.entities import (
    Allocated,
    BanDiscards,
    BevertonHolt,
    Close,
    ConstantRecruitment,
    Factor,
    Fished,
    Fleet,
    RecruitmentFunction,
    Set,
    Spawned,
    Stock,
    YearEnded,
)
from limanda.entities.assembly import build_simulation
from limanda.entities.biology.stock import BaseStock
from limanda.entities.checks.entities import require_known
from limanda.entities.checks.model import check_model
from limanda.entities.checks.size import estimate_memory
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.keys import is_same, join_key, split_key, to_table, with_values_at_keys
from limanda.entities.parameters.numbers import PerReplicate
from limanda.entities.parameters.settings import count_replicates, replace_fields
from limanda.scenarios.equilibrium.convergence import MAX_YEARS_TO_CONVERGE, ConvergenceMonitor
from limanda.scenarios.equilibrium.steady_settings import (
    build_steady_fleets,
    mean_environmental_factor,
    resolve_for_year,
)
from limanda.scenarios.equilibrium.year_regulations import SeasonalAction, YearRegulations
from limanda.sim import Event, InputError
from limanda.sim.batch import Array, Batch, Mask
from limanda.sim.engine import Engine
from limanda.sim.errors import require_type
from limanda.sim.log.log import Log

OSCILLATION_AVERAGING_YEARS = 24
"""Where fleets swing between areas for ever, the results are means of this many years."""
_MAX_BYTES_PER_BATCH = 1_500_000_000
_USUAL_YEARS_TO_SETTLE = 20
"""The years for which a run usually goes on once its first recruits have passed through all the ages."""
_LATEST_FIRST_YEAR = 7000
"""The run starts no later than this, so that all its years fit on the calendar."""


@frozen
class SteadyState:
    """The results of a year at equilibrium, for each multiple of the fleets' effort.

    There are 1,000 recruits a year, so a result in tonnes is also kg per recruit.
    """

    totals: pl.DataFrame
    """A row for each multiple.

    The columns are `multiple, fbar, landings, discards, catch, revenue, biomass, ssb, eggs, swinging`.
    `swinging` is true where the fleets never settled, so that the row is a mean of several years.
    """
    fleets: pl.DataFrame
    """A row for each multiple, fleet and area.

    The columns are `multiple, fleet, area, effort, landings, discards, revenue, catch_rate`.
    """


@frozen
class SteadyFishery:
    """One stock and its fleets, with one year's settings, an average environment and constant recruitment."""

    stock_name: str
    stock: Stock
    """The stock, which starts empty and gets 1,000 recruits a year."""
    fleets: Mapping[str, Fleet]
    """The fleets that catch the stock, each with a constant effort."""
    geography: Mapping[str, object]
    """The scenario's keys for areas, grid, zones and ports."""
    year: int
    """The year whose settings are used."""
    growth_factor: float
    """The mean of the environmental factor on growth, or 1 if there is none."""
    fleets_with_mean_shares: Sequence[str]
    """The fleets whose rule for where to fish has given way to its mean shares in a run."""
    seasonal_actions: Sequence[SeasonalAction] = ()
    """The closures, discard bans and changes of settings that come back every year."""

    @classmethod
    def from_scenario(
        cls,
        scenario: ModelSettings,
        stock: str | None = None,
        *,
        fished: bool = True,
        year: int | None = None,
    ) -> SteadyFishery:
        """Make the steady form of one of a scenario's stocks and of its fleets.

        Rules that have no equilibrium of their own give way to their mean effort and shares in a run.

        Parameters
        ----------
        scenario
            The settings to start from. Uncertain parameters take the medians of their draws.
        stock
            The name of a stock by age. It may be left out if the scenario has only one stock.
        fished
            Whether to include the fleets.
        year
            The year whose settings and `YearRegulations` hold. The default is the first year's settings,
            without the timeline.
        """
        require_type(scenario, ModelSettings)
        stock_name = resolve_stock_name(scenario.stocks, stock)
        regulations = YearRegulations.for_year(scenario, year)
        seasons = list(regulations.seasonal_settings())

        def build(settings: ModelSettings) -> SteadyFishery:
            """Make the steady fishery under the settings of the whole year, or of one season."""
            steady_stock, growth_factor = _build_steady_stock(settings, stock_name, regulations.year)
            fleets: dict[str, Fleet] = {}
            fleets_with_mean_shares: list[str] = []
            if fished:
                fished_events = cache(lambda: _run_unmanaged(settings).filter(stock=stock_name))
                fleets, fleets_with_mean_shares = build_steady_fleets(
                    settings, stock_name, regulations.year, fished_events, has_seasonal_changes=bool(seasons)
                )
            return cls(
                stock_name=stock_name,
                stock=steady_stock,
                fleets=fleets,
                geography=settings._place_settings,
                year=regulations.year,
                growth_factor=growth_factor,
                fleets_with_mean_shares=fleets_with_mean_shares,
            )

        year_round = build(regulations.scenario if year is None else regulations.year_round_settings)
        seasonal_changes = [
            SeasonalAction(start, stop, change)
            for start, stop, settings in seasons
            for change in year_round._setting_changes_to(build(settings))
        ]

        has_effort = any(fleet.effort for fleet in year_round.fleets.values())
        if not has_effort and not any(map(_sets_effort, seasonal_changes)):
            # Every multiple of no effort would be the same, so each fleet is given one unit.
            fleets = {name: replace_fields(fleet, effort=1.0) for name, fleet in year_round.fleets.items()}
            year_round = evolve(year_round, fleets=fleets)
        restrictions = year_round._applicable_restrictions(regulations.closures_and_bans)
        return evolve(year_round, seasonal_actions=[*seasonal_changes, *restrictions])

    @property
    def stock_and_environment(self) -> dict[str, object]:
        """The `stocks` and `environment` keys of a scenario that has this stock."""
        return {
            "stocks": {self.stock_name: self._stock_with_average_growth},
            "environment": {"average": self.growth_factor} if self.stock.growth else {},
        }

    def run_to_equilibrium(self, multiples: Array) -> SteadyState:
        """Find the equilibrium at each of some multiples of all the fleets' efforts.

        The multiples run together, as the replicates of a batch, or of several if one would be too large for
        memory. A multiple of 0 gives the unfished stock.
        """
        model = self._model_at(multiples)
        years = len(self.stock.age_range) + _USUAL_YEARS_TO_SETTLE
        memory = estimate_memory(model, "events", years).with_stored_log()
        batch_size = max(int(_MAX_BYTES_PER_BATCH / memory.total_bytes), 1)
        if len(multiples) <= batch_size:
            return self._run_batch(model, multiples)
        batches = (multiples[first : first + batch_size] for first in range(0, len(multiples), batch_size))
        states = [self._run_batch(self._model_at(batch), batch) for batch in batches]
        totals = pl.concat(state.totals for state in states)
        return SteadyState(totals, pl.concat(state.fleets for state in states))

    def _model_at(self, multiples: Array) -> ModelSettings:
        """Make a model with a replicate for each multiple of the fleets' efforts."""
        fleets = {
            name: replace_fields(fleet, effort=(fleet.effort * multiples).view(PerReplicate))
            for name, fleet in self.fleets.items()
        }
        first_year = min(self.year, _LATEST_FIRST_YEAR)
        timeline = [
            _scale_effort(seasonal, multiples).repeat_yearly_from(first_year)
            for seasonal in self.seasonal_actions
        ]
        model = ModelSettings.read(
            {
                **self.stock_and_environment,
                "years": (first_year, first_year + MAX_YEARS_TO_CONVERGE),
                **self.geography,
                "fleets": fleets,
                "timeline": timeline,
            }
        )
        check_model(model)
        return model

    def _run_batch(self, model: ModelSettings, multiples: Array) -> SteadyState:
        """Run one replicate for each multiple of effort until its years repeat, and sum those up."""
        engine = Engine(model.years, batch=Batch(range(len(multiples))), detail="events")
        simulation = build_simulation(engine, model)
        monitor = ConvergenceMonitor(
            simulation, self.stock_name, has_plus_group=self.stock.plus_group, is_fished=multiples > 0
        )
        monitor.start()
        simulation.run()
        log = engine.recorder.build_log()
        return _summarise_final_years(log, engine.year, multiples, monitor.is_oscillating)

    def _setting_changes_to(self, other: SteadyFishery) -> Iterator[Set]:
        """Give the `Set` actions that turn this stock and these fleets into `other`'s, bar recruitment."""
        pairs: dict[tuple[str, str], tuple[Stock, Stock] | tuple[Fleet, Fleet]] = {
            ("stocks", self.stock_name): (self._stock_with_average_growth, other._stock_with_average_growth),
            **{("fleets", name): (fleet, other.fleets[name]) for name, fleet in self.fleets.items()},
        }
        for owner, (before, after) in pairs.items():
            for key, value in asdict(after, recurse=False).items():
                if key != "recruitment" and not is_same(value, getattr(before, key)):
                    yield Set(key=join_key(*owner, key), value=value)

    def _applicable_restrictions(self, restrictions: Iterable[SeasonalAction]) -> Iterator[SeasonalAction]:
        """Cut some closures and discard bans down to what concerns this stock and its fleets."""
        for restriction in restrictions:
            action = cast(Close | BanDiscards, restriction.action)
            fleets = [name for name in action.fleets or self.fleets if name in self.fleets]
            if fleets and getattr(action, "stock", self.stock_name) == self.stock_name:
                yield restriction._replace(action=replace_fields(action, fleets=fleets))

    @property
    def _stock_with_average_growth(self) -> Stock:
        """The stock, with growth that follows the series "average", whose value is `growth_factor`."""
        growth = self.stock.growth
        if not growth:
            return self.stock
        # With this slope and reference, the factor equals the value of the series.
        average = Factor(series="average", slope=1, reference=1)
        return replace_fields(self.stock, growth=replace_fields(growth, environment=average))


def _sets_effort(seasonal: SeasonalAction) -> bool:
    return isinstance(seasonal.action, Set) and split_key(seasonal.action.key)[2:] == ("effort",)


def _scale_effort(seasonal: SeasonalAction, multiples: Array) -> SeasonalAction:
    """Scale the value of an action that sets a fleet's effort. Any other action is returned as it is."""
    if not _sets_effort(seasonal):
        return seasonal
    effort = cast(float, cast(Set, seasonal.action).value)
    efforts = (effort * multiples).view(PerReplicate)
    return seasonal._replace(action=replace_fields(seasonal.action, value=efforts))


def _build_steady_stock(scenario: ModelSettings, name: str, year: int) -> tuple[Stock, float]:
    """Give an empty stock with 1,000 recruits a year, and the mean environmental factor on its growth."""
    source = scenario.stocks[name]
    if not isinstance(source, Stock):
        raise InputError(f"{name} is a biomass stock; figures per recruit need a stock by age")
    # At age 0, recruits that depend on spawners enter after spawning. A function keeps that timing.
    recruitment = RecruitmentFunction(function=lambda _: 1.0) if source.recruitment.driver else None
    table = resolve_for_year(to_table(source), year, scenario._areas)
    table |= {
        "numbers": 0.0,
        "recruitment": recruitment or ConstantRecruitment(mean=1.0),
        "earlier_ssb": None,
        "known_recruits": None,
    }
    if source.growth:
        table["growth"] |= {"environment": None, "lengths": None}
    growth_environment = source.growth.environment if source.growth else None
    return Stock.read(table), mean_environmental_factor(growth_environment, scenario)


def _summarise_final_years(log: Log, last_year: int, multiples: Array, is_oscillating: Mask) -> SteadyState:
    """Read the equilibria from the log of a run whose last whole year was `last_year`.

    A replicate that `is_oscillating` gives the mean of its last `OSCILLATION_AVERAGING_YEARS`, and any other
    its last year.
    """
    replicates = (
        pl.DataFrame({"multiple": multiples, "swinging": np.broadcast_to(is_oscillating, len(multiples))})
        .with_row_index("replicate")
        .cast({"replicate": pl.Int64, "multiple": pl.Float64})
    )

    def final_means(event_type: type[Event], keys: list[str], *columns: str) -> pl.DataFrame:
        """Average some columns of one class of event over the final years, by replicate and `keys`."""
        events = log.of(event_type).join(replicates, on="replicate", maintain_order="left")
        event_year = pl.col("year") if "year" in events.columns else pl.col("time").floor()
        years_ago = last_year - event_year
        max_years_ago = pl.when("swinging").then(OSCILLATION_AVERAGING_YEARS - 1).otherwise(0)
        final = events.filter(years_ago.is_between(0, max_years_ago))
        return final.group_by("replicate", *keys, maintain_order=True).agg(pl.col(columns).mean())

    fleet_and_area = ["entity", "area"]
    fished = final_means(Fished, fleet_and_area, "effort", "landings", "discards", "revenue")
    # Where no effort goes, the catch rate is the one that the fleet saw there when it decided.
    perceived_rates = final_means(Allocated, fleet_and_area, "catch_rate")
    realised_rate = (pl.col("landings") + pl.col("discards")) / pl.col("effort")
    fleets = (
        fished.join(perceived_rates, on=["replicate", *fleet_and_area], how="left", maintain_order="left")
        .join(replicates, on="replicate", maintain_order="left")
        .with_columns(catch_rate=pl.when(pl.col("effort") > 0).then(realised_rate).otherwise("catch_rate"))
        .rename({"entity": "fleet"})
        .select("multiple", "fleet", "area", "effort", "landings", "discards", "revenue", "catch_rate")
    )

    stock_means = final_means(YearEnded, [], "fbar", "landings", "discards", "catch", "biomass", "ssb")
    revenue = fished.group_by("replicate").agg(pl.col("revenue").sum())
    totals = (
        replicates.join(stock_means, on="replicate")
        .join(revenue, on="replicate", how="left")
        .join(final_means(Spawned, [], "eggs"), on="replicate")
        .with_columns(pl.col("revenue").fill_null(0))
        .sort("replicate")
        .select(
            "multiple",
            "fbar",
            "landings",
            "discards",
            "catch",
            "revenue",
            "biomass",
            "ssb",
            "eggs",
            "swinging",
        )
    )
    return SteadyState(totals, fleets)


def resolve_stock_name(stocks: Collection[str], stock: str | None) -> str:
    """Check the name of a stock or, if none is given, give the name of the only stock."""
    require_known("stock", stock, stocks, "stock")
    if stock is None and len(stocks) > 1:
        raise InputError(f"there are several stocks; choose one with stock: {', '.join(stocks)}")
    return stock or next(iter(stocks))


def has_unresolved_steepness(stock: BaseStock) -> bool:
    """Say whether a stock's recruitment is given by steepness, and still lacks its `per_recruit`."""
    model = stock.recruitment if isinstance(stock, Stock) else None
    return isinstance(model, BevertonHolt) and model.steepness is not None and model.per_recruit is None


def resolve_steepness[M: ModelSettings](scenario: M) -> M:
    """Fill in the unfished spawners per recruit, for each stock whose recruitment is given by steepness.

    A Beverton-Holt curve needs that number to turn `steepness` and `r0` into recruits. It is found with
    growth at its environmental factor's reference, and for each replicate if the stock has uncertain
    parameters.
    """
    resolved = {}
    for name, stock in scenario.stocks.items():
        if isinstance(stock, Stock) and has_unresolved_steepness(stock):
            fishery = evolve(SteadyFishery.from_scenario(scenario, name, fished=False), growth_factor=1.0)
            # Uncertain recruitment or first numbers make no difference to a result per recruit.
            life_history = replace_fields(stock, recruitment=ConstantRecruitment(mean=1), numbers=0)
            unfished = fishery.run_to_equilibrium(np.zeros(count_replicates(life_history))).totals
            spawners = unfished[stock.recruitment.driver or "ssb"].to_numpy()
            per_recruit = spawners.view(PerReplicate) if len(spawners) > 1 else spawners.item()
            resolved[name] = replace_fields(
                stock, recruitment=replace_fields(stock.recruitment, per_recruit=per_recruit)
            )
    return replace_fields(scenario, stocks={**scenario.stocks, **resolved}) if resolved else scenario


def _run_unmanaged(scenario: ModelSettings) -> pl.DataFrame:
    """Give the `Fished` events of a run without regulations, managers, scripts or recruitment deviations."""
    unmanaged = ModelSettings(
        years=scenario.years,
        **scenario._place_settings,
        environment=scenario.environment,
        stocks=scenario.stocks,
        fleets=scenario.fleets,
    )
    recruitment_by_key = {
        join_key("stocks", name, "recruitment"): stock.recruitment.without_deviations(scenario.years[0])
        for name, stock in scenario.stocks.items()
        if isinstance(stock, Stock)
    }
    model = with_values_at_keys(unmanaged, recruitment_by_key)
    check_model(model)
    engine = Engine(scenario.years, detail="yearly")
    build_simulation(engine, resolve_steepness(model)).run()
    return engine.recorder.build_log().of(Fished)
