"""The states that a model's settings pass through in a run, and what a check may say about one of them.

The timeline's `set` entries and the uncertain parameters change the settings. `possible_states` gives the
model as it may stand at any moment, so that each check can treat the settings as fixed.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import frozen

from limanda.entities.fleet import Fleet
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.keys import split_key
from limanda.entities.parameters.settings import fields_by_key, replace_fields_unchecked
from limanda.entities.parameters.uncertain import Choice, UncertainParameter
from limanda.entities.quotas.terms import QuotaTerms
from limanda.entities.timeline.actions import Set
from limanda.entities.timeline.schedule import Action, Span
from limanda.sim.batch import Array
from limanda.sim.clock import TICKS_PER_YEAR
from limanda.sim.errors import InputError


class UnusedSetting(NamedTuple):
    """A setting that can have no effect, and why."""

    key: str
    """The dotted key."""
    reason: str
    """A clause that names the cause and, unless that is plain, the way out."""
    scope: str = ""
    """Words such as "on boats", if the setting does have an effect elsewhere."""


@frozen(slots=False, eq=False)
class ModelState:
    """A model with its draws made, and with some of its timeline's changes in force."""

    model: ModelSettings
    changed_keys: Sequence[str] = ()
    """The keys that the timeline changes at any time in the run."""

    @property
    def start(self) -> int:
        """The tick at which the run begins."""
        return self.model.years[0] * TICKS_PER_YEAR

    @property
    def end(self) -> int:
        """The tick at which the run ends."""
        return (self.model.years[1] + 1) * TICKS_PER_YEAR

    @cached_property
    def quotas(self) -> list[QuotaTerms]:
        """The terms of every quota that the timeline or a manager sets."""
        return self.model._quota_terms

    def is_ever_changed(self, *keys: str) -> bool:
        """Whether the timeline changes one of some keys, a table that holds one, or a part of one."""
        return any(keys_overlap(key, changed) for key in keys for changed in self.changed_keys)

    def occurrences(self, action: Action) -> list[Span]:
        """The spans of an entry that start within the run and before any repeal."""
        return [span for span in action.spans(self.start, self.end) if span.start < span.repealed]

    def entries[A: Action](self, kind: type[A]) -> list[A]:
        """The timeline's entries of one kind."""
        return [action for action in self.model.timeline if isinstance(action, kind)]

    def fleets_under(self, regulation: object) -> dict[str, Fleet]:
        """The fleets that an entry or a manager applies to, by its `fleets` and `stock` if it has those."""
        names, stock = getattr(regulation, "fleets", None), getattr(regulation, "stock", None)
        return {
            name: fleet
            for name, fleet in self.model.fleets.items()
            if (not names or name in names) and (stock is None or stock in fleet.catches)
        }

    def quotas_on(self, fleet: str) -> list[QuotaTerms]:
        """The quotas that bind a fleet."""
        return [quota for quota in self.quotas if fleet in self.fleets_under(quota)]

    def reach(self, fleet: Fleet) -> Array:
        """Mark the areas where a fleet can go."""
        return self.model._areas.mask(fleet.areas)


def is_built_in(setting: object) -> bool:
    """Whether a rule or action is of one of limanda's own classes, so that a check knows what it reads."""
    return type(setting).__module__.startswith("limanda.")


def keys_overlap(one: str, other: str) -> bool:
    """Whether two dotted keys are the same, or one leads into the other."""
    return all(part == other_part for part, other_part in zip(split_key(one), split_key(other), strict=False))


def possible_states(model: ModelSettings) -> list[ModelState]:
    """List the states of a model: for low, typical and high draws, with each set of changes in force."""
    changed_keys = [action.key for action in model.timeline if isinstance(action, Set)]
    return [
        ModelState(changed, changed_keys)
        for drawn in _with_sample_draws(model)
        for changed in _with_changes_in_force(drawn)
    ]


def _with_sample_draws(model: ModelSettings) -> Iterator[ModelSettings]:
    """Yield the model with every uncertain parameter low, typical and high, where those are valid."""
    parameters = model._uncertain_parameters
    if not parameters:
        yield model
        return
    unchecked = ModelSettings(**fields_by_key(model))  # A `Scenario` would check each copy as a whole.
    for draws in zip(*map(_sample_draws, parameters), strict=True):
        try:
            yield unchecked.apply_draws(zip(parameters, draws, strict=True))
        except InputError:
            continue


def _sample_draws(parameter: UncertainParameter) -> list[float]:
    """A low, a typical and a high draw of a parameter."""
    if isinstance(parameter, Choice):
        return [min(parameter.values), parameter.typical_value, max(parameter.values)]
    draws = parameter.value(np.array([0.023, 0.5, 0.977]), np.array([-2.0, 0.0, 2.0]))
    return [float(draw) for draw in draws]


def _with_changes_in_force(model: ModelSettings) -> Iterator[ModelSettings]:
    """Yield the model as it begins, and after each date on which a `set` begins or ends.

    On top of each of those come the triggered changes: each alone, and all together.
    """
    state = ModelState(model)
    changes = [(action, spans) for action in state.entries(Set) if (spans := state.occurrences(action))]
    triggered = [action for action, _ in changes if action.when]
    combinations = [[action] for action in triggered] + ([triggered] if len(triggered) > 1 else [])
    dated = [(action, spans) for action, spans in changes if not action.when]

    applied: list[tuple[Set, ModelSettings]] = []
    for in_force in _dated_changes_in_force(dated, state.end):
        # Most lists begin as the one before, whose work is then kept.
        kept = 0
        while kept < min(len(applied), len(in_force)) and applied[kept][0] is in_force[kept]:
            kept += 1
        del applied[kept:]
        changed = applied[-1][1] if applied else model
        for action in in_force[kept:]:
            changed = _after_changes(changed, [action])
            applied.append((action, changed))
        yield changed
        for combination in combinations:
            yield _after_changes(changed, combination)


def _dated_changes_in_force(dated: Sequence[tuple[Set, list[Span]]], end: int) -> Iterator[list[Set]]:
    """Yield each distinct list of the changes that hold at one time, oldest first, beginning with none."""
    edges = [
        (tick, begins, position)
        for position, (_, spans) in enumerate(dated)
        for span in spans
        for tick, begins in ((span.start, True), (span.stop, False))
        if tick < end
    ]
    edges.sort()
    in_force: list[int] = []
    seen: set[tuple[int, ...]] = {()}
    yield []
    for (tick, begins, position), following in zip(edges, [*edges[1:], (end,)], strict=False):
        in_force = [other for other in in_force if other != position] + ([position] if begins else [])
        if following[0] != tick and tuple(in_force) not in seen:
            seen.add(tuple(in_force))
            yield [dated[other][0] for other in in_force]


def _after_changes(model: ModelSettings, actions: Sequence[Set]) -> ModelSettings:
    """Apply some changes to a model. One that does not fit is left out, since a run would refuse it."""
    for action in actions:
        section, name = action.change.owner
        entities = getattr(model, section)
        with suppress(InputError):
            changed = {**entities, name: action.change.apply_to(entities[name])}
            model = replace_fields_unchecked(model, **{section: changed})
    return model
