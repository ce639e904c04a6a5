"""Watches a fishery with constant recruitment until its years repeat, and hurries it there."""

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
from limanda.sim.batch import Array, safe_divide
from limanda.sim.clock import evenly_spaced_dates
from limanda.sim.order import Phase

MAX_YEARS_TO_CONVERGE = 1500
_MAX_EXTRAPOLATION_YEARS = 100  # After that, leaps would only keep a fleet that reacts to them from settling.
# A fleet that follows the fish may swing between areas for ever. From these years on, this part of each year
# is carried into the next, which calms it without moving the equilibrium.
_DAMPING_FROM_YEAR = {30: 0.6, 100: 0.85, 200: 0.95}
_MAX_OSCILLATION_YEARS = 300


@define(eq=False)
class ConvergenceMonitor:
    """A plus group fills geometrically, so it is sent to its limit."""

    simulation: Simulation
    stock_name: str
    has_plus_group: bool
    is_fished: Array
    """For each replicate, whether there is any effort."""
    is_oscillating: Array = field(init=False)
    """For each replicate, whether the fleets were still moving from area to area when the watch ended."""

    def start(self) -> None:
        self.simulation.engine.call_yearly(
            evenly_spaced_dates(1), Phase.SCRIPTS, partial(next, self._check_each_year(), None)
        )

    def _check_each_year(self) -> Iterator[None]:
        """It takes a step on each 1 January."""
        fishery = self.simulation
        engine, stock, inertia = fishery.engine, fishery.stocks[self.stock_name], 0.0
        fleets = fishery.model.fleets.items()
        roving = {key: each for key, each in fleets if not isinstance(each.allocation, FixedShares)}
        states: list[Array] = []
        for year in range(-len(stock.ages), MAX_YEARS_TO_CONVERGE - len(stock.ages)):
            if year > -len(stock.ages):
                yield
            if inertia and states:
                stock.state = inertia * states[-1] + (1 - inertia) * stock.state
            states = [*states[-2:], stock.state]
            for key, fleet in roving.items() if year in _DAMPING_FROM_YEAR else ():
                if _has_year_long_recall(fleet):
                    fishery.overrides.add(
                        ParameterChange(
                            join_key("fleets", key, "allocation", "loyalty"), _DAMPING_FROM_YEAR[year]
                        )
                    )
                else:
                    inertia = _DAMPING_FROM_YEAR[year]
            if year < 2 or len(states) < 3:
                continue
            step, earlier_step = states[2] - states[1], states[1] - states[0]
            # A fleet with several decisions in a year can drift for centuries among splits that pay alike.
            tolerance = min(1e-10 * 10 ** (year / 60), 1e-5)
            self.is_oscillating = (np.abs(step) > tolerance * states[2] + 1e-13).any((1, 2))
            excused = self.is_fished & (bool(roving) and year >= _MAX_OSCILLATION_YEARS)
            if not (self.is_oscillating & ~excused).any():
                engine.finish_now()
                return
            if self.has_plus_group and year % 4 == 0 and year < _MAX_EXTRAPOLATION_YEARS:
                pace = safe_divide(step * earlier_step, earlier_step**2)
                oldest = np.arange(step.shape[2]) >= step.shape[2] - stock.size_classes
                pace = np.where(oldest & (pace > 0) & (pace < 0.999), pace, 0)
                stock.state, states = np.maximum(stock.state + step * pace / (1 - pace), 0), []
        raise InputError(
            f"{self.stock_name} did not settle in {MAX_YEARS_TO_CONVERGE} years of constant recruitment. "
            "Is natural mortality 0 in its plus group?"
        )


def _has_year_long_recall(fleet: Fleet) -> bool:
    """Only then does loyalty leave the course of a steady year as it is."""
    return fleet.decisions_per_year == 1 or fleet.recall == "last-year"
