"""Measures a batch as it runs, so that a batch that will not fit in memory is given up early.

`Job.run` attaches a `MemoryMonitor` to the batch's engine. When the monitor raises `BatchTooLarge`, the
replicates start again in smaller batches.
"""

from attrs import define, field

from limanda.sim.engine import Engine
from limanda.sim.memory import GARBAGE_COLLECTOR

MAX_EVENTS_PER_BATCH = 3_000_000
MAX_BYTES_PER_BATCH = 600_000_000
"""The most by which a batch may grow the memory of its process."""
_TARGET_LOAD = 0.6
"""The fraction of the limits that the smaller batches aim for."""
_MAX_SHRINK_FACTOR = 8
"""A batch is divided by at most this at one time, since the rest of a run may be quieter than its start."""
_WARM_UP_FRACTION = 0.04
"""The fraction of the run that counts as setting up, and the shortest span from which to extrapolate."""
_NEGLIGIBLE_LOAD_GROWTH = 0.05
"""Growth of up to this fraction of a limit is too small to extrapolate."""
_STEPS_PER_CHECK = 8
"""How many times the state advances between checks. A check costs less than a tenth of one small step."""


class BatchTooLarge(BaseException):
    """A signal that a batch is heading for more events or memory than is allowed.

    Its one argument is the fraction of the batch's replicates that would fit. It is a `BaseException` so that
    a script's `except Exception` does not catch it.
    """


@define(eq=False)
class MemoryMonitor:
    """A monitor that extrapolates a batch's events and memory to the end of the run.

    A *load* is a pair: the events logged and the bytes added so far, each as a fraction of its limit. For
    example, a load that grows from 0.1 to 0.3 between 4% and 20% of the run is heading for 1.3. The batch is
    then given up, and the next has 0.6 / 1.3 = 46% as many replicates.
    """

    _engine: Engine = field(init=False)
    _bytes_before: int = field(init=False)
    _event_count: int = field(default=0, init=False)
    _entries_counted: int = field(default=0, init=False)
    """How many entries of the present engine's recorder are already in `_event_count`."""
    _is_first_engine: bool = field(default=True, init=False)
    """Whether the first engine is running. Later ones replay from the first day, so are not extrapolated."""
    _after_warm_up: tuple[float, tuple[float, float]] | None = field(default=None, init=False)
    """The fraction of the run that was done at the first check after the warm-up, and the load then."""
    _step_count: int = field(default=0, init=False)
    _fraction_that_fits: float | None = field(default=None, init=False)
    """Set once the batch is given up. A user's thread may swallow the signal, so it is then raised again."""

    def __attrs_post_init__(self) -> None:
        self._bytes_before = _bytes_in_use()

    def attach(self, engine: Engine) -> None:
        """Have an engine call `check` as its log grows and as simulated time passes.

        Replicates that split off from a batch go on in later engines, whose events add to those of the first.
        """
        self._is_first_engine = not hasattr(self, "_engine")
        self._engine = engine
        self._entries_counted = 0
        engine.recorder.on_growth = self.check
        engine.step_observers += (self._observe_step,)

    def check(self) -> None:
        """Raise `BatchTooLarge` if a batch of several replicates is over a limit, or is heading over one."""
        self._check(extrapolates=True)

    def _observe_step(self, engine: Engine) -> None:
        """Check every few steps of the batch or of its forecasts.

        What a forecast takes is given back when it ends, so that is not extrapolated.
        """
        self._step_count += 1
        if self._step_count % _STEPS_PER_CHECK == 0 or self._fraction_that_fits is not None:
            self._check(extrapolates=engine is self._engine)

    def _check(self, *, extrapolates: bool) -> None:
        """Raise `BatchTooLarge` if the load is too high even after garbage has been collected."""
        if self._engine.batch.size == 1:
            return
        if self._fraction_that_fits is None:
            events, self._entries_counted = self._engine.recorder.count_events_from(self._entries_counted)
            self._event_count += events
            if self._expected_load(extrapolates=extrapolates) <= 1:
                return
            GARBAGE_COLLECTOR.collect()  # A batch is not given up for memory that it no longer needs.
            if (load := self._expected_load(extrapolates=extrapolates)) <= 1:
                return
            self._fraction_that_fits = max(_TARGET_LOAD / load, 1 / _MAX_SHRINK_FACTOR)
        raise BatchTooLarge(self._fraction_that_fits)

    def _expected_load(self, *, extrapolates: bool) -> float:
        """Measure the load, and return the larger of its parts: as it is now, or as the run would end."""
        engine = self._engine
        load = (
            self._event_count / MAX_EVENTS_PER_BATCH,
            (_bytes_in_use() - self._bytes_before) / MAX_BYTES_PER_BATCH,
        )
        expected_load = max(load)
        if not (extrapolates and self._is_first_engine):
            return expected_load
        fraction_done = (engine.tick - engine.start) / max(engine.end - engine.start, 1)
        if self._after_warm_up is None:
            if fraction_done >= _WARM_UP_FRACTION:
                self._after_warm_up = fraction_done, load
            return expected_load
        fraction_then, load_then = self._after_warm_up
        if fraction_done >= fraction_then + _WARM_UP_FRACTION:
            spans_left = (1 - fraction_done) / (fraction_done - fraction_then)
            for now, then in zip(load, load_then, strict=True):
                growth = now - then
                if growth > _NEGLIGIBLE_LOAD_GROWTH:
                    expected_load = max(expected_load, now + growth * spans_left)
        return expected_load


def _bytes_in_use() -> int:
    return GARBAGE_COLLECTOR.collect_if_grown()
