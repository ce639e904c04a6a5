"""Finds the line of a user's code that changes some shared state, for the warning about that change.

A `SharedStateMonitor` knows only that a turn has changed something. As the replicates run again, one at a
time, `ChangeLocator` looks at that one thing after each line of the user's code, until it changes once more.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import CodeType
from typing import Self

from attrs import define, field

from limanda.scenarios.running.shared_state.monitor import SharedStateMonitor

_FREE_TOOL_IDS = (3, 4)
"""The ids of `sys.monitoring` that debuggers, profilers and coverage leave to others."""
_MAX_SECONDS = 2.0
"""The time spent looking after which the search is given up. The warning then has no line."""


@define(eq=False)
class ChangeLocator:
    """A search for the line at which a named thing first changes."""

    monitor: SharedStateMonitor
    name: str
    location: str | None = field(default=None, init=False)
    """The file and line, once they are found."""
    _last_line: tuple[CodeType, int] | None = field(default=None, init=False)
    _followed: set[int] = field(factory=set, init=False)
    """The ids of the code objects whose lines are followed."""
    _seconds: float = field(default=0.0, init=False)

    @contextmanager
    def following(self) -> Iterator[Self]:
        """Follow the user's code during a `with` block, unless other tools have taken all the ids."""
        monitoring, events = sys.monitoring, sys.monitoring.events
        for tool in _FREE_TOOL_IDS:
            with suppress(ValueError):
                monitoring.use_tool_id(tool, "limanda")
                break
        else:
            yield self
            return
        followed_events = events.LINE | events.PY_START | events.PY_RETURN | events.PY_YIELD
        try:
            monitoring.register_callback(tool, events.LINE, self._on_line)
            monitoring.register_callback(tool, events.PY_START, self._on_start)
            monitoring.register_callback(tool, events.PY_RETURN, self._on_leaving)
            monitoring.register_callback(tool, events.PY_YIELD, self._on_leaving)
            for code in self.monitor.code():
                self._followed.add(id(code))
                monitoring.set_local_events(tool, code, followed_events)
            yield self
        finally:
            monitoring.free_tool_id(tool)

    def _on_line(self, code: CodeType, line: int) -> None:
        self._look()
        self._last_line = code, line

    def _on_start(self, code: CodeType, _: int) -> None:
        self._on_line(code, code.co_firstlineno)  # A function on a single line has no other event for it.

    def _on_leaving(self, *_: object) -> None:
        """Look for the change, and put any later one down to the line to which the function goes back."""
        self._look()
        caller = sys._getframe(1).f_back
        if caller and caller.f_lineno and id(caller.f_code) in self._followed:
            self._last_line = caller.f_code, caller.f_lineno

    def _look(self) -> None:
        if self.location is None and self._last_line and self._seconds < _MAX_SECONDS:
            start = time.perf_counter()
            if self.monitor.has_changed(self.name):
                code, line = self._last_line
                self.location = f"{Path(code.co_filename).name}, line {line}"
            self._seconds += time.perf_counter() - start
