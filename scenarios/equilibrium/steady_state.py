"""Equilibria for one recruit, found by running the engine until nothing changes.

So a reference point meets the same plus group, seasons, growth and areas as a projection does.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from functools import cache
from typing import TypeVar

import numpy as np
import polars as pl
from attrs import evolve, frozen

from limanda.entities import (
    Allocated,
    BevertonHolt,
    ConstantRecruitment,
    EqualCpue,
    Factor,
    Fished,
    FixedShares,
    Fleet,
    Gravity,
    Logit,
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
from limanda.entities.parameters.settings import replicates_in, revised
from limanda.scenarios.equilibrium.averages import in_first_year, mean_factor
from limanda.scenarios.equilibrium.settling import MOST_YEARS, Settling
from limanda.sim import Event, InputError
from limanda.sim.batch import Array, Batch
from limanda.sim.engine import Engine
from limanda.sim.errors import expect
from limanda.sim.record.log import Log

M = TypeVar("M", bound=Model)

YEARS_OF_A_MEAN = 24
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
    """One stock and its fleets, held at the first year's settings in an average environment."""

    name: str
    stock: Stock
    fleets: Mapping[str, Fleet]
    areas: tuple[str, ...]
    year: int
    growth_factor: float
    held: Sequence[str]
    """The fleets whose rule for where to fish has given way to its mean shares."""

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
        table = in_first_year(to_table(source), year, areas)
        table |= {
            "numbers": 0.0,
            "recruitment": recruitment or ConstantRecruitment(mean=1.0),
            "earlier_ssb": None,
        }
        growth_factor = mean_factor(source.growth.environment if source.growth else None, scenario)
        if source.growth:
            table["growth"] |= {"environment": None, "lengths": None}
        fleets, held = _steady_fleets(scenario, name) if fished else ({}, [])
        return cls(name, Stock.read(table), fleets, areas, year, growth_factor, held)

    @property
    def parts(self) -> dict[str, object]:
        """The stock and its environment, as a scenario takes them."""
        stock = self.stock
        if stock.growth:
            average = Factor(series="average", slope=1, reference=1)
            stock = revised(stock, growth=revised(stock.growth, environment=average))
        return {"stocks": {self.name: stock}, "environment": {"average": self.growth_factor}}

    def at(self, multiples: Array) -> SteadyState:
        fleets = {
            name: revised(fleet, effort=(fleet.effort * multiples).view(Draws))
            for name, fleet in self.fleets.items()
        }
        first = min(self.year, 7000)
        model = Model.read(
            self.parts | {"years": (first, first + MOST_YEARS), "areas": self.areas, "fleets": fleets}
        )
        engine = Engine(model.years, batch=Batch(range(len(multiples))), detail="events")
        fishery = ActiveFishery(engine, model)
        settling = Settling(fishery, self.name, self.stock.plus_group, multiples > 0)
        settling.watch()
        fishery.run()
        return _last_years(engine.recorder.finish(), engine.year, multiples, settling.swinging)


def _last_years(log: Log, year: int, multiples: Array, swinging: Array) -> SteadyState:
    rows = pl.DataFrame(
        {"multiple": multiples, "swinging": np.broadcast_to(swinging, len(multiples))}
    ).with_row_index("replicate")
    rows = rows.cast({"replicate": pl.Int64, "multiple": pl.Float64})

    def means(kind: type[Event], keys: list[str], *columns: str) -> pl.DataFrame:
        events = log.of(kind).join(rows, on="replicate", maintain_order="left")
        age = year - (pl.col("year") if "year" in events.columns else pl.col("time").floor())
        last = events.filter(age.is_between(0, pl.col("swinging") * (YEARS_OF_A_MEAN - 1)))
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
    """Work out the unfished spawners for each recruit, wherever recruitment rests on them.

    Growth is that at its environmental factor's reference.
    """
    resolved = {}
    for name, stock in scenario.stocks.items():
        if isinstance(stock, Stock) and rests_on_steepness(stock):
            unfished = (
                evolve(SteadyFishery.of(scenario, name, fished=False), growth_factor=1.0)
                .at(
                    np.zeros(
                        replicates_in(revised(stock, recruitment=ConstantRecruitment(mean=1), numbers=0))
                    )
                )
                .totals
            )
            spawners = unfished[stock.recruitment.driver or "ssb"].to_numpy()
            per_recruit = spawners.view(Draws) if len(spawners) > 1 else spawners.item()
            resolved[name] = revised(stock, recruitment=revised(stock.recruitment, per_recruit=per_recruit))
    return revised(scenario, stocks={**scenario.stocks, **resolved}) if resolved else scenario


def _steady_fleets(scenario: Model, stock: str) -> tuple[dict[str, Fleet], list[str]]:
    """The fleets on a stock with steady efforts, and the names of those whose shares are held at a mean."""
    catching = {name: fleet for name, fleet in scenario.fleets.items() if stock in fleet.catches}
    spent, fleets, held = cache(lambda: _unmanaged_years(scenario).filter(stock=stock)), {}, []
    for name, fleet in catching.items():
        alone = revised(fleet, catches={stock: fleet.catches[stock]}, stops_at="first")
        table = in_first_year(to_table(alone), scenario.years[0], (*scenario.areas, stock))
        most, rule = table.pop("max_effort", np.inf), fleet.allocation
        if not isinstance(fleet.effort, EffortRule):
            table["effort"] = min(table["effort"], most)
        elif len(catching) > 1 or (len(scenario.areas) > 1 and not _has_an_equilibrium(fleet)):
            table["effort"] = spent().filter(entity=name)["effort"].sum() / spent()["year"].n_unique()
        else:
            table["effort"] = 1.0
        if len(scenario.areas) == 1:
            table["allocation"] = FixedShares()
        elif _has_an_equilibrium(fleet):
            table["allocation"] = (
                table.get("allocation", FixedShares())
                if isinstance(rule, FixedShares)
                else revised(rule, min_difference=0)
            )
            if isinstance(rule, EqualCpue) and not rule.loyalty:
                table["recall"] = (
                    "last-year"  # It looks only ahead, so this changes nothing but lets it be calmed.
                )
        else:
            by_area = (
                spent().filter(entity=name).group_by("area", maintain_order=True).agg(pl.col("effort").sum())
            )
            shares = {
                area: effort / by_area["effort"].sum() for area, effort in by_area.iter_rows() if effort > 0
            }
            table["allocation"] = FixedShares(shares=shares or None)
            held.append(name)
        fleets[name] = Fleet.read(table)
    if fleets and not any(fleet.effort for fleet in fleets.values()):
        fleets = {name: revised(fleet, effort=1.0) for name, fleet in fleets.items()}
    return fleets, held


def _has_an_equilibrium(fleet: Fleet) -> bool:
    """Whether its shares can settle, and do so whatever the number of recruits."""
    rule = fleet.allocation
    if isinstance(rule, FixedShares):
        return True
    return (
        isinstance(rule, EqualCpue | Gravity | Logit) and len(fleet.catches) == 1 and rule.measure != "profit"
    )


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
