"""The state of a trigger: an entry of the timeline that takes effect when its condition is met.

The `Timeline` arms and disarms a `Trigger` on the entry's dates. A monitor (see `monitors.py`) checks the
condition, and the trigger then begins or ends the entry's action in each replicate at that replicate's own
time. See `limanda.sim.batch` for masks and clocks by replicate.
"""

from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.management import TriggerFired, TriggerLapsed
from limanda.entities.parameters.keys import describe_by_replicate
from limanda.entities.parameters.rule_answers import name_of_rule
from limanda.entities.timeline.conditions import When
from limanda.entities.timeline.schedule import ActiveRegulation, ReplicateSpan
from limanda.sim.batch import NO_REPLICATES, Array, ByReplicate, Mask, as_array, simplify_mask
from limanda.sim.clock import NEVER, days_after
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE, Cause
from limanda.sim.order import Phase
from limanda.sim.reactions import Signal
from limanda.sim.scheduled_calls import Ticks, collapse_ticks


class ConditionResult(NamedTuple):
    """The result of one check of a trigger's condition."""

    value: ByReplicate
    """The value of the measure, which is NaN where there is nothing to measure."""
    is_met: Mask
    cause: Cause = NO_CAUSE
    """The event of the survey that gave the value, if a survey did."""


@define(eq=False)
class ArmingChanged(Signal):
    """A trigger has been armed or disarmed, or can fire again now that its `for_days` are over."""

    trigger: Trigger


@define(eq=False)
class Trigger:
    """Begins and ends one action in each replicate, according to the checks of its condition.

    An armed trigger *fires* when its condition holds. The action comes into force `delay_days` later. With
    `for_days`, the action lasts that long whatever the condition does. Without, the trigger *lapses* when the
    condition fails, which ends the action or cancels it during the delay. The trigger can then fire again.
    """

    engine: Engine
    when: When
    regulation: ActiveRegulation
    cause: Cause
    """The event that put the entry on the timeline, if any did."""
    repealed_at: int = NEVER
    """The tick from which the trigger no longer fires."""
    _arm_count: int = field(default=0, init=False)
    """How many of the entry's occurrences are arming the trigger at present."""
    _has_fired: Mask = field(default=NO_REPLICATES, init=False)
    """The replicates in which the action is waiting out its delay, or is in force."""
    _is_in_force: Mask = field(default=NO_REPLICATES, init=False)
    _starts_at: Ticks = field(default=NEVER, init=False)
    """When the action takes effect, or took effect, after the latest firing."""
    _lapsed_at: Ticks = field(default=0, init=False)
    """When the trigger last lapsed."""
    _condition_text: str | Array = field(init=False)
    """The condition in words, for the log. It is an array if the threshold differs between replicates."""

    def __attrs_post_init__(self) -> None:
        self._condition_text = describe_by_replicate(self.when, When.describe)

    @property
    def is_armed(self) -> bool:
        return self._arm_count > 0

    @property
    def may_lapse(self) -> bool:
        """Whether the trigger has fired in some replicate, and lasts only while its condition holds."""
        return self.regulation.action.for_days is None and bool(self._has_fired.any())

    def has_acted_since(self, tick: int) -> Mask:
        """Mark the replicates in which the action is in force, or has come into force since a tick."""
        has_started_since = (tick <= self._starts_at) & (self._starts_at <= self.engine.ticks)
        return as_array(self._is_in_force | has_started_since)

    def arm(self) -> None:
        """Let the trigger fire from now on."""
        self._arm_count += 1
        self.engine.dispatch(ArmingChanged(None, self))

    def disarm(self) -> None:
        """Stop the trigger firing, and end its action, unless the action has `for_days` to run its course."""
        self._arm_count -= 1
        if not self.is_armed and self.may_lapse:
            self._deactivate(self._has_fired)
        self.engine.dispatch(ArmingChanged(None, self))

    def fire_or_lapse(self, result: ConditionResult, mask: Mask) -> None:
        """Act on a check in some replicates: lapse where the condition fails, and fire where it holds."""
        engine = self.engine
        value, holds, cause = result
        if self.may_lapse:
            lapsed = mask & self._has_fired & ~holds
            if lapsed.any():
                self._lapsed_at = np.where(lapsed, engine.ticks, self._lapsed_at)
                with engine.caused_by(self._post_event(TriggerLapsed, value, cause, lapsed)):
                    self._deactivate(lapsed)
        fired = mask & holds & ~self._has_fired
        if fired.any():
            # A trigger cannot fire at the instant when it lapsed. Otherwise two triggers that undo each other
            # would take turns for ever.
            fired = fired & (self._lapsed_at < engine.ticks) & (engine.ticks < self.repealed_at)
            if fired.any():
                cause = self.cause if cause is NO_CAUSE else cause
                self._fire(simplify_mask(fired), self._post_event(TriggerFired, value, cause, fired))

    def _post_event(
        self, kind: type[TriggerFired | TriggerLapsed], value: ByReplicate, cause: Cause, mask: Mask
    ) -> Cause:
        """Log that the trigger has fired or lapsed in some replicates, and return that event as a cause."""
        event = kind(
            entity="timeline",
            action=name_of_rule(self.regulation.action),
            measure=self.when.measure,
            condition=self._condition_text,
            value=value.copy(),
            threshold=self.when.threshold,
        )
        return self.engine.post(event, cause, mask)

    def _fire(self, mask: Mask, cause: Cause) -> None:
        """Schedule the action to begin after its delay and, if its end is known, give notice of it."""
        engine, action = self.engine, self.regulation.action
        start = engine.ticks
        if action.delay_days is not None:
            start = collapse_ticks(days_after(start, action.delay_days))
        self._has_fired = self._has_fired | mask
        self._starts_at = np.where(mask, start, self._starts_at)
        if action.for_days is not None:
            span = ReplicateSpan(start, collapse_ticks(days_after(start, action.for_days)))
            for tick, notice in action.notices(self.regulation.action_targets, span, engine.ticks):
                engine.call_at(tick, Phase.EXPIRY, notice, mask=mask)
        engine.call_at(start, Phase.TIMELINE, self._begin, cause, mask)

    def _begin(self) -> None:
        """Put the action into force where the delay is over, and the trigger has not lapsed meanwhile."""
        engine, days = self.engine, self.regulation.action.for_days
        is_waiting = self._has_fired & ~self._is_in_force
        mask = engine.restrict_to_mask(is_waiting & (self._starts_at <= engine.ticks))
        if not mask.any():
            return
        self._is_in_force = self._is_in_force | mask
        with engine.masked(simplify_mask(mask)):
            cause = self.regulation.begin()
            if days is not None:
                stop = collapse_ticks(days_after(engine.ticks, days))
                engine.call_at(stop, Phase.EXPIRY, self._end, cause, engine.mask)

    def _end(self) -> None:
        """End the action when its `for_days` are over, and signal that the trigger can fire again."""
        self._deactivate(self.engine.mask)
        self.engine.dispatch(ArmingChanged(None, self))

    def _deactivate(self, mask: Mask) -> None:
        """Reset the trigger in some replicates, and end the action in those where it is in force."""
        ending = mask & self._is_in_force
        self._has_fired = self._has_fired & ~mask
        self._is_in_force = self._is_in_force & ~mask
        if self.regulation.action.lasts and ending.any():
            with self.engine.masked(simplify_mask(ending)):
                self.regulation.end()
