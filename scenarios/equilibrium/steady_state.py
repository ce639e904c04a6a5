"""Equilibria for one recruit, found by running the engine until nothing changes.

So a reference point meets the same plus group, seasons, growth and areas as a projection does.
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
from limanda.sim.batch import Array, Batch
from limanda.sim.engine import Engine
from limanda.sim.errors import require_type
from limanda.sim.log.log import Log

OSCILLATION_AVERAGING_YEARS = 24
"""Where fleets swing between areas for ever, the figures are means of this many years."""


@frozen
class SteadyState:
    """For each multiple of the fleets' effort, with 1,000 recruits a year. So tonnes are kg per recruit."""

    totals: pl.DataFrame
    """`multiple, fbar, landings, discards, catch, revenue, biomass, ssb, eggs, swinging`."""
    fleets: pl.DataFrame
    """`multiple, fleet, area, effort, landings, discards, revenue, catch_rate`."""


@frozen
class SteadyFishery:
    """One stock and its fleets, held at one year's settings in an average environment."""

    stock_name: str
    stock: Stock
    fleets: Mapping[str, Fleet]
    geography: Mapping[str, object]
    year: int
    growth_factor: float
    fleets_with_mean_shares: Sequence[str]
    """The fleets whose rule for where to fish has given way to its mean shares."""
    seasonal_actions: Sequence[SeasonalAction] = ()

    @classmethod
    def from_scenario(
        cls,
        scenario: ModelSettings,
        stock: str | None = None,
        *,
        fished: bool = True,
        year: int | None = None,
    ) -> SteadyFishery:
        """Rules that have no equilibrium of their own give way to their mean effort and shares in a run.

        With a `year`, it is under that year's `YearRegulations`.
        """
        require_type(scenario, ModelSettings)
        name, regime = resolve_stock_name(scenario.stocks, stock), YearRegulations.for_year(scenario, year)
        seasons = list(regime.seasonal_settings())

        def under(settings: ModelSettings) -> SteadyFishery:
            fish, growth_factor = _build_steady_stock(settings, name, regime.year)
            spent = cache(lambda: _run_unmanaged(settings).filter(stock=name))
            fleets, held = (
                build_steady_fleets(settings, name, regime.year, spent, bool(seasons)) if fished else ({}, [])
            )
            return cls(name, fish, fleets, settings._place_settings, regime.year, growth_factor, held)

        usual = under(scenario if year is None else regime.year_round_settings)
        spells = [
            SeasonalAction(start, stop, change)
            for start, stop, settings in seasons
            for change in usual._setting_changes_to(under(settings))
        ]
        if not any(each.effort for each in usual.fleets.values()) and not any(map(_sets_effort, spells)):
            usual = evolve(
                usual, fleets={key: replace_fields(it, effort=1.0) for key, it in usual.fleets.items()}
            )
        return evolve(
            usual, seasonal_actions=[*spells, *usual._applicable_restrictions(regime.closures_and_bans)]
        )

    @property
    def stock_and_environment(self) -> dict[str, object]:
        """The stock and its environment, as a scenario takes them."""
        return {
            "stocks": {self.stock_name: self._stock_with_average_growth},
            "environment": {"average": self.growth_factor},
        }

    def run_to_equilibrium(self, multiples: Array) -> SteadyState:
        fleets = {
            name: replace_fields(fleet, effort=(fleet.effort * multiples).view(PerReplicate))
            for name, fleet in self.fleets.items()
        }
        first = min(self.year, 7000)
        timeline = [
            _scale_effort(each, multiples).repeat_yearly_from(first) for each in self.seasonal_actions
        ]
        model = ModelSettings.read(
            self.stock_and_environment
            | {
                "years": (first, first + MAX_YEARS_TO_CONVERGE),
                **self.geography,
                "fleets": fleets,
                "timeline": timeline,
            }
        )
        check_model(model)
        engine = Engine(model.years, batch=Batch(range(len(multiples))), detail="events")
        fishery = build_simulation(engine, model)
        settling = ConvergenceMonitor(fishery, self.stock_name, self.stock.plus_group, multiples > 0)
        settling.start()
        fishery.run()
        return _summarise_final_years(
            engine.recorder.build_log(), engine.year, multiples, settling.is_oscillating
        )

    def _setting_changes_to(self, other: SteadyFishery) -> Iterator[Set]:
        pairs: dict[tuple[str, str], tuple[Stock, Stock] | tuple[Fleet, Fleet]] = {
            ("stocks", self.stock_name): (self._stock_with_average_growth, other._stock_with_average_growth),
            **{("fleets", name): (fleet, other.fleets[name]) for name, fleet in self.fleets.items()},
        }
        for owner, (before, after) in pairs.items():
            for key, value in asdict(after, recurse=False).items():
                if key != "recruitment" and not is_same(value, getattr(before, key)):
                    yield Set(key=join_key(*owner, key), value=value)

    def _applicable_restrictions(self, orders: Iterable[SeasonalAction]) -> Iterator[SeasonalAction]:
        """Closures and bans, as far as they concern this stock and its fleets."""
        for each in orders:
            order = cast(Close | BanDiscards, each.action)
            fleets = [name for name in order.fleets or self.fleets if name in self.fleets]
            if fleets and getattr(order, "stock", self.stock_name) == self.stock_name:
                yield each._replace(action=replace_fields(order, fleets=fleets))

    @property
    def _stock_with_average_growth(self) -> Stock:
        """With its growth in the average environment."""
        if not (growth := self.stock.growth):
            return self.stock
        average = Factor(series="average", slope=1, reference=1)
        return replace_fields(self.stock, growth=replace_fields(growth, environment=average))


def _sets_effort(spell: SeasonalAction) -> bool:
    return isinstance(spell.action, Set) and split_key(spell.action.key)[2:] == ("effort",)


def _scale_effort(spell: SeasonalAction, multiples: Array) -> SeasonalAction:
    if not _sets_effort(spell):
        return spell
    effort = cast(float, cast(Set, spell.action).value)
    return spell._replace(action=replace_fields(spell.action, value=(effort * multiples).view(PerReplicate)))


def _build_steady_stock(scenario: ModelSettings, name: str, year: int) -> tuple[Stock, float]:
    """With one recruit a year, and the mean factor on its growth."""
    source = scenario.stocks[name]
    if not isinstance(source, Stock):
        raise InputError(f"{name} is a biomass stock; figures per recruit need a stock by age")
    # Recruits that come from spawners enter after spawning, if they enter at age 0.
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
    return Stock.read(table), mean_environmental_factor(
        source.growth.environment if source.growth else None, scenario
    )


def _summarise_final_years(log: Log, year: int, multiples: Array, swinging: Array) -> SteadyState:
    rows = pl.DataFrame(
        {"multiple": multiples, "swinging": np.broadcast_to(swinging, len(multiples))}
    ).with_row_index("replicate")
    rows = rows.cast({"replicate": pl.Int64, "multiple": pl.Float64})

    def means(kind: type[Event], keys: list[str], *columns: str) -> pl.DataFrame:
        events = log.of(kind).join(rows, on="replicate", maintain_order="left")
        age = year - (pl.col("year") if "year" in events.columns else pl.col("time").floor())
        last = events.filter(age.is_between(0, pl.col("swinging") * (OSCILLATION_AVERAGING_YEARS - 1)))
        return last.group_by("replicate", *keys, maintain_order=True).agg(pl.col(columns).mean())

    place = ["entity", "area"]
    caught = means(Fished, place, "effort", "landings", "discards", "revenue")
    # Where no effort goes, the catch rate is the one that the fleet saw there.
    seen = means(Allocated, place, "catch_rate")
    own_rate = (pl.col("landings") + pl.col("discards")) / pl.col("effort")
    fleets = (
        caught.join(seen, on=["replicate", *place], how="left", maintain_order="left")
        .join(rows, on="replicate", maintain_order="left")
        .with_columns(catch_rate=pl.when(pl.col("effort") > 0).then(own_rate).otherwise("catch_rate"))
        .rename({"entity": "fleet"})
    )
    totals = (
        rows.join(
            means(YearEnded, [], "fbar", "landings", "discards", "catch", "biomass", "ssb"), on="replicate"
        )
        .join(caught.group_by("replicate").agg(pl.col("revenue").sum()), on="replicate", how="left")
        .join(means(Spawned, [], "eggs"), on="replicate")
        .with_columns(pl.col("revenue").fill_null(0))
        .sort("replicate")
    )
    return SteadyState(
        totals.select(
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
        ),
        fleets.select("multiple", "fleet", "area", "effort", "landings", "discards", "revenue", "catch_rate"),
    )


def resolve_stock_name(stocks: Collection[str], stock: str | None) -> str:
    require_known("stock", stock, stocks, "stock")
    if stock is None and len(stocks) > 1:
        raise InputError(f"there are several stocks; choose one with stock: {', '.join(stocks)}")
    return stock or next(iter(stocks))


def has_unresolved_steepness(stock: BaseStock) -> bool:
    """Whether its recruitment has yet to be given the unfished spawners for each recruit."""
    model = stock.recruitment if isinstance(stock, Stock) else None
    return isinstance(model, BevertonHolt) and model.steepness is not None and model.per_recruit is None


def resolve_steepness[M: ModelSettings](scenario: M) -> M:
    """Work out the unfished spawners for each recruit, wherever recruitment rests on them.

    Growth is that at its environmental factor's reference.
    """
    resolved = {}
    for name, stock in scenario.stocks.items():
        if isinstance(stock, Stock) and has_unresolved_steepness(stock):
            unfished = (
                evolve(SteadyFishery.from_scenario(scenario, name, fished=False), growth_factor=1.0)
                .run_to_equilibrium(
                    np.zeros(
                        count_replicates(
                            replace_fields(stock, recruitment=ConstantRecruitment(mean=1), numbers=0)
                        )
                    )
                )
                .totals
            )
            spawners = unfished[stock.recruitment.driver or "ssb"].to_numpy()
            per_recruit = spawners.view(PerReplicate) if len(spawners) > 1 else spawners.item()
            resolved[name] = replace_fields(
                stock, recruitment=replace_fields(stock.recruitment, per_recruit=per_recruit)
            )
    return replace_fields(scenario, stocks={**scenario.stocks, **resolved}) if resolved else scenario


def _run_unmanaged(scenario: ModelSettings) -> pl.DataFrame:
    """The fleets' years in a run without regulations, scripts or random recruitment."""
    unmanaged = ModelSettings(
        years=scenario.years,
        **scenario._place_settings,
        environment=scenario.environment,
        stocks=scenario.stocks,
        fleets=scenario.fleets,
    )
    by_age = {name: each for name, each in scenario.stocks.items() if isinstance(each, Stock)}
    models = {name: each.recruitment.without_deviations(scenario.years[0]) for name, each in by_age.items()}
    calm = with_values_at_keys(
        unmanaged, {join_key("stocks", name, "recruitment"): model for name, model in models.items()}
    )
    check_model(calm)
    engine = Engine(scenario.years, detail="yearly")
    build_simulation(engine, resolve_steepness(calm)).run()
    return engine.recorder.build_log().of(Fished)
