"""The commands behind `Fishery.set`, `Fishery.apply` and the setting of a fleet's effort.

The `submit_` functions run in one replicate's script. They divide a request into the part that replicates
must share, and the numbers and dates that may differ. The command then runs once for all the replicates that
asked for the same, checks the change, and passes it to the `Timeline`.

Some changes, such as a new rule, can only be made in a whole batch at one time. If only some replicates ask
for one, the command raises `MustSplit`, and those replicates go on in a batch of their own.
See `limanda.sim.batch` for masks and clocks by replicate.
"""

from collections.abc import Collection, Hashable
from typing import Any

import attrs
import numpy as np

from limanda.entities.checks.timeline import check_action, check_parameter_change
from limanda.entities.events.management import SettingChanged
from limanda.entities.parameters.keys import fingerprint, join_key, split_key
from limanda.entities.parameters.numbers import PerReplicate
from limanda.entities.parameters.rule_answers import name_of_rule
from limanda.entities.parameters.settings import replace_fields_unchecked
from limanda.entities.script_commands.overruled import warn_if_overruled
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.actions import Set
from limanda.entities.timeline.overrides import ParameterChange
from limanda.entities.timeline.schedule import Action, ReplicateSpan, Span
from limanda.entities.timeline.timeline import ApplyAction
from limanda.sim.batch import ByReplicate
from limanda.sim.clock import NEVER
from limanda.sim.scheduled_calls import collapse_ticks
from limanda.sim.user_code.scripts import MustSplit, ReplicateContext, posts_only

COMMAND_WORK = 100
"""What a simple command counts towards the limit that detects a script's endless loop."""


class _ActionKey(tuple[Hashable, ...]):
    """A hashable fingerprint of an action, by which like actions in several replicates are grouped."""

    action: Any
    """The action that the key was made from, which stands for all that have an equal key."""

    @classmethod
    def from_action(cls, action: Action, may_differ: Collection[str] = ()) -> _ActionKey:
        """Make the key of an action.

        For the fields in `may_differ` the key notes only that they are given, and not their values.
        """
        parts: list[Hashable] = [type(action)]
        for name in attrs.fields_dict(type(action)):
            value = getattr(action, name)
            if value is not None:
                parts.append((name, True if name in may_differ else fingerprint(value)))
        action_key = cls(parts)
        action_key.action = action
        return action_key


def submit_setting_change(context: ReplicateContext, key: str, value: object) -> None:
    """Submit a script's `fishery.set(key, value)`, and wait until it has been carried out or refused."""
    if _is_number(value) and isinstance(key, str):
        context.submit_and_wait((_set_numeric_setting, key), (value,))
    else:
        action = Set(key=key, value=_defensive_copy(value))
        context.submit_and_wait((_set_non_numeric_setting, _ActionKey.from_action(action)))


def submit_action(context: ReplicateContext, action: Action) -> None:
    """Submit a script's `fishery.apply(action)`, and wait until it has been carried out or refused.

    An action that happens once may have its own numbers, dates and reason in each replicate. Any other must
    be the same in the whole batch.
    """
    action = Action.read(action)
    engine = context.scheduler.engine
    # The numeric fields that may differ between replicates, or None. A subclass does not inherit them.
    varying_fields = type(action).__dict__.get("by_replicate")
    if isinstance(action, Set):
        action = replace_fields_unchecked(action, value=_defensive_copy(action.value))
        if action.at is not None or not _is_number(action.factor or action.value):
            varying_fields = None
    spans = action.spans(min(context.env.tick, engine.end - 1), engine.end)
    is_one_off = not action.repeats and (action.announced, action.repealed, action.when) == (None, None, None)
    if varying_fields is None or not spans or not is_one_off:
        context.submit_and_wait((_apply_to_all_replicates, _ActionKey.from_action(action)))
        return

    numbers = {}
    for name in varying_fields:
        value = getattr(action, name)
        if _is_number(value):
            numbers[name] = value
    may_differ = ["at", "until", *numbers]
    if action.reason:
        may_differ.append("reason")
    action_key = _ActionKey.from_action(action, may_differ)
    values = (spans[0].start, spans[0].stop, action.in_words(), action.reason, *numbers.values())
    context.submit_and_wait((_apply_one_off_action, action_key, tuple(numbers)), values)


@posts_only(SettingChanged)
def set_effort(simulation: Simulation, name: str, efforts: ByReplicate) -> None:
    """Carry out `fleet.effort = ...`, by changing the fleet's `effort` setting.

    The fleet takes up the new effort at once, within any limit, so that the script reads it back.
    """
    fleet = simulation.fleets[name]
    change = ParameterChange(join_key("fleets", name, "effort"), to_setting_value(efforts))
    _require_batchable_change(simulation, change)
    warn_if_overruled(simulation, change)
    simulation.timeline.perform(change)
    level = simulation.decision_scheduler.controllers[name].effort_within_limit()
    fleet.set_effort(np.where(simulation.engine.mask, level, fleet.effort_level), fleet.area_shares)


def _set_numeric_setting(simulation: Simulation, key: str, numbers: ByReplicate) -> None:
    """Carry out `fishery.set` for a number, of which each replicate may have its own."""
    with simulation.user_code.script_scheduler.split_on_input_error():
        action = Set(key=key, value=to_setting_value(numbers))
        _require_batchable_change(simulation, action.change)
        _validate_action(simulation, action)
    simulation.timeline.perform(action.change)


def _set_non_numeric_setting(simulation: Simulation, action_key: _ActionKey) -> None:
    """Carry out `fishery.set` for a curve, table, rule or the like, which the whole batch must share."""
    _require_lockstep(
        simulation, f"a script sets {action_key.action.key} to more than a number, and differently"
    )
    with simulation.user_code.script_scheduler.split_on_input_error():
        _validate_action(simulation, action_key.action)
    simulation.timeline.perform(action_key.action.change)


def _apply_to_all_replicates(simulation: Simulation, action_key: _ActionKey) -> None:
    """Carry out `fishery.apply` for an action that the whole batch must share."""
    _require_lockstep(
        simulation,
        f"a script applies {name_of_rule(action_key.action)!r} in some replicates, in a form that binds all",
    )
    with simulation.user_code.script_scheduler.split_on_input_error():
        _validate_action(simulation, action_key.action)
    simulation.timeline.perform(ApplyAction(action_key.action))


def _apply_one_off_action(
    simulation: Simulation,
    action_key: _ActionKey,
    names: tuple[str, ...],
    start: ByReplicate,
    stop: ByReplicate,
    description: ByReplicate,
    reason: ByReplicate,
    *numbers: ByReplicate,
) -> None:
    """Carry out `fishery.apply` for an action that happens once, with each replicate's own values.

    `start` and `stop` are ticks, and `numbers` has an array for each field of the action in `names`. All the
    arrays are by replicate.
    """
    changes: dict[str, object] = {
        name: to_setting_value(column) for name, column in zip(names, numbers, strict=True)
    }
    changes["reason"] = reason.item() if len(reason) == 1 else reason.view(PerReplicate)
    action = replace_fields_unchecked(action_key.action, **changes)
    span = ReplicateSpan(collapse_ticks(start.astype(np.int64)), collapse_ticks(stop.astype(np.int64)))
    if action.at is None:
        span = span._replace(start=simulation.engine.ticks)
    if not action.is_prepared_for(simulation.timeline.action_targets):
        _require_lockstep(simulation, "a script brings in new quarters or fishing years at different times")
    with simulation.user_code.script_scheduler.split_on_input_error():
        if isinstance(action, Set):
            _require_batchable_change(simulation, action.change, ends_together=isinstance(span.stop, int))
        last_stop = int(stop.max())
        earliest = Span(int(start.min()), last_stop, announced=0, repealed=NEVER)
        latest = Span(int(start.max()), last_stop, announced=0, repealed=NEVER)
        _validate_action(simulation, action, [earliest, latest])
    simulation.timeline.perform(ApplyAction(action, span, collapse_texts(description)))


def _validate_action(simulation: Simulation, action: Action, spans: list[Span] | None = None) -> None:
    """Check an action against the model, and a `Set` against the settings as they now stand too."""
    engine, model = simulation.engine, simulation.model
    spans = check_action(action, model, min(engine.tick, engine.end - 1), engine.end, spans)
    if isinstance(action, Set):
        current_settings = simulation.overrides.current_settings(action.change)
        check_parameter_change(action, current_settings, model, spans, engine.mask)
        if action.at is None and action.when is None:
            warn_if_overruled(simulation, action.change)


def _require_lockstep(simulation: Simulation, why: str) -> None:
    """Raise `MustSplit` unless the present command is for all the replicates, at one time."""
    if not simulation.engine.is_in_lockstep:
        raise MustSplit(why)


def _require_batchable_change(
    simulation: Simulation, change: ParameterChange, *, ends_together: bool = True
) -> None:
    """Raise `MustSplit` unless a change of a setting can be made without dividing the batch.

    A number can change in only some replicates, and at their own times, unless more than rates follow from
    it, as with growth. `ends_together` says whether the change ends at one time in all the replicates.
    """
    differs = isinstance(change.value if change.factor is None else change.factor, PerReplicate)
    why = f"a script changes {change.key} in different years or ways"
    if "initial" in split_key(change.key)[2:] and differs:
        raise MustSplit(why)
    if ends_together and simulation.engine.is_in_lockstep:
        return
    if change.needs_whole_batch:
        raise MustSplit(why)
    if change.factor is None and not simulation.overrides.is_numeric_in_all_layers(change):
        raise MustSplit(why)


def _is_number(value: object) -> bool:
    return isinstance(value, float | int | np.integer | np.floating) and not isinstance(value, bool)


def _defensive_copy(value: Any) -> Any:
    """Copy the dicts, lists and arrays in a value, so that the script cannot change them afterwards."""
    if isinstance(value, dict):
        return {key: _defensive_copy(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_defensive_copy(item) for item in value]
    return value.copy() if isinstance(value, np.ndarray) else value


def collapse_texts(column: ByReplicate) -> str | ByReplicate:
    """Give the one text that all the replicates gave, or else the array of their texts."""
    texts: str | ByReplicate = column.item() if len(column) == 1 else column
    return texts


def to_setting_value(column: ByReplicate) -> float | PerReplicate:
    """Turn the numbers that the replicates gave into the value of a setting.

    One number that all gave stays as they gave it, since a setting may need an integer.
    """
    if len(column) == 1:
        number: float = column.item()
        return number
    return column.astype(float).view(PerReplicate)
