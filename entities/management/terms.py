"""The terms of a quota, whoever sets its size."""

from collections.abc import Mapping
from typing import Literal

from limanda.entities.fishing.gear import Counts
from limanda.entities.parameters.numbers import Proportion
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.shares import require_whole
from limanda.entities.parameters.values import Names


@settings
class QuotaTerms(Settings):
    """A limit on a stock's catch or landings by some `fleets` in some `areas`, or by all in all.

    It is counted from 1 January, or with `by_quarter` from the start of each quarter. What is left at the
    end of such a period goes to the next, up to `carry_over` of the period's own amount. `when_taken` says
    whether the fleets stop, or fish on and discard the stock.
    """

    stock: str
    counts: Counts = "catch"
    fleets: Names | None = None
    areas: Names | None = None
    by_fleet: Mapping[str, Proportion] | None = None
    by_area: Mapping[str, Proportion] | None = None
    by_quarter: tuple[Proportion, Proportion, Proportion, Proportion] | None = None
    carry_over: Proportion = 0.0
    when_taken: Literal["stop", "discard"] = "stop"

    def _check(self) -> None:
        super()._check()
        for key in ("by_fleet", "by_area", "by_quarter"):
            if (shares := getattr(self, key)) is not None:
                require_whole(shares.values() if isinstance(shares, Mapping) else shares, key)

    @property
    def periods(self) -> int:
        return 4 if self.by_quarter else 1

    @property
    def scope(self) -> tuple[str, frozenset[str], frozenset[str]]:
        """As it is spelt."""
        return self.stock, frozenset(self.fleets or ()), frozenset(self.areas or ())
