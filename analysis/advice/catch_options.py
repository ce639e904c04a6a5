"""The table of catch options in an advice sheet: what each F or catch in one year would do to the stock.

`catch_options` removes all chance from a scenario. `_CatchOptionForecast` then runs the scenario up to the
year of advice, and for each option finds the multiple of the fleets' effort that gives its Fbar or catch.
Fbar is the mean fishing mortality (F) over the stock's reference ages, and SSB is spawning stock biomass.
"""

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
from limanda.entities.parameters.keys import join_key, with_values_at_keys
from limanda.entities.parameters.numbers import NonNegative, NumberInRange
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.simulation import Simulation
from limanda.scenarios import Scenario
from limanda.scenarios.equilibrium.steady_state import resolve_stock_name
from limanda.scenarios.running.job import Job
from limanda.sim import InputError
from limanda.sim.batch import ALL_REPLICATES, ByReplicate, Mask, sum_over_areas
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.errors import require_type
from limanda.sim.order import Phase

_MULTIPLES = (0.0, 0.5, 0.75, 1.0, 1.25, 1.5, 2.0)
"""The default options, as multiples of the Fbar in the year before the year of advice."""
_MAX_MULTIPLE = 1e4
"""The largest multiple of the fleets' effort that is tried before an option counts as out of reach."""


@settings
class _Asked(Settings):
    """The values of Fbar and of catch that the user asked for, checked as any settings are."""

    f: Sequence[NonNegative] = ()
    catch: Sequence[NonNegative] = ()


class _AdviceYear(NamedTuple):
    """The outcome of one option in the year of advice.

    The fields are columns of the table, in order. There is one replicate, so each array has one value.
    Weights are in the stock's unit.
    """

    fbar: ByReplicate
    catch: ByReplicate
    landings: ByReplicate
    ssb_next: ByReplicate
    """The SSB in the year after the year of advice."""
    discards: ByReplicate
    ssb: ByReplicate
    """The SSB in the year of advice."""


def catch_options(
    scenario: Scenario,
    *,
    f: Sequence[float] = (),
    catch: Sequence[float] = (),
    year: int | None = None,
    stock: str | None = None,
) -> pl.DataFrame:
    """Forecast what each of several fishing mortalities or catches in one year would do to a stock.

    Until that year the scenario runs as it is, but without chance, and with any uncertain parameters at the
    medians of their draws. From then on, the effort of all the fleets that catch the stock is scaled alike,
    free of quotas and caps. Without `f` and `catch`, the options are multiples of the Fbar in the year
    before, from 0 to 2.

    Parameters
    ----------
    scenario
        The fishery to forecast.
    f
        Options given as Fbar, the mean fishing mortality over the reference ages, per year.
    catch
        Options given as landings plus discards, in the stock's unit (usually tonnes).
    year
        The calendar year of advice. The default is the scenario's second year.
    stock
        The name of the stock, which is needed only if there are several.

    Returns
    -------
    table
        A row for each option, which `basis` names. The columns `fbar`, `catch`, `landings`, `discards` and
        `ssb` are for the year of advice, and `ssb_next` is for the year after. `ssb_change` is the percentage
        change from `ssb` to `ssb_next`, and `catch_change` that from the catch of the year before. A `note`
        marks an option that cannot be reached.
    """
    require_type(scenario, Scenario)
    asked = _Asked(f=f, catch=catch)
    stock = resolve_stock_name(scenario.stocks, stock)
    year = year_of_advice(scenario, year)
    if not any(stock in fleet.catches for fleet in scenario.fleets.values()):
        raise InputError(f"no fleet catches {stock}, so it has no catch options")
    forecast = _CatchOptionForecast(_without_chance(scenario, year), stock, year)

    options: list[tuple[str, Literal["fbar", "catch"], float]]
    options = [(f"F = {fbar:g}", "fbar", fbar) for fbar in asked.f]
    options += [(f"catch = {weight:.10g}", "catch", weight) for weight in asked.catch]
    if not options:
        usual_label = f"F({max(year - 1, scenario.years[0])})"
        if not forecast.usual_fbar:
            raise InputError(f"{usual_label} is 0, so it has no multiples; give some values of f or catch")
        special_bases = {0.0: "F = 0", 1.0: f"F = {usual_label}"}
        for multiple in _MULTIPLES:
            basis = special_bases.get(multiple, f"F = {multiple:g} x {usual_label}")
            options.append((basis, "fbar", multiple * forecast.usual_fbar))

    rows = [{"basis": basis, **forecast.row(measure, target)} for basis, measure, target in options]
    schema = {name: pl.String if name in ("basis", "note") else pl.Float64 for name in rows[0]}
    return pl.DataFrame(rows, schema)


def year_of_advice(scenario: Scenario, year: int | None) -> int:
    """Check that a year is in the scenario. The default is its second year, or its only one."""
    first, last = scenario.years
    if year is None:
        return min(first + 1, last)
    with errors_under_key("year"):
        return int(NumberInRange(first, last, is_integer=True)(year))


def _without_chance(scenario: Scenario, year: int) -> Scenario:
    """Put uncertain parameters at their medians, and remove recruitment, survey and implementation errors."""
    scenario = scenario._at_median_draws()
    changes: dict[str, object] = {}
    for name, stock in scenario.stocks.items():
        if isinstance(stock, Stock):
            changes[join_key("stocks", name, "recruitment")] = stock.recruitment.without_deviations(year)
    changes |= {join_key("surveys", name, "sigma"): 0.0 for name in scenario.surveys}
    changes |= {join_key("managers", name, "implementation_sigma"): 0.0 for name in scenario.managers}
    return with_values_at_keys(scenario, changes)


class _CatchOptionForecast:
    """Forecasts the year of advice under multiples of the fleets' effort, to find each catch option.

    Attributes
    ----------
    start, end
        The ticks at which the year of advice begins and ends.
    start_state
        The simulation, paused at `start`. Each forecast runs a copy of it.
    usual_fbar
        The Fbar of the year before or, if there is no such year, of the year of advice left unchanged.
    last_catch
        The catch of the year before, or 0 if there is no such year.
    efforts
        The yearly effort of each fleet at a multiple of 1.
    """

    def __init__(self, scenario: Scenario, stock: str, year: int) -> None:
        self.stock = stock
        self.start = year * TICKS_PER_YEAR
        self.end = (year + 1) * TICKS_PER_YEAR
        self.start_state = Job.from_options(scenario, detail="yearly").prepare().build_simulation(range(1))
        last_year = self._run_year(self.start_state, self.start) if year > scenario.years[0] else None
        self.start_state.run_until(self.start, Phase.SCRIPTS)
        self.start_state.engine.end += 2 * TICKS_PER_YEAR  # This allows for the spawning after the last year.

        unchanged = self.start_state.copy()
        this_year = self._run_year(unchanged, self.end)
        self.usual_fbar: float = (last_year or this_year).fbar.item()
        self.last_catch = last_year.catch if last_year else np.zeros(1)
        self.efforts = _efforts_to_scale(stock, unchanged)

    def row(self, measure: Literal["fbar", "catch"], target: float) -> dict[str, object]:
        """Solve for the effort that gives a target Fbar or catch, and return that option's row."""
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
        outcome = solved.result
        notes = {
            "out of reach; this is the most": solved.falls_short,
            "out of reach; this is the least": solved.overshoots,
            "it jumps past here": solved.jumps,
        }
        return {name: values.item() for name, values in outcome._asdict().items()} | {
            "ssb_change": _percent_change(outcome.ssb_next, outcome.ssb),
            "catch_change": _percent_change(outcome.catch, self.last_catch),
            "note": next((note for note, applies in notes.items() if applies.item()), None),
        }

    def _try_multiple(self, multiple: ByReplicate, _: Mask) -> _AdviceYear:
        """Forecast with a multiple of the fleets' effort, up to the spawning of the following year."""
        simulation = self.start_state.copy()
        efforts = {name: effort * multiple for name, effort in self.efforts.items()}
        lift_regulations(simulation, efforts, fishing_year(), caps_vessels=True)
        ssb = run_to_next_spawning(simulation, self.stock, self.start)
        outcome = self._run_year(simulation, self.end)
        ssb_next = run_to_next_spawning(simulation, self.stock, self.end)
        return outcome._replace(ssb=ssb, ssb_next=ssb_next)

    def _run_year(self, simulation: Simulation, end: int) -> _AdviceYear:
        """Run to the tick at which a year ends, and give that year's F and catch. The SSB is left as NaN."""
        simulation.run_until(end, Phase.ARRIVAL)
        stock = simulation.stocks[self.stock]
        fleets = simulation.fleets.select(None, self.stock)
        yields = simulation.dynamics.history.yields_since(fleets, self.stock, end - TICKS_PER_YEAR)
        return _AdviceYear(
            fbar=stock.fbar(stock.fishing_mortality),
            catch=sum_over_areas(counted_amount(yields, "catch")),
            landings=sum_over_areas(counted_amount(yields, "landings")),
            ssb_next=np.full(1, np.nan),
            discards=sum_over_areas(counted_amount(yields, "discards")),
            ssb=np.full(1, np.nan),
        )


def _efforts_to_scale(stock: str, simulation: Simulation) -> dict[str, ByReplicate]:
    """Find the efforts that the options multiply: what each fleet that catches a stock has spent in the year.

    If no fleet has spent any, the efforts are what the fleets would have spent if unmanaged. If those are
    all 0 too, each effort is 1.
    """
    spent = {
        fleet.name: sum_over_areas(fleet.totals.effort) for fleet in simulation.fleets.select(None, stock)
    }
    unmanaged = {name: simulation.decision_scheduler.unmanaged_effort(name) for name in spent}
    for efforts in (spent, unmanaged):
        if any(effort.any() for effort in efforts.values()):
            return efforts
    return dict.fromkeys(spent, np.ones(1))


def _percent_change(new: ByReplicate, old: ByReplicate) -> float | None:
    return 100 * (new.item() / old.item() - 1) if old.item() > 0 else None
