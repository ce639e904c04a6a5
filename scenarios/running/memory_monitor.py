"""Measures a batch as it runs, so that one which will not fit is given up early for smaller ones."""

import os
from functools import cache
from typing import Any

from attrs import define, field

from limanda.sim.engine import Engine

MAX_EVENTS_PER_BATCH, MAX_BYTES_PER_BATCH = 3_000_000, 600_000_000
"""What a batch may log, and by how much it may grow the process."""
_TARGET_LOAD = 0.6
_MAX_SHRINK_FACTOR = 8
"""The rest of a run may be quieter than its start."""
_WARM_UP_FRACTION, _NEGLIGIBLE_LOAD_GROWTH = 0.04, 0.05
"""A part of the run, and of a limit, that is too small to judge by."""


class BatchTooLarge(BaseException):
    """It passes through a script's `except Exception`. It holds the part of the batch that would fit."""


@define(eq=False)
class MemoryMonitor:
    """A load is the events and the bytes so far, each as a part of its limit."""

    _engine: Engine = field(init=False)
    _bytes_before: int = field(init=False)
    _event_count: int = field(default=0, init=False)
    _entries_counted: int = field(default=0, init=False)
    _is_first_engine: bool = field(default=True, init=False)
    _after_warm_up: tuple[float, tuple[float, float]] | None = field(default=None, init=False)
    """How far the run had come when its setting up was over, and the load then."""

    def __attrs_post_init__(self) -> None:
        self._bytes_before = _bytes_in_use()

    def attach(self, engine: Engine) -> None:
        """Replicates that have left a batch go on in later engines, whose logs add to the first's."""
        self._is_first_engine, self._engine, self._entries_counted = not hasattr(self, "_engine"), engine, 0
        engine.recorder.on_growth = self.check

    def check(self) -> None:
        engine = self._engine
        events, self._entries_counted = engine.recorder.count_events_from(self._entries_counted)
        self._event_count += events
        load = (
            self._event_count / MAX_EVENTS_PER_BATCH,
            (_bytes_in_use() - self._bytes_before) / MAX_BYTES_PER_BATCH,
        )
        done, expected = (engine.tick - engine.start) / max(engine.end - engine.start, 1), max(load)
        if self._after_warm_up is None and done >= _WARM_UP_FRACTION:
            self._after_warm_up = done, load
        elif (
            self._after_warm_up
            and self._is_first_engine
            and done >= self._after_warm_up[0] + _WARM_UP_FRACTION
        ):
            ahead = (1 - done) / (done - self._after_warm_up[0])
            growths = ((now, now - then) for now, then in zip(load, self._after_warm_up[1], strict=True))
            expected = max(
                now + growth * ahead * (growth > _NEGLIGIBLE_LOAD_GROWTH) for now, growth in growths
            )
        if expected > 1 and engine.batch.size > 1:
            raise BatchTooLarge(max(_TARGET_LOAD / expected, 1 / _MAX_SHRINK_FACTOR))


def _bytes_in_use() -> int:
    return int(_psutil_process(os.getpid()).memory_info().rss)


@cache
def _psutil_process(number: int) -> Any:
    import psutil

    return psutil.Process(number)
