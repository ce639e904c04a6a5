"""The table of catch options that an advice sheet has."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from limanda.entities import Stock
from limanda.entities.fishing.gear import counted_amount
from limanda.entities.forecasting.solver import VESSEL_NOISE, solve_for
from limanda.entities.forecasting.trial_run import lift_regulations, run_to_next_spawning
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
from limanda.sim.batch import ALL_REPLICATES, Array, Mask, sum_over_areas
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.errors import require_type
from limanda.sim.order import Phase

_MULTIPLES = (0.0, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0)
_MAX_MULTIPLE = 1e4
"""Times the fleets' effort."""


@settings
class _Asked(Settings):
    f: Sequence[NonNegative] = ()
    catch: Sequence[NonNegative] = ()


class _AdviceYear(NamedTuple):
    """What an option brings about in the year of advice. The fields are the table's columns, in order."""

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
    forecast = _CatchOptionForecast(_without_chance(scenario, year), stock, year)
    options: list[tuple[str, Literal["fbar", "catch"], float]]
    options = [(f"F = {each:g}", "fbar", each) for each in asked.f]
    options += [(f"catch = {each:.10g}", "catch", each) for each in asked.catch]
    if not options:
        usual, fbar = f"F({max(year - 1, scenario.years[0])})", forecast.usual_fbar
        if not fbar:
            raise InputError(f"{usual} is 0, so it has no multiples; give some values of f or catch")
        names = {0.0: "F = 0", 1.0: f"F = {usual}"}
        options = [(names.get(each, f"F = {each:g} x {usual}"), "fbar", each * fbar) for each in _MULTIPLES]
    rows = [{"basis": basis, **forecast.row(what, aim)} for basis, what, aim in options]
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


class _CatchOptionForecast:
    """Forecasts the year of advice under multiples of the fleets' effort, to find each catch option."""

    def __init__(self, scenario: Scenario, stock: str, year: int) -> None:
        self.stock = stock
        self.start, self.end = year * TICKS_PER_YEAR, (year + 1) * TICKS_PER_YEAR
        self.start_state = Job.from_options(scenario, detail="yearly").prepare().build_simulation(range(1))
        last_year = self._run_year(self.start_state, self.start) if year > scenario.years[0] else None
        self.start_state.run_until(self.start, Phase.SCRIPTS)
        self.start_state.engine.end += 2 * TICKS_PER_YEAR  # For the spawning after the last year.

        unchanged = self.start_state.copy()
        this_year = self._run_year(unchanged, self.end)
        self.usual_fbar: float = (last_year or this_year).fbar.item()
        self.last_catch = last_year.catch if last_year else np.zeros(1)
        self.efforts = _efforts_to_scale(stock, unchanged)

    def row(self, measure: Literal["fbar", "catch"], target: float) -> dict[str, object]:
        """The table's row for the option that gives an Fbar or a catch."""
        biomass = self.start_state.stocks[self.stock].biomass.item()
        has_vessels = bool(self.start_state.vessel_scheduler.vessels_by_fleet)
        solved = solve_for(
            attrgetter(measure),
            np.full(1, target),
            self._try_multiple,
            guess=np.ones(1),
            largest=np.full(1, _MAX_MULTIPLE),
            mask=ALL_REPLICATES,
            scale=1.0 if measure == "fbar" else biomass + 1e-9,
            noise=VESSEL_NOISE if has_vessels else 0.0,
        )
        year = solved.result
        notes = {
            "out of reach; this is the most": solved.falls_short,
            "out of reach; this is the least": solved.overshoots,
            "it jumps past here": solved.jumps,
        }
        return {name: values.item() for name, values in year._asdict().items()} | {
            "ssb_change": _percent(year.ssb_next, year.ssb),
            "catch_change": _percent(year.catch, self.last_catch),
            "note": next((note for note, applies in notes.items() if applies.item()), None),
        }

    def _try_multiple(self, multiple: Array, _: Mask) -> _AdviceYear:
        simulation = self.start_state.copy()
        efforts = {name: effort * multiple for name, effort in self.efforts.items()}
        lift_regulations(simulation, efforts, fishing_year(), caps_vessels=True)
        ssb = run_to_next_spawning(simulation, self.stock, self.start)
        year = self._run_year(simulation, self.end)
        return year._replace(ssb=ssb, ssb_next=run_to_next_spawning(simulation, self.stock, self.end))

    def _run_year(self, simulation: Simulation, end: int) -> _AdviceYear:
        """Run to the end of a year, and give its fishing. The SSB is left as NaN."""
        simulation.run_until(end, Phase.ARRIVAL)
        stock, fleets = simulation.stocks[self.stock], simulation.fleets.select(None, self.stock)
        yields = simulation.dynamics.history.yields_since(fleets, self.stock, end - TICKS_PER_YEAR)
        return _AdviceYear(
            fbar=stock.fbar(stock.fishing_mortality),
            catch=sum_over_areas(counted_amount(yields, "catch")),
            landings=sum_over_areas(counted_amount(yields, "landings")),
            ssb_next=np.full(1, np.nan),
            discards=sum_over_areas(counted_amount(yields, "discards")),
            ssb=np.full(1, np.nan),
        )


def _efforts_to_scale(stock: str, simulation: Simulation) -> dict[str, Array]:
    """The efforts that the options multiply: what the fleets that catch a stock have spent in the year.

    If they have spent nothing, it is what they would have spent if unmanaged, or else 1 for each.
    """
    spent = {
        fleet.name: sum_over_areas(fleet.totals.effort) for fleet in simulation.fleets.select(None, stock)
    }
    unmanaged = {name: simulation.decision_scheduler.unmanaged_effort(name) for name in spent}
    for efforts in (spent, unmanaged):
        if any(effort.any() for effort in efforts.values()):
            return efforts
    return dict.fromkeys(spent, np.ones(1))


def _percent(new: Array, old: Array) -> float | None:
    return 100 * (new.item() / old.item() - 1) if old.item() > 0 else None
