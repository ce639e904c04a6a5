"""How large a scenario may be. Each limit is far above real use, and stops a slip from filling the memory."""

import math
from collections.abc import Sequence

from limanda.sim.errors import InputError

MAX_YEARS = 2_000
MAX_AGES = 500
MAX_LAG_YEARS = 1_000
MAX_WINDOW_DAYS = 366
"""The days of catch that a trigger or a script can look back on."""
MAX_SIZE_CLASSES = 200
MAX_AREAS = 2_000
MAX_GRID_CELLS = 100_000
MAX_VESSELS = 100_000
MAX_REPLICATES = 1_000_000
MAX_STATE_SIZE = 50_000_000
"""Numbers that one replicate holds at once: areas x ages x size classes x growth steps, vessels x areas."""
MAX_SCENARIOS = 100_000
MAX_KEY_DEPTH = 32
"""The parts of a dotted key, and so the tables that lie inside one another."""


def check_sweep_size(*lengths: int) -> None:
    """Of the lists whose every combination is to be tried."""
    if (count := math.prod(lengths)) > MAX_SCENARIOS:
        raise InputError(f"that makes {count:,} scenarios, and the limit for a sweep is {MAX_SCENARIOS:,}")


def check_key_depth(parts: Sequence[str]) -> None:
    if len(parts) > MAX_KEY_DEPTH:
        raise InputError(f"{'.'.join(parts[:4])}... is nested deeper than the limit of {MAX_KEY_DEPTH} keys")
