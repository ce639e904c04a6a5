"""Equilibria for one recruit, found by running the engine until nothing changes.

So a reference point meets the same plus group, seasons, growth and areas as a projection does.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import polars as pl
from attrs import frozen

from limanda.entities import (
    Allocated,
    BevertonHolt,
    ConstantRecruitment,
    EqualCpue,
    Fished,
    FixedShares,
    Fleet,
    RecruitmentFunction,
    Spawned,
    Stock,
    YearEnded,
)
from limanda.entities.behaviour.effort import EffortRule
from limanda.entities.biology.stock import AnyStock
from limanda.entities.checks.parts import require_known
from limanda.entities.fishery import ActiveFishery
from limanda.entities.model import Model
from limanda.entities.parameters.keys import changed, join, to_table
from limanda.entities.parameters.numbers import Draws
from limanda.entities.parameters.settings import revised
from limanda.entities.parameters.values import by_area
from limanda.entities.populations.population import AnyPopulation
from limanda.entities.timeline.change import Change
from limanda.sim import InputError
from limanda.sim.batch import Array, Batch, ratio
from limanda.sim.clock import equal_parts
from limanda.sim.engine import Engine, Script
from limanda.sim.errors import expect
from limanda.sim.phases import Phase

M = TypeVar("M", bound=Model)

_MOST_YEARS = 1500
_YEARS_OF_LEAPS = 100  # After that, leaps would only keep a fleet that reacts to them from settling.
# A fleet that equalises may swing between areas for ever. Loyalty calms it without moving the equilibrium.
_DAMPING = {30: 0.6, 150: 0.85, 450: 0.95}


@frozen
class SteadyState:
    """For each multiple of the fleets' effort, with 1,000 recruits a year. So tonnes are kg per recruit."""

    totals: pl.DataFrame
    """`multiple, fbar, landings, discards, catch, revenue, biomass, ssb, eggs`."""
    fleets: pl.DataFrame
    """`multiple, fleet, area, effort, landings, discards, revenue, catch_rate`."""


@frozen
class SteadyFishery:
    """One stock and its fleets, held at the first year's settings in an average environment."""

    name: str
    stock: Stock
    fleets: Mapping[str, Fleet]
    areas: tuple[str, ...]
    year: int

    @classmethod
    def of(cls, scenario: Model, stock: str | None = None, *, fished: bool = True) -> SteadyFishery:
        """Rules that have no equilibrium of their own give way to their mean effort and shares in a run."""
        expect(scenario, Model)
        name = only_stock(scenario.stocks, stock)
        source, year, areas = scenario.stocks[name], scenario.years[0], tuple(scenario.areas)
        if not isinstance(source, Stock):
            raise InputError(f"{name} is a biomass stock; figures per recruit need a stock by age")
        # Recruits that come from spawners enter after spawning, if they enter at age 0.
        recruitment = RecruitmentFunction(function=lambda _: 1.0) if source.recruitment.driver else None
        table = _in_year(to_table(source), year, areas)
        table |= {
            "numbers": 0.0,
            "recruitment": recruitment or ConstantRecruitment(mean=1.0),
            "earlier_ssb": None,
        }
        if source.growth:
            table["growth"] |= {"environment": None, "lengths": None}
        fleets = _steady_fleets(scenario, name) if fished else {}
        return cls(name, Stock.read(table), fleets, areas, year)

    def at(self, multiples: Array) -> SteadyState:
        fleets = {
            name: revised(fleet, effort=(fleet.effort * multiples).view(Draws))
            for name, fleet in self.fleets.items()
        }
        first = min(self.year, 7000)
        model = Model(
            years=(first, first + _MOST_YEARS),
            areas=self.areas,
            stocks={self.name: self.stock},
            fleets=fleets,
        )
        engine = Engine(model.years, batch=Batch(range(len(multiples))), detail="events")
        fishery = ActiveFishery(engine, model)
        engine.launch(_settle(fishery, fishery.stocks[self.name], self.stock.plus_group))
        fishery.run()

        log, last = engine.recorder.finish(), pl.col("year") == engine.year
        multiple = (
            pl.lit(pl.Series(multiples, dtype=pl.Float64)).gather(pl.col("replicate")).alias("multiple")
        )
        caught = log.of(Fished).filter(last)
        revenue = caught.group_by("replicate").agg(pl.col("revenue").sum())
        # Where no effort goes, the catch rate is the one that the fleet saw there.
        place = ["replicate", "entity", "area"]
        seen = (
            log.of(Allocated)
            .filter(pl.col("time").floor() == engine.year)
            .group_by(place)
            .agg(pl.col("catch_rate").mean())
        )
        own_rate = pl.when(pl.col("effort") > 0).then(
            (pl.col("landings") + pl.col("discards")) / pl.col("effort")
        )
        caught = (
            caught.join(seen, on=place, how="left")
            .sort("id")
            .with_columns(catch_rate=own_rate.otherwise("catch_rate"))
        )
        eggs = log.of(Spawned).group_by("replicate").agg(pl.col("eggs").last())
        totals = (
            log.of(YearEnded)
            .filter(last)
            .join(eggs, on="replicate")
            .join(revenue, on="replicate", how="left")
        )
        return SteadyState(
            totals.sort("replicate").select(
                multiple,
                "fbar",
                "landings",
                "discards",
                "catch",
                pl.col("revenue").fill_null(0),
                "biomass",
                "ssb",
                "eggs",
            ),
            caught.select(
                multiple,
                pl.col("entity").alias("fleet"),
                "area",
                "effort",
                "landings",
                "discards",
                "revenue",
                "catch_rate",
            ),
        )


def only_stock(stocks: Collection[str], stock: str | None) -> str:
    require_known("stock", stock, stocks, "stock")
    if stock is None and len(stocks) > 1:
        raise InputError(f"there are several stocks; choose one with stock: {', '.join(stocks)}")
    return stock or next(iter(stocks))


def rests_on_steepness(stock: AnyStock) -> bool:
    """Whether its recruitment has yet to be given the unfished spawners for each recruit."""
    model = stock.recruitment if isinstance(stock, Stock) else None
    return isinstance(model, BevertonHolt) and model.steepness is not None and model.per_recruit is None


def with_steepness_resolved(scenario: M) -> M:
    """Work out the unfished spawners for each recruit, wherever recruitment rests on them."""
    resolved = {}
    for name, stock in scenario.stocks.items():
        if isinstance(stock, Stock) and rests_on_steepness(stock):
            unfished = SteadyFishery.of(scenario, name, fished=False).at(np.zeros(1)).totals
            per_recruit = unfished[stock.recruitment.driver or "ssb"][0]
            resolved[name] = revised(stock, recruitment=revised(stock.recruitment, per_recruit=per_recruit))
    return revised(scenario, stocks={**scenario.stocks, **resolved}) if resolved else scenario


def _settle(fishery: ActiveFishery, stock: AnyPopulation, plus_group: bool) -> Script:
    """Watch the years until they repeat. A plus group fills geometrically, so it is sent to its limit."""
    engine = fishery.engine
    states: list[Array] = []
    for year in range(_MOST_YEARS):
        yield engine.wait(engine.next_tick(equal_parts(1), Phase.SCRIPTS), Phase.SCRIPTS)
        states = [*states[-2:], stock.state]
        if (loyalty := _DAMPING.get(year - len(stock.ages))) is not None:
            for name, fleet in fishery.model.fleets.items():
                if isinstance(fleet.allocation, EqualCpue):
                    fishery.amendments.add(Change(join("fleets", name, "allocation", "loyalty"), loyalty))
        if year < len(stock.ages) + 2 or len(states) < 3:
            continue
        step, earlier_step = states[2] - states[1], states[1] - states[0]
        # A fleet with several decisions in a year can drift for centuries among splits that pay alike.
        tolerance = min(1e-10 * 10 ** (year / 60), 1e-5)
        if np.all(np.abs(step) <= tolerance * states[2] + 1e-13):
            engine.finish_now()
            return
        pace = ratio(step * earlier_step, earlier_step**2)
        oldest = np.arange(step.shape[2]) >= step.shape[2] - stock.size_classes
        if plus_group and year % 4 == 0 and year < len(stock.ages) + _YEARS_OF_LEAPS:
            pace = np.where(oldest & (pace > 0) & (pace < 0.999), pace, 0)
            stock.state, states = np.maximum(stock.state + step * pace / (1 - pace), 0), []
    raise InputError(
        f"{stock.name} did not settle in {_MOST_YEARS} years of constant recruitment. "
        "Is natural mortality 0 in its plus group?"
    )


def _steady_fleets(scenario: Model, stock: str) -> dict[str, Fleet]:
    fleets, spent = {}, None
    catching = {name: fleet for name, fleet in scenario.fleets.items() if stock in fleet.catches}
    for name, fleet in catching.items():
        rule = fleet.allocation
        table = _in_year(
            to_table(revised(fleet, catches={stock: fleet.catches[stock]})),
            scenario.years[0],
            (*scenario.areas, stock),
        )
        balances = isinstance(rule, EqualCpue) and len(fleet.catches) == 1 and rule.measure != "profit"
        keeps_shares = len(scenario.areas) == 1 or isinstance(rule, FixedShares) or balances
        follows_rule = isinstance(fleet.effort, EffortRule)
        if (follows_rule and len(catching) > 1) or not keeps_shares:
            spent = _unmanaged_years(scenario).filter(stock=stock) if spent is None else spent
            mean = (
                spent.filter(entity=name).group_by("area", maintain_order=True).agg(pl.col("effort").mean())
            )
            total = float(mean["effort"].sum())
            table["effort"] = total if follows_rule else table["effort"]
            if not keeps_shares:
                shares = {area: effort / total for area, effort in mean.iter_rows() if effort > 0}
                table["allocation"] = FixedShares(shares=shares or None)
        elif follows_rule:
            table["effort"] = 1.0
        if balances:
            table["allocation"] = EqualCpue(measure=rule.measure)
        elif len(scenario.areas) == 1:
            table["allocation"] = FixedShares()
        fleets[name] = Fleet.read(table | {"max_effort": None, "recall": "last-year"})
    if fleets and not any(fleet.effort for fleet in fleets.values()):
        fleets = {name: revised(fleet, effort=1.0) for name, fleet in fleets.items()}
    return fleets


def _unmanaged_years(scenario: Model) -> pl.DataFrame:
    """The fleets' years in a run without regulations, scripts or random recruitment."""
    unmanaged = Model(
        years=scenario.years,
        areas=scenario.areas,
        environment=scenario.environment,
        stocks=scenario.stocks,
        fleets=scenario.fleets,
    )
    by_age = (name for name, each in scenario.stocks.items() if each.age_range)
    calm = changed(unmanaged, {join("stocks", name, "recruitment", "sigma"): 0 for name in by_age})
    engine = Engine(scenario.years, detail="yearly")
    ActiveFishery(engine, with_steepness_resolved(calm)).run()
    return engine.recorder.finish().of(Fished)


def _in_year(table: Any, year: int, areas: Sequence[str]) -> Any:
    """Replace every table by year with its value in one year, or else its first."""
    if isinstance(table, list):
        return [_in_year(item, year, areas) for item in table]
    if not isinstance(table, dict) or not table:
        return table
    if by_area(table, areas):
        return {key: _in_year(item, year, areas) for key, item in table.items()}
    return _in_year(table.get(str(year), next(iter(table.values()))), year, areas)
