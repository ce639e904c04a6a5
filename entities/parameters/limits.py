"""Limits on the size of a scenario, and of a sweep over many scenarios.

Each limit is far above real use. Its purpose is to turn a slip, such as a mistyped year, into an error
message before the slip fills the memory.
"""

import math
import os
from collections.abc import Sequence

from limanda.sim.errors import InputError

MAX_YEARS = 2_000
MAX_AGES = 500
MAX_LAG_YEARS = 1_000
MAX_WINDOW_DAYS = 366
"""The most days of catch that a trigger or a script can look back on."""
MAX_SIZE_CLASSES = 200
MAX_AREAS = 2_000
"""The most named areas. A grid has a limit of its own, `MAX_GRID_CELLS`."""
MAX_GRID_CELLS = 100_000
MAX_VESSELS = 100_000
MAX_REPLICATES = 1_000_000
MAX_STATE_SIZE = 50_000_000
"""The largest `state_size` of a scenario that is loaded, since even its checks need arrays of that size."""
MAX_GIGABYTES = 3.0
"""The most memory that a process may need in order to run one replicate, unless the user allows more."""
MEMORY_LIMIT_VARIABLE = "LIMANDA_MAX_GB"
"""The environment variable that takes the place of `MAX_GIGABYTES`."""
MAX_SCENARIOS = 100_000
"""The most scenarios in one sweep."""
MAX_KEY_DEPTH = 32
"""The most parts in a dotted key, and so the most tables that can lie inside one another."""


def read_memory_limit() -> float:
    """Give the most bytes that a process may need in order to run one replicate."""
    if not (text := os.environ.get(MEMORY_LIMIT_VARIABLE)):
        return MAX_GIGABYTES * 1e9
    try:
        gigabytes = float(text)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise InputError(
            f"{MEMORY_LIMIT_VARIABLE} must be a number of gigabytes above 0, such as 8, but is {text!r}"
        )
    return gigabytes * 1e9


def check_sweep_size(*lengths: int) -> None:
    """Refuse a sweep that is too large, given the lengths of the lists whose every combination is tried."""
    if (count := math.prod(lengths)) > MAX_SCENARIOS:
        raise InputError(f"that makes {count:,} scenarios, and the limit for a sweep is {MAX_SCENARIOS:,}")


def check_key_depth(parts: Sequence[str]) -> None:
    """Refuse a dotted key that has too many parts."""
    if len(parts) > MAX_KEY_DEPTH:
        raise InputError(f"{'.'.join(parts[:4])}... is nested deeper than the limit of {MAX_KEY_DEPTH} keys")
