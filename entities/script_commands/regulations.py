"""Changes of settings and regulations that scripts make, checked and then done for a batch."""

from collections.abc import Collection, Hashable
from typing import Any

import attrs
import numpy as np

from limanda.entities.checks.timeline import check_action, check_parameter_change
from limanda.entities.events.management import SettingChanged
from limanda.entities.parameters.keys import fingerprint, join_key, split_key
from limanda.entities.parameters.numbers import PerReplicate
from limanda.entities.parameters.settings import replace_fields_unchecked
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.actions import Set
from limanda.entities.timeline.overrides import ParameterChange
from limanda.entities.timeline.schedule import Action, ReplicateSpan, Span
from limanda.entities.timeline.timeline import ApplyAction
from limanda.sim.batch import Array
from limanda.sim.clock import NEVER
from limanda.sim.scheduled_calls import collapse_ticks
from limanda.sim.user_code.scripts import MustSplit, ReplicateContext, posts_only


class _ActionKey(tuple[Hashable, ...]):
    """A fingerprint, with an action that stands for all that have it."""

    action: Any

    @classmethod
    def from_action(cls, action: Action, apart_from: Collection[str] = ()) -> _ActionKey:
        """Of the fields that it is `apart_from`, it notes only which are given."""
        fields = ((name, getattr(action, name)) for name in attrs.fields_dict(type(action)))
        given = (
            (name, name in apart_from or fingerprint(value)) for name, value in fields if value is not None
        )
        (alike := cls((type(action), *given))).action = action
        return alike


def submit_setting_change(context: ReplicateContext, key: str, value: object) -> None:
    if _is_number(value) and isinstance(key, str):
        context.submit_and_wait((_set_numeric_setting, key), (value,))
    else:
        action = Set(key=key, value=_defensive_copy(value))
        context.submit_and_wait((_set_non_numeric_setting, _ActionKey.from_action(action)))


def submit_action(context: ReplicateContext, action: Action) -> None:
    """One that happens once may have its own numbers, dates and reason in each replicate."""
    action, engine = Action.read(action), context.scheduler.engine
    own = type(action).__dict__.get("by_replicate")
    if isinstance(action, Set):
        action = replace_fields_unchecked(action, value=_defensive_copy(action.value))
        own = own if action.at is None and _is_number(action.factor or action.value) else None
    spans = action.spans(min(context.env.tick, engine.end - 1), engine.end)
    is_simple = not action.repeats and (action.announced, action.repealed, action.when) == (None, None, None)
    if own is None or not spans or not is_simple:
        context.submit_and_wait((_apply_to_all_replicates, _ActionKey.from_action(action)))
    else:
        numbers = {name: value for name in own if _is_number(value := getattr(action, name))}
        shape = _ActionKey.from_action(action, ("at", "until", *["reason"] * bool(action.reason), *numbers))
        values = (spans[0].start, spans[0].stop, action.in_words(), action.reason, *numbers.values())
        context.submit_and_wait((_apply_one_off_action, shape, tuple(numbers)), values)


@posts_only(SettingChanged)
def set_effort(simulation: Simulation, name: str, efforts: Array) -> None:
    fleet, effort = simulation.fleets[name], to_setting_value(efforts)
    change = ParameterChange(join_key("fleets", name, "effort"), effort)
    _require_batchable_change(simulation, change)
    simulation.timeline.perform(change)
    level = simulation.decision_scheduler.controllers[name].effort_within_limit()
    fleet.set_effort(np.where(simulation.engine.mask, level, fleet.effort_level), fleet.area_shares)


def _set_numeric_setting(simulation: Simulation, key: str, numbers: Array) -> None:
    with simulation.user_code.script_scheduler.split_on_input_error():
        action = Set(key=key, value=to_setting_value(numbers))
        _require_batchable_change(simulation, action.change)
        _validate_action(simulation, action)
    simulation.timeline.perform(action.change)


def _set_non_numeric_setting(simulation: Simulation, alike: _ActionKey) -> None:
    _require_lockstep(simulation, f"a script sets {alike.action.key} to more than a number, and differently")
    with simulation.user_code.script_scheduler.split_on_input_error():
        _validate_action(simulation, alike.action)
    simulation.timeline.perform(alike.action.change)


def _apply_to_all_replicates(simulation: Simulation, alike: _ActionKey) -> None:
    _require_lockstep(
        simulation, f"a script applies {alike.action.tag!r} in some replicates, in a form that binds all"
    )
    with simulation.user_code.script_scheduler.split_on_input_error():
        _validate_action(simulation, alike.action)
    simulation.timeline.perform(ApplyAction(alike.action))


def _apply_one_off_action(
    simulation: Simulation,
    alike: _ActionKey,
    names: tuple[str, ...],
    start: Array,
    stop: Array,
    description: Array,
    reason: Array,
    *numbers: Array,
) -> None:
    own: dict[str, object] = {name: to_setting_value(each) for name, each in zip(names, numbers, strict=True)}
    action = replace_fields_unchecked(
        alike.action, **own, reason=reason.item() if len(reason) == 1 else reason.view(PerReplicate)
    )
    span = ReplicateSpan(collapse_ticks(start.astype(np.int64)), collapse_ticks(stop.astype(np.int64)))
    if action.at is None:
        span = span._replace(start=simulation.engine.ticks)
    if not action.is_prepared_for(simulation.timeline.action_targets):
        _require_lockstep(simulation, "a script brings in new quarters or fishing years at different times")
    with simulation.user_code.script_scheduler.split_on_input_error():
        if isinstance(action, Set):
            _require_batchable_change(simulation, action.change, together=isinstance(span.stop, int))
        _validate_action(
            simulation,
            action,
            [
                Span(int(start.min()), int(stop.max()), 0, NEVER),
                Span(int(start.max()), int(stop.max()), 0, NEVER),
            ],
        )
    simulation.timeline.perform(ApplyAction(action, span, collapse_texts(description)))


def _validate_action(simulation: Simulation, action: Action, spans: list[Span] | None = None) -> None:
    engine, model = simulation.engine, simulation.model
    spans = check_action(action, model, min(engine.tick, engine.end - 1), engine.end, spans)
    if isinstance(action, Set):
        check_parameter_change(
            action, simulation.overrides.current_settings(action.change), model, spans, engine.mask
        )


def _require_lockstep(simulation: Simulation, why: str) -> None:
    if not simulation.engine.is_in_lockstep:
        raise MustSplit(why)


def _require_batchable_change(
    simulation: Simulation, change: ParameterChange, *, together: bool = True
) -> None:
    """A number can change in some replicates and at their own times, unless more than rates follow."""
    differs = isinstance(change.value if change.factor is None else change.factor, PerReplicate)
    why = f"a script changes {change.key} in different years or ways"
    if "initial" in split_key(change.key)[2:] and differs:
        raise MustSplit(why)
    if together and simulation.engine.is_in_lockstep:
        return
    if change.needs_whole_batch or (
        change.factor is None and not simulation.overrides.is_numeric_in_all_layers(change)
    ):
        raise MustSplit(why)


def _is_number(value: object) -> bool:
    return isinstance(value, float | int | np.integer | np.floating) and not isinstance(value, bool)


def _defensive_copy(value: Any) -> Any:
    """A copy that the script cannot change afterwards."""
    if isinstance(value, dict):
        return {key: _defensive_copy(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_defensive_copy(item) for item in value]
    return value.copy() if isinstance(value, np.ndarray) else value


def collapse_texts(column: Array) -> str | Array:
    words: str | Array = column.item() if len(column) == 1 else column
    return words


def to_setting_value(column: Array) -> float | PerReplicate:
    """One number that all gave stays as they gave it, since a setting may need it whole."""
    if len(column) == 1:
        number: float = column.item()
        return number
    return column.astype(float).view(PerReplicate)
