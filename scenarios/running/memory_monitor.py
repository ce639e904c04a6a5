"""Measures a batch as it runs, so that one which will not fit is given up early for smaller ones."""

import os
from functools import cache
from typing import Any

from attrs import define, field

from limanda.sim.engine import Engine

MOST_EVENTS, MOST_BYTES = 3_000_000, 600_000_000
"""What a batch may log, and by how much it may grow the process."""
_AIM = 0.6
_STEEPEST_CUT = 8
"""The rest of a run may be quieter than its start."""
_WARM_UP, _NOISE = 0.04, 0.05
"""A part of the run, and of a limit, that is too small to judge by."""


class BatchTooLarge(BaseException):
    """It passes through a script's `except Exception`. It holds the part of the batch that would fit."""


@define(eq=False)
class MemoryMonitor:
    """A load is the events and the bytes so far, each as a part of its limit."""

    _engine: Engine = field(init=False)
    _bytes_before: int = field(init=False)
    _events: int = field(default=0, init=False)
    _entries: int = field(default=0, init=False)
    _is_first: bool = field(default=True, init=False)
    _mark: tuple[float, tuple[float, float]] | None = field(default=None, init=False)
    """How far the run had come when its setting up was over, and the load then."""

    def __attrs_post_init__(self) -> None:
        self._bytes_before = _bytes_in_use()

    def follow(self, engine: Engine) -> None:
        """Replicates that have left a batch go on in later engines, whose logs add to the first's."""
        self._is_first, self._engine, self._entries = not hasattr(self, "_engine"), engine, 0
        engine.recorder.on_growth = self.check

    def check(self) -> None:
        engine = self._engine
        events, self._entries = engine.recorder.count_events_from(self._entries)
        self._events += events
        load = self._events / MOST_EVENTS, (_bytes_in_use() - self._bytes_before) / MOST_BYTES
        done, expected = (engine.tick - engine.start) / max(engine.end - engine.start, 1), max(load)
        if self._mark is None and done >= _WARM_UP:
            self._mark = done, load
        elif self._mark and self._is_first and done >= self._mark[0] + _WARM_UP:
            ahead = (1 - done) / (done - self._mark[0])
            growths = ((now, now - then) for now, then in zip(load, self._mark[1], strict=True))
            expected = max(now + growth * ahead * (growth > _NOISE) for now, growth in growths)
        if expected > 1 and engine.batch.size > 1:
            raise BatchTooLarge(max(_AIM / expected, 1 / _STEEPEST_CUT))


def _bytes_in_use() -> int:
    return int(_process(os.getpid()).memory_info().rss)


@cache
def _process(number: int) -> Any:
    import psutil

    return psutil.Process(number)
