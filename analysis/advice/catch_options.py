"""The table of catch options that an advice sheet has."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from limanda.entities import Stock
from limanda.entities.fishing.gear import counted_amount
from limanda.entities.forecasting.solver import VESSEL_NOISE, Outcome, amount_for
from limanda.entities.forecasting.trial_run import lift_regulations, spawners_from
from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.fishing_year import fishing_year
from limanda.entities.parameters.keys import join_key
from limanda.entities.parameters.numbers import NonNegative, NumberInRange
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.simulation import Simulation
from limanda.scenarios import Scenario
from limanda.scenarios.equilibrium.steady_state import resolve_stock_name
from limanda.scenarios.running.job import Job
from limanda.sim import InputError
from limanda.sim.batch import Array, sum_over_areas
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.errors import require_type
from limanda.sim.order import Phase

_MULTIPLES = (0.0, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0)
_AMPLE = 1e4
"""Times the fleets' effort."""


@settings
class _Asked(Settings):
    f: Sequence[NonNegative] = ()
    catch: Sequence[NonNegative] = ()


class _Year(NamedTuple):
    fbar: Array
    catch: Array
    landings: Array
    ssb_next: Array
    discards: Array
    ssb: Array


def catch_options(
    scenario: Scenario,
    *,
    f: Sequence[float] = (),
    catch: Sequence[float] = (),
    year: int | None = None,
    stock: str | None = None,
) -> pl.DataFrame:
    """A row for each Fbar and each catch in a year, which is by default the scenario's second.

    Until then the scenario runs as it is, but without chance. From then on, the effort of all the fleets
    that catch the stock is scaled alike, free of quotas and caps. Without `f` and `catch`, the options are
    multiples of the year before's Fbar.
    """
    require_type(scenario, Scenario)
    asked, stock, year = (
        _Asked(f=f, catch=catch),
        resolve_stock_name(scenario.stocks, stock),
        year_of_advice(scenario, year),
    )
    if not any(stock in fleet.catches for fleet in scenario.fleets.values()):
        raise InputError(f"no fleet catches {stock}, so it has no catch options")
    outlook = _Outlook(_without_chance(scenario, year), stock, year)
    options = [(f"F = {each:g}", "fbar", each) for each in asked.f]
    options += [(f"catch = {each:.10g}", "catch", each) for each in asked.catch]
    if not options:
        usual, fbar = f"F({max(year - 1, scenario.years[0])})", outlook.usual_fbar
        if not fbar:
            raise InputError(f"{usual} is 0, so it has no multiples; give some values of f or catch")
        names = {0.0: "F = 0", 1.0: f"F = {usual}"}
        options = [(names.get(each, f"F = {each:g} x {usual}"), "fbar", each * fbar) for each in _MULTIPLES]
    rows = [{"basis": basis, **outlook.at(what, aim)} for basis, what, aim in options]
    return pl.DataFrame(
        rows, {name: pl.String if name in ("basis", "note") else pl.Float64 for name in rows[0]}
    )


def year_of_advice(scenario: Scenario, year: int | None) -> int:
    first, last = scenario.years
    with errors_under_key("year"):
        return (
            min(first + 1, last) if year is None else int(NumberInRange(first, last, is_integer=True)(year))
        )


def _without_chance(scenario: Scenario, year: int) -> Scenario:
    changes: dict[str, object] = {"uncertain": ()}
    for name, stock in scenario.stocks.items():
        if isinstance(stock, Stock):
            changes[join_key("stocks", name, "recruitment")] = stock.recruitment.without_deviations(year)
    changes |= {join_key("surveys", name, "sigma"): 0.0 for name in scenario.surveys}
    changes |= {join_key("managers", name, "implementation_sigma"): 0.0 for name in scenario.managers}
    return scenario.with_settings(changes)


class _Outlook:
    """From the first day of the year."""

    def __init__(self, scenario: Scenario, stock: str, year: int) -> None:
        self.stock, self.start, self.end = stock, year * TICKS_PER_YEAR, (year + 1) * TICKS_PER_YEAR
        self.eve: Simulation = (
            Job.from_options(scenario, detail="yearly").prepare().build_simulation(range(1))
        )
        self.last_catch, fbar = np.zeros(1), None
        if year > scenario.years[0]:
            fbar, self.last_catch, *_ = self._fished_until(self.eve, self.start)
        self.eve.run_until(self.start, Phase.SCRIPTS)
        self.eve.engine.end += 2 * TICKS_PER_YEAR  # For the spawning after the last year.
        own_fbar, *_ = self._fished_until(as_it_is := self.eve.copy(), self.end)
        self.usual_fbar: float = (own_fbar if fbar is None else fbar).item()
        self.efforts = _efforts_on(stock, as_it_is)

    def at(self, what: str, aim: float) -> dict[str, object]:
        """The row of the option that gives some "fbar" or "catch"."""
        # The search takes its first step as for an F, which a part of the biomass is like.
        scale = 1.0 if what == "fbar" else self.eve.stocks[self.stock].biomass.item() + 1e-9

        def trial(multiple: Array, _: Array) -> Outcome:
            year = self._year_at(multiple)
            return Outcome(getattr(year, what) / scale, np.full(1, np.inf), np.stack(year, axis=1))

        one, noise = np.ones(1), VESSEL_NOISE * bool(self.eve.vessel_scheduler.vessels_by_fleet)
        found = amount_for(trial, aim / scale * one, one, _AMPLE * one, one > 0, noise=noise)
        year = _Year(*found.last.notes.T)
        notes = {
            "out of reach; this is the most": found.too_low,
            "out of reach; this is the least": found.too_high,
            "it jumps past here": found.jumps,
        }
        return {name: each.item() for name, each in year._asdict().items()} | {
            "ssb_change": _percent(year.ssb_next, year.ssb),
            "catch_change": _percent(year.catch, self.last_catch),
            "note": next((note for note, holds in notes.items() if holds.item()), None),
        }

    def _year_at(self, multiple: Array) -> _Year:
        simulation = self.eve.copy()
        efforts = {name: each * multiple for name, each in self.efforts.items()}
        lift_regulations(simulation, efforts, fishing_year(), rationed=True)
        ssb = spawners_from(simulation, self.stock, self.start)
        fbar, catch, landings, discards = self._fished_until(simulation, self.end)
        return _Year(fbar, catch, landings, spawners_from(simulation, self.stock, self.end), discards, ssb)

    def _fished_until(self, simulation: Simulation, end: int) -> tuple[Array, ...]:
        """Run to the end of a year, and give its Fbar, catch, landings and discards."""
        simulation.run_until(end, Phase.ARRIVAL)
        stock, fleets = simulation.stocks[self.stock], simulation.fleets.select(None, self.stock)
        taken = simulation.dynamics.history.yields_since(fleets, self.stock, end - TICKS_PER_YEAR)
        tonnes = (sum_over_areas(counted_amount(taken, each)) for each in ("catch", "landings", "discards"))
        return stock.fbar(stock.fishing_mortality), *tonnes


def _efforts_on(stock: str, simulation: Simulation) -> dict[str, Array]:
    """What the fleets have spent in the year. If that is nothing, it is what they would have, or alike."""
    spent = {each.name: sum_over_areas(each.totals.effort) for each in simulation.fleets.select(None, stock)}
    own = {name: simulation.decision_scheduler.unmanaged_effort(name) for name in spent}
    choices = spent, own, dict.fromkeys(spent, np.ones(1))
    return next(each for each in choices if any(map(np.any, each.values())))


def _percent(new: Array, old: Array) -> float | None:
    return 100 * (new.item() / old.item() - 1) if old.item() > 0 else None
