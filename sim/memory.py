"""Measures the memory of this process, and frees the arrays that only garbage still holds.

Entities refer to each other, so a finished batch or forecast is freed only by Python's garbage collector.
That goes by the number of new objects and not by their size, so gigabytes of arrays could wait for it. The
engine therefore calls `GARBAGE_COLLECTOR`, which goes by bytes, as simulated time passes.
"""

import ctypes
import gc
import math
import os
import sys
import time
from functools import cache
from typing import Any

from attrs import define

_MIN_GROWTH_BETWEEN_COLLECTIONS = 150_000_000
"""The bytes by which the process may grow before garbage is collected, if there is time for that."""
_MAX_GROWTH_BETWEEN_COLLECTIONS = 400_000_000
"""The bytes of growth at which garbage is collected, however recent the last collection."""
_TIME_FOR_COLLECTIONS = 0.02
"""The fraction of the time that collections at the lower growth may take."""
_SECONDS_BETWEEN_MEASUREMENTS = 0.02


def bytes_in_use() -> int:
    """Measure the resident memory of this process."""
    return int(_psutil_process(os.getpid()).memory_info().rss)


@define(eq=False)
class GarbageCollector:
    """A caller of Python's garbage collector, which acts whenever the process has grown by many bytes."""

    _lowest_bytes: float = math.inf
    """The least memory that was measured since the last collection."""
    _next_measurement: float = 0.0
    """The time from which `collect_if_due` measures again, on the monotonic clock."""
    _next_collection: float = 0.0
    """The time from which another collection is within `_TIME_FOR_COLLECTIONS`."""

    def collect_if_due(self) -> None:
        """Call `collect_if_grown` every few hundredths of a second. Calls in between cost next to nothing."""
        if (now := time.monotonic()) >= self._next_measurement:
            self._next_measurement = now + _SECONDS_BETWEEN_MEASUREMENTS
            self.collect_if_grown()

    def collect_if_grown(self) -> int:
        """Collect garbage if the process has grown enough for that to matter, and return the bytes in use."""
        in_use = bytes_in_use()
        self._lowest_bytes = min(self._lowest_bytes, in_use)
        has_time = time.monotonic() >= self._next_collection
        allowed = _MIN_GROWTH_BETWEEN_COLLECTIONS if has_time else _MAX_GROWTH_BETWEEN_COLLECTIONS
        return self.collect() if in_use > self._lowest_bytes + allowed else in_use

    def collect(self) -> int:
        """Collect garbage unless the user has turned collection off, and return the bytes still in use."""
        start = time.monotonic()
        if gc.isenabled():
            gc.collect()
        # The GNU C library keeps freed memory, which would go on counting as in use, until it is asked.
        if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
            trim(ctypes.c_size_t(0))
        self._next_collection = start + (time.monotonic() - start) / _TIME_FOR_COLLECTIONS
        self._lowest_bytes = in_use = bytes_in_use()
        return in_use


GARBAGE_COLLECTOR = GarbageCollector()
"""The one collector of this process, which all engines share."""


@cache
def _psutil_process(process_id: int) -> Any:
    import psutil

    return psutil.Process(process_id)
