"""Chance that lasts from one occasion to the next."""

import numpy as np
from attrs import define, field

from limanda.sim.batch import Array, Number


@define(eq=False)
class AR1Noise:
    """Standard normal deviates by replicate, each correlated with the one before. The first is as drawn."""

    _last: Array = field(default=np.full(1, np.nan), init=False)

    def next(self, drawn: Array, correlation: Number, spread: Number = 1.0) -> Array:
        """A replicate whose `spread` is 0 has no use for this one, and does not remember it."""
        if not isinstance(correlation, float) or correlation:
            remembered = np.asarray(correlation * self._last + np.sqrt(1 - correlation**2) * drawn)
            drawn = np.where(np.isnan(remembered), drawn, remembered)
        self._last = drawn if isinstance(spread, float) else np.where(spread, drawn, self._last)
        return drawn
