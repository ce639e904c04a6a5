"""What comes of one meeting of a manager."""

from typing import NamedTuple

import numpy as np

from limanda.sim.batch import Array, where_each

_NOTHING = np.full(1, np.nan)


class RuleResult(NamedTuple):
    """By replicate. Amounts are NaN where the rule gave no advice."""

    benchmarks: Array
    """What the rule has fixed so far."""
    advice: Array = _NOTHING
    advised: Array = _NOTHING
    """The same, or the effort that would take it."""
    pace: Array = _NOTHING
    effort: Array = _NOTHING
    tonnes: Array = _NOTHING
    """These three are after the limit on change. The first two are NaN unless it sets effort."""
    limit: Array = np.full(1, "")
    ssb: Array = _NOTHING

    def where(self, marked: Array, otherwise: RuleResult) -> RuleResult:
        return RuleResult(*where_each(marked, self, otherwise))
