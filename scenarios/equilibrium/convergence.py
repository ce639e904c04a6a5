"""Ends a run with constant recruitment once its years repeat, and speeds the way there.

`SteadyFishery.run_to_equilibrium` attaches a `ConvergenceMonitor` to its simulation. In that run each
replicate stands for one multiple of the fleets' effort.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from attrs import define, field

from limanda.entities.behaviour.allocation import FixedShares
from limanda.entities.fleet import Fleet
from limanda.entities.parameters.keys import join_key
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.overrides import ParameterChange
from limanda.sim import InputError
from limanda.sim.batch import ByReplicateAreaCell, Mask, as_array, safe_divide
from limanda.sim.clock import evenly_spaced_dates
from limanda.sim.order import Phase

MAX_YEARS_TO_CONVERGE = 1500
"""The length of the run. A stock that has not settled by then is an error."""
_MAX_EXTRAPOLATION_YEARS = 100
"""The plus group is extrapolated until this year. Later jumps would only keep the fleets from settling."""
_DAMPING_FROM_YEAR = {30: 0.6, 100: 0.85, 200: 0.95}
"""From each of these years on, the part of one year that is carried into the next.

A fleet that follows the fish may swing between areas for ever. Damping calms it without moving the
equilibrium.
"""
_MAX_OSCILLATION_YEARS = 300
"""From this year on, the run no longer waits for fleets that still swing between areas."""


@define(eq=False)
class ConvergenceMonitor:
    """Compares a stock's numbers on each 1 January with the last, and ends the run when they agree.

    It also shortens the run in two ways. A plus group fills geometrically, so the monitor sends it straight
    to its limit. And where fleets move between areas, the monitor damps their swings.
    """

    simulation: Simulation
    stock_name: str
    has_plus_group: bool
    is_fished: Mask
    """For each replicate, whether there is any effort."""
    is_oscillating: Mask = field(init=False)
    """For each replicate, whether the stock still changed in the last year, as fleets moved between areas."""

    def start(self) -> None:
        """Put the yearly check on the engine's calendar."""
        check_next_year = partial(next, self._check_each_year(), None)
        self.simulation.engine.call_yearly(evenly_spaced_dates(1), Phase.SCRIPTS, check_next_year)

    def _check_each_year(self) -> Iterator[None]:
        """Check the stock once for each call of `next`, which the engine makes on every 1 January.

        Year 0 is when the first recruits have had time to pass through all the ages.
        """
        simulation = self.simulation
        stock = simulation.stocks[self.stock_name]
        mobile_fleets = {
            name: fleet
            for name, fleet in simulation.model.fleets.items()
            if not isinstance(fleet.allocation, FixedShares)
        }
        stock_damping = 0.0
        states: list[ByReplicateAreaCell] = []  # The numbers in up to three years in a row.
        first_year = -len(stock.ages)
        for year in range(first_year, first_year + MAX_YEARS_TO_CONVERGE):
            if year > first_year:
                yield
            if stock_damping and states:
                stock.state = stock_damping * states[-1] + (1 - stock_damping) * stock.state
            states = [*states[-2:], stock.state]

            if year in _DAMPING_FROM_YEAR:
                for name, fleet in mobile_fleets.items():
                    if _has_year_long_recall(fleet):
                        key = join_key("fleets", name, "allocation", "loyalty")
                        simulation.overrides.add(ParameterChange(key, _DAMPING_FROM_YEAR[year]))
                    else:
                        stock_damping = _DAMPING_FROM_YEAR[year]
            if year < 2 or len(states) < 3:
                continue

            change = states[2] - states[1]
            earlier_change = states[1] - states[0]
            # The tolerance widens with time, because a fleet with several decisions in a year can drift for
            # centuries among splits of its effort that pay alike.
            tolerance = min(1e-10 * 10 ** (year / 60), 1e-5)
            self.is_oscillating = (np.abs(change) > tolerance * states[2] + 1e-13).any((1, 2))
            must_go_on = self.is_oscillating
            if mobile_fleets and year >= _MAX_OSCILLATION_YEARS:
                must_go_on = must_go_on & ~self.is_fished
            if not must_go_on.any():
                simulation.engine.finish_now()
                return

            if self.has_plus_group and year % 4 == 0 and year < _MAX_EXTRAPOLATION_YEARS:
                stock.state = _extrapolate_plus_group(stock.state, change, earlier_change, stock.size_classes)
                states = []
        raise InputError(
            f"{self.stock_name} did not settle in {MAX_YEARS_TO_CONVERGE} years of constant recruitment. "
            "Is natural mortality 0 in its plus group?"
        )


def _extrapolate_plus_group(
    numbers: ByReplicateAreaCell,
    change: ByReplicateAreaCell,
    earlier_change: ByReplicateAreaCell,
    size_classes: int,
) -> ByReplicateAreaCell:
    """Give the numbers with the plus group at the limit of its geometric series.

    `change` and `earlier_change` are the last two yearly changes. If each change is r times the one before,
    those still to come add up to change x r / (1 - r). The plus group is the last `size_classes` cells.
    """
    ratio = safe_divide(change * earlier_change, earlier_change**2)
    cell_count = change.shape[2]
    is_plus_group = np.arange(cell_count) >= cell_count - size_classes
    ratio = np.where(is_plus_group & (ratio > 0) & (ratio < 0.999), ratio, 0)
    return as_array(np.maximum(numbers + change * ratio / (1 - ratio), 0))


def _has_year_long_recall(fleet: Fleet) -> bool:
    """Say whether the period that a fleet recalls is one year before the present one.

    Only then can `loyalty` damp the fleet without altering the course of a steady year.
    """
    return fleet.decisions_per_year == 1 or fleet.recall == "last-year"
