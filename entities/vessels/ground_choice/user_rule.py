"""Calls a user's function for the choice of ground, once for each vessel, and checks its answers.

`GroundChooser` makes a `UserChoiceRule` if the fleet's rule is a `ChoiceFunction`. The function is given a
`VesselView`, which fetches each fact from the `UserChoiceRule`. A *position* is a vessel's place among those
that are choosing. See `limanda.entities.vessels.state` for vessel indices and times.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from numbers import Integral
from typing import Any, get_args

import numpy as np
from attrs import define, field

from limanda.entities.fishing.gear import counted_amount
from limanda.entities.parameters.errors import short_repr
from limanda.entities.parameters.names import Areas
from limanda.entities.parameters.rule_answers import check_answer, weights_in_area_order, wrong_answer_error
from limanda.entities.vessels.fleet_vessels import FleetVessels
from limanda.entities.vessels.ground_choice.choice_set import NO_INDEX, ChoiceSet
from limanda.entities.vessels.ground_choice.expected_profit import ExpectedProfit
from limanda.entities.vessels.ground_choice.rules import ChoiceFunction
from limanda.entities.vessels.ground_choice.view import AreaFact, VesselFact, VesselView
from limanda.entities.vessels.state import TripStage
from limanda.sim.batch import Array, as_array
from limanda.sim.clock import days_after
from limanda.sim.errors import InputError, unknown_name_message
from limanda.sim.random import DrawContext
from limanda.sim.user_code.runner import RuleAnswers, UserCodeRunner
from limanda.sim.user_code.views import BatchView, frozen_if_kept

_VESSELS_PER_DRAW = 32
"""When a user's function asks for random numbers, they are drawn for a block of this many vessels."""


@define(eq=False, slots=False)
class UserChoiceRule:
    """Asks a user's function where each of some vessels is to fish, and supplies the facts that it reads.

    This is the `VesselViewSource` behind the vessels' views. A fact is worked out for all the vessels at once
    when the first of them asks for it, so a fact that the function never reads costs nothing.
    """

    fleet_vessels: FleetVessels
    vessel_indices: Array
    """The vessels that are choosing, in rising order."""
    choice_set: ChoiceSet
    expected_profit: ExpectedProfit
    now: Array
    """The present time for each of the vessels."""
    _value_cache: dict[VesselFact | AreaFact, Any] = field(factory=dict, init=False)
    """The facts that have been asked for, each by position."""
    _draw_cache: dict[tuple[int, str, int], Array] = field(factory=dict, init=False)
    """Blocks of random numbers, by the block's first position, the purpose and the count."""
    _quota_left: dict[str, Array] = field(factory=dict, init=False)
    """What each vessel has left of its quota, for the stocks that have been asked about."""
    _is_frozen: bool = field(default=False, init=False)

    @property
    def fleet(self) -> str:
        return self.fleet_vessels.name

    @property
    def areas(self) -> Areas:
        return self.fleet_vessels.geography.areas

    def choose_grounds(self, rule: ChoiceFunction, user_code: UserCodeRunner) -> Array:
        """Call the function for every vessel, and return the area indices, with `NO_INDEX` for no ground."""
        # The vessels of the replicate in a row are at the positions from starts[row] up to starts[row + 1].
        replicate_count = self.fleet_vessels.state.replicate_count
        starts = np.searchsorted(self.choice_set.rows, np.arange(replicate_count + 1))

        def in_replicate(batch_view: BatchView) -> list[int]:
            row = batch_view.row or 0
            grounds = []
            for position in range(starts[row], starts[row + 1]):
                answer = rule.function(VesselView(self, position, batch_view.memory))
                grounds.append(self._parse_answer(answer, position, rule))
            return grounds

        has_vessels = np.diff(starts) > 0
        with frozen_if_kept(self):
            answers = user_code.call_rule(in_replicate, has_vessels)
        areas = np.full(len(self.vessel_indices), NO_INDEX)
        if isinstance(answers, RuleAnswers):
            for row, grounds in zip(answers.rows, answers.values, strict=True):
                areas[starts[row] : starts[row + 1]] = grounds
        else:
            areas[starts[0] : starts[1]] = answers
        return areas

    def vessel_value(self, fact: VesselFact, position: int) -> Any:
        """Return a fact about one vessel, as a plain Python value."""
        if fact not in self._value_cache:
            self._value_cache[fact] = self._compute_values(fact).tolist()
        return self._value_cache[fact][position]

    def area_values(self, fact: AreaFact, position: int) -> Array:
        """Return a new array by area of a fact as one vessel knows it, with NaN where it has no news."""
        if fact in ("open", "distances"):
            allowed, km_from_port = self._allowed_areas, self._km_from_port
            is_allowed: Array = allowed[self.vessel_value("replicate_row", position) % len(allowed)]
            port = self.vessel_value("port_index", position)
            km: Array = km_from_port[port]
            return is_allowed & (km < np.inf) if fact == "open" else km.copy()
        if fact not in self._value_cache:
            self._value_cache[fact] = self._compute_values(fact)
        values = self._nan_by_area.copy()
        values[self.choice_set.known_grounds[position]] = self._value_cache[fact][position]
        return values[:-1]

    def quota_left(self, stock: str, position: int) -> float | None:
        """Return what one vessel has left of its tightest quota on a stock, or None if it has no quota."""
        if stock not in self.fleet_vessels.stocks:
            raise wrong_answer_error(
                "quota_left", unknown_name_message("stock", stock, self.fleet_vessels.stocks)
            )
        if stock not in self._quota_left:
            self._quota_left[stock] = self.fleet_vessels.quota_left(stock, self.vessel_indices)
        left = self._quota_left[stock][position]
        return None if left == np.inf else float(left)

    def draw_context(self, position: int) -> DrawContext:
        """Return the source of one vessel's random numbers."""
        if self._is_frozen:
            raise InputError("a vessel's random numbers last for one choice; draw from the present view")
        engine = self.fleet_vessels.fleet.engine
        row = self.vessel_value("replicate_row", position)
        return DrawContext(engine.random, engine.tick, row, partial(self._uniforms, position))

    def freeze(self) -> None:
        """Work out every fact now, because the function has kept a vessel's view."""
        for fact in get_args(VesselFact.__value__):
            self.vessel_value(fact, 0)
        for fact in get_args(AreaFact.__value__):
            self.area_values(fact, 0)
        for stock in self.fleet_vessels.stocks:
            self.quota_left(stock, 0)
        self._is_frozen = True

    def _uniforms(self, position: int, purpose: str, count: int) -> Array:
        """Return `count` uniform random numbers for one vessel.

        The next vessels will mostly ask for the same purpose, so their numbers are drawn at the same time.
        """
        first = position - position % _VESSELS_PER_DRAW
        key = first, purpose, count
        if key not in self._draw_cache:
            block = np.arange(first, min(first + _VESSELS_PER_DRAW, len(self.vessel_indices)))
            self._draw_cache[key] = self.choice_set.draw_uniform(f"a rule's {purpose}", block, count)
        return as_array(self._draw_cache[key][position - first])

    @cached_property
    def _allowed_areas(self) -> Array:
        return self.fleet_vessels.fleet.access.allowed

    @cached_property
    def _km_from_port(self) -> Array:
        return self.fleet_vessels.parameters.km_from_port

    @cached_property
    def _nan_by_area(self) -> Array:
        """A NaN for each area, and a spare last entry that receives the empty slots, whose area is -1."""
        return np.full(len(self.areas) + 1, np.nan)

    def _compute_values(self, fact: VesselFact | AreaFact) -> Array:
        """Work out a fact for all the vessels. A fact about grounds is over (vessel, slot of memory)."""
        fleet_vessels, indices, choice_set = self.fleet_vessels, self.vessel_indices, self.choice_set
        parameters, memory, state = fleet_vessels.parameters, fleet_vessels.ground_memory, fleet_vessels.state
        formulas: dict[VesselFact | AreaFact, Callable[[], object]] = {
            "replicate_row": lambda: choice_set.rows,
            "vessel_number": lambda: choice_set.vessel_numbers,
            "draw_for_weights": lambda: choice_set.draw_uniform("weights", np.arange(len(indices)), 1)[:, 0],
            # A vessel in port chooses for its next trip, and a vessel at sea for its present one.
            "trip_number": lambda: state.trip_number[indices] + (state.stage[indices] == TripStage.in_port),
            "port_index": lambda: parameters.port[indices],
            "port_name": lambda: parameters.port_names[parameters.port[indices]],
            "tick": lambda: days_after(fleet_vessels.fleet.engine.start, self.now),
            "last_area": lambda: memory.last_area[indices],
            "best_area": choice_set.best_ground,
            "friends_areas": lambda: choice_set.friends_grounds,
            "catch_rates": lambda: (
                counted_amount(memory.observed_rates[indices], "catch").sum(2)
                * parameters.power[indices, None]
            ),
            "profits": lambda: self.expected_profit.profit,
            "days_ago": lambda: self.now[:, None] - memory.seen_at[indices],
        }
        return as_array(formulas[fact]())

    def _parse_answer(self, answer: object, position: int, rule: ChoiceFunction) -> int:
        """Turn the function's answer for one vessel into an area index, or `NO_INDEX` for no ground.

        The answer may be None, an area's name or index, or a zone or weights by area to draw from.
        """
        areas = self.areas
        if answer is None:
            return NO_INDEX
        if isinstance(answer, str):
            if answer not in areas:
                raise wrong_answer_error(
                    rule, f"an {unknown_name_message('area', str(answer), areas.place_names)}"
                )
            if answer not in areas.zones:
                return areas.position_of[answer]
            answer = areas.mask([answer])  # A zone gives its areas equal weights.
        elif isinstance(answer, Integral) and not isinstance(answer, bool) and 0 <= int(answer) < len(areas):
            return int(answer)
        elif not (isinstance(answer, Mapping) or _count_dimensions(answer) == 1):
            wanted = f"an area's name, its position from 0 to {len(areas) - 1}, weights by area, or None"
            raise wrong_answer_error(
                rule, f"{short_repr(answer)} as the ground of a vessel; expected {wanted}"
            )

        unchecked = weights_in_area_order(answer, rule, areas)
        weights = check_answer(unchecked, rule, "the weights of its areas", (1, len(areas)))[0]
        order = self.fleet_vessels.geography.canonical_order
        cumulative = (weights * self.area_values("open", position))[order].cumsum()
        total = cumulative[-1]
        if not total:
            # No open area has any weight. Choosing a closed one lets the log say why the vessel stays in.
            return int(weights.argmax()) if weights.any() else NO_INDEX
        draw = self.vessel_value("draw_for_weights", position)
        return int(order[cumulative.searchsorted(draw * total, "right")])


def _count_dimensions(answer: object) -> int:
    """Return the number of axes of an answer, which may be a ragged list or no sequence at all."""
    return (answer if isinstance(answer, np.ndarray) else np.asarray(answer, object)).ndim
