"""An entry of the timeline that waits for a condition, in each replicate by itself."""

from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.events.management import TriggerFired, TriggerLapsed
from limanda.entities.parameters.keys import describe_by_replicate
from limanda.entities.timeline.conditions import When
from limanda.entities.timeline.schedule import ActiveRegulation, ReplicateSpan
from limanda.sim.batch import ALL_REPLICATES, Array, Mask, simplify_mask
from limanda.sim.clock import NEVER, days_after
from limanda.sim.engine import Engine
from limanda.sim.log.recorder import NO_CAUSE, Cause
from limanda.sim.order import Phase
from limanda.sim.reactions import Signal
from limanda.sim.scheduled_calls import Ticks, collapse_ticks


class ConditionResult(NamedTuple):
    """What a check of a condition came to, by replicate."""

    value: Array
    is_met: Array
    cause: Cause = NO_CAUSE


@define(eq=False)
class ArmingChanged(Signal):
    """A trigger has been armed or disarmed, or has run its course in some replicates."""

    trigger: Trigger


@define(eq=False)
class Trigger:
    """Once it has fired it waits out its delay, and is then in force for its days or until it lapses."""

    engine: Engine
    when: When
    regulation: ActiveRegulation
    cause: Cause
    """Of its being on the timeline."""
    repealed_at: int = NEVER
    _arm_count: int = field(default=0, init=False)
    _has_fired: Array = field(default=~ALL_REPLICATES, init=False)
    _is_in_force: Array = field(default=~ALL_REPLICATES, init=False)
    _starts_at: Ticks = field(default=NEVER, init=False)
    _lapsed_at: Ticks = field(default=0, init=False)
    _condition_text: str | Array = field(init=False)

    def __attrs_post_init__(self) -> None:
        self._condition_text = describe_by_replicate(self.when, When.describe)

    @property
    def is_armed(self) -> bool:
        return self._arm_count > 0

    @property
    def may_lapse(self) -> bool:
        return self.regulation.action.for_days is None and bool(self._has_fired.any())

    def has_acted_since(self, tick: int) -> Array:
        """Where it is in force, or has come into force since a tick."""
        return np.asarray(
            self._is_in_force | ((tick <= self._starts_at) & (self._starts_at <= self.engine.ticks))
        )

    def arm(self) -> None:
        self._arm_count += 1
        self.engine.dispatch(ArmingChanged(None, self))

    def disarm(self) -> None:
        """What is in force for some days runs its course."""
        self._arm_count -= 1
        if not self.is_armed and self.may_lapse:
            self._deactivate(self._has_fired)
        self.engine.dispatch(ArmingChanged(None, self))

    def fire_or_lapse(self, finding: ConditionResult, mask: Mask) -> None:
        engine, (value, holds, cause) = self.engine, finding
        if self.may_lapse and (lapsed := mask & self._has_fired & ~holds).any():
            self._lapsed_at = np.where(lapsed, engine.ticks, self._lapsed_at)
            with engine.caused_by(self._post_event(TriggerLapsed, value, cause, lapsed)):
                self._deactivate(lapsed)
        if (fired := (mask & holds) > self._has_fired).any():
            # Two that undo each other would otherwise take turns for ever within one instant.
            fired = fired & (self._lapsed_at < engine.ticks) & (engine.ticks < self.repealed_at)
            if fired.any():
                cause = self.cause if cause is NO_CAUSE else cause
                self._fire(simplify_mask(fired), self._post_event(TriggerFired, value, cause, fired))

    def _post_event(
        self, kind: type[TriggerFired | TriggerLapsed], value: Array, cause: Cause, mask: Mask
    ) -> Cause:
        event = kind(
            entity="timeline",
            action=self.regulation.action.tag,
            measure=self.when.measure,
            condition=self._condition_text,
            value=value.copy(),
            threshold=self.when.threshold,
        )
        return self.engine.post(event, cause, mask)

    def _fire(self, mask: Mask, cause: Cause) -> None:
        engine, action = self.engine, self.regulation.action
        start = (
            engine.ticks
            if action.delay_days is None
            else collapse_ticks(days_after(engine.ticks, action.delay_days))
        )
        self._has_fired, self._starts_at = self._has_fired | mask, np.where(mask, start, self._starts_at)
        if action.for_days is not None:
            span = ReplicateSpan(start, collapse_ticks(days_after(start, action.for_days)))
            for tick, notice in action.notices(self.regulation.action_targets, span, engine.ticks):
                engine.call_at(tick, Phase.EXPIRY, notice, mask=mask)
        engine.call_at(start, Phase.TIMELINE, self._begin, cause, mask)

    def _begin(self) -> None:
        engine, days = self.engine, self.regulation.action.for_days
        if not (
            mask := engine.restrict_to_mask(
                (self._has_fired > self._is_in_force) & (self._starts_at <= engine.ticks)
            )
        ).any():
            return
        self._is_in_force = self._is_in_force | mask
        with engine.masked(simplify_mask(mask)):
            cause = self.regulation.begin()
            if days is not None:
                engine.call_at(
                    collapse_ticks(days_after(engine.ticks, days)),
                    Phase.EXPIRY,
                    self._end,
                    cause,
                    engine.mask,
                )

    def _end(self) -> None:
        self._deactivate(self.engine.mask)
        self.engine.dispatch(ArmingChanged(None, self))

    def _deactivate(self, mask: Mask) -> None:
        ending = mask & self._is_in_force
        self._has_fired, self._is_in_force = self._has_fired > mask, self._is_in_force > mask
        if self.regulation.action.lasts and ending.any():
            with self.engine.masked(simplify_mask(ending)):
                self.regulation.end()
