"""Asks a user's function where each of some vessels is to fish, and checks what it gives."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from numbers import Integral
from typing import Any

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
from limanda.entities.vessels.ground_choice.view import VesselView
from limanda.sim.batch import Array
from limanda.sim.clock import days_after
from limanda.sim.errors import unknown_name_message
from limanda.sim.random import DrawContext
from limanda.sim.user_code.runner import RuleAnswers, UserCodeRunner
from limanda.sim.user_code.views import BatchView

_VESSELS_PER_DRAW = 32


@define(eq=False, slots=False)
class UserChoiceRule:
    """It is the `Bridge` of their views. Each fact is worked out for all of them when one first asks."""

    fleet_vessels: FleetVessels
    vessel_indices: Array
    choice_set: ChoiceSet
    expected_profit: ExpectedProfit
    now: Array
    _value_cache: dict[str, Any] = field(factory=dict, init=False)
    _draw_cache: dict[tuple[int, str, int], Array] = field(factory=dict, init=False)

    @property
    def fleet(self) -> str:
        return self.fleet_vessels.name

    @property
    def areas(self) -> Areas:
        return self.fleet_vessels.geography.areas

    def choose_grounds(self, rule: ChoiceFunction, user_code: UserCodeRunner) -> Array:
        """Each one's area, or none."""
        firsts = np.searchsorted(
            self.choice_set.rows, np.arange(self.fleet_vessels.state.replicate_count + 1)
        )

        def in_replicate(batch_view: BatchView) -> list[int]:
            places = range(*firsts[batch_view.row or 0 :][:2])
            return [
                self._parse_answer(rule.function(VesselView(self, it, batch_view.memory)), it, rule)
                for it in places
            ]

        answers, areas = (
            user_code.call_rule(in_replicate, np.diff(firsts) > 0),
            np.full(len(self.vessel_indices), NO_INDEX),
        )
        pairs = (
            zip(answers.rows, answers.values, strict=True)
            if isinstance(answers, RuleAnswers)
            else [(0, answers)]
        )
        for row, own in pairs:
            areas[firsts[row] : firsts[row + 1]] = own
        return areas

    def vessel_value(self, what: str, place: int) -> Any:
        if what not in self._value_cache:
            self._value_cache[what] = self._compute_values(what).tolist()
        return self._value_cache[what][place]

    def area_values(self, what: str, place: int) -> Array:
        if what in ("open", "distances"):
            allowed, port = self.fleet_vessels.fleet.access.allowed, self.vessel_value("port number", place)
            own: Array = allowed[self.vessel_value("row", place) % len(allowed)]
            km: Array = self.fleet_vessels.parameters.km_from_port[port]
            return own & (km < np.inf) if what == "open" else km.copy()
        if what not in self._value_cache:
            self._value_cache[what] = self._compute_values(what)
        values = self._nan_by_area.copy()
        values[self.choice_set.known_grounds[place]] = self._value_cache[what][place]
        return values[:-1]  # An empty memory has gone into the last.

    def quota_left(self, stock: str, place: int) -> float | None:
        if stock not in self.fleet_vessels.stocks:
            raise wrong_answer_error(
                "quota_left", unknown_name_message("stock", stock, self.fleet_vessels.stocks)
            )
        left = self.fleet_vessels.quota_left(stock, self.vessel_indices[place : place + 1]).item()
        return None if left == np.inf else float(left)

    def draw_context(self, place: int) -> DrawContext:
        engine = self.fleet_vessels.fleet.engine
        return DrawContext(
            engine.random, engine.tick, self.vessel_value("row", place), partial(self._uniforms, place)
        )

    def _uniforms(self, place: int, purpose: str, count: int) -> Array:
        """Those next in turn will mostly ask for the same, so theirs are drawn too."""
        first = place - place % _VESSELS_PER_DRAW
        if (key := (first, purpose, count)) not in self._draw_cache:
            places = np.arange(first, min(first + _VESSELS_PER_DRAW, len(self.vessel_indices)))
            self._draw_cache[key] = self.choice_set.draw_uniform(f"a rule's {purpose}", places, count)
        return np.asarray(self._draw_cache[key][place - first])

    @cached_property
    def _nan_by_area(self) -> Array:
        return np.full(len(self.areas) + 1, np.nan)

    def _compute_values(self, what: str) -> Array:
        fleet_vessels, boats, choice_set = self.fleet_vessels, self.vessel_indices, self.choice_set
        parameters, knowledge, state = (
            fleet_vessels.parameters,
            fleet_vessels.ground_memory,
            fleet_vessels.state,
        )
        ways: dict[str, Callable[[], object]] = {
            "row": lambda: choice_set.rows,
            "vessel": lambda: choice_set.vessel_numbers,
            "lot": lambda: choice_set.draw_uniform("weights", np.arange(len(boats)), 1)[:, 0],
            "trip": lambda: state.trip_number[boats] + (state.stage[boats] == 0),
            "port number": lambda: parameters.port[boats],
            "port": lambda: parameters.port_names[parameters.port[boats]],
            "tick": lambda: days_after(fleet_vessels.fleet.engine.start, self.now),
            "last": lambda: knowledge.last_area[boats],
            "best": choice_set.best_ground,
            "friends": lambda: choice_set.friends_grounds,
            "catch_rates": lambda: (
                counted_amount(knowledge.observed_rates[boats], "catch").sum(2)
                * parameters.power[boats, None]
            ),
            "profits": lambda: self.expected_profit.profit,
            "days_ago": lambda: self.now[:, None] - knowledge.seen_at[boats],
        }
        return np.asarray(ways[what]())

    def _parse_answer(self, answer: object, place: int, rule: ChoiceFunction) -> int:
        """A name, a zone, a position, or weights to draw by."""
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
            answer = areas.mask([answer])
        elif isinstance(answer, Integral) and not isinstance(answer, bool) and 0 <= int(answer) < len(areas):
            return int(answer)
        elif not (isinstance(answer, Mapping) or _count_dimensions(answer) == 1):
            wanted = f"an area's name, its position from 0 to {len(areas) - 1}, weights by area, or None"
            raise wrong_answer_error(
                rule, f"{short_repr(answer)} as the ground of a vessel; expected {wanted}"
            )
        weights = check_answer(
            weights_in_area_order(answer, rule, areas), rule, "the weights of its areas", (1, len(areas))
        )[0]
        by_name = self.fleet_vessels.geography.canonical_order
        if not (totals := (weights * self.area_values("open", place))[by_name].cumsum())[-1]:
            return int(weights.argmax()) if weights.any() else NO_INDEX
        return int(by_name[totals.searchsorted(self.vessel_value("lot", place) * totals[-1], "right")])


def _count_dimensions(answer: object) -> int:
    return (answer if isinstance(answer, np.ndarray) else np.asarray(answer, object)).ndim
