"""What a quota (TAC) is, before any catch is counted against it.

`QuotaTerms` are the settings that a `Quota` on the timeline and a `Manager` have in common. They divide time
into `QuotaPeriod`s. When either sets a quota, `Quotas` (quotas.py) stores the terms and the amount as a
`QuotaSpec`, under the `QuotaScope` that decides which earlier quota it replaces. The package's docstring has
a worked example.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from attrs import define

from limanda.entities.fishing.gear import CountedCatch
from limanda.entities.parameters.errors import SettingError, short_repr
from limanda.entities.parameters.fishing_year import FishingYear, fishing_year
from limanda.entities.parameters.numbers import (
    Days,
    NonNegative,
    NumberInRange,
    Proportion,
    as_list,
    read_each,
    require_sum_of_one,
)
from limanda.entities.parameters.settings import Settings, settings
from limanda.entities.parameters.values import DateInYear, Names, NumberOrTable
from limanda.sim.batch import ByReplicate, Mask
from limanda.sim.clock import YearlyDate
from limanda.sim.log.recorder import Cause


class QuotaPeriod(NamedTuple):
    """The time over which a quota is counted: a quarter, a fishing year, or several pooled years."""

    year: int
    """The fishing year, or the first of the pooled ones, named by the calendar year in which it starts."""
    quarter: int | None
    """The quarter of the fishing year, from 1 to 4. None if the quota is not split by quarter."""
    start: int
    """The tick at which the period begins."""
    stop: int
    """The tick at which the next period begins."""


def _read_by_vessel(value: object) -> object:
    """Read the `by_vessel` key: "equal", a list of shares, or a table by fleet of a share or a list."""

    def read_shares(shares: object) -> Any:
        read_share = NumberInRange(0, 1, same_in_all_replicates=True)
        if (items := as_list(shares)) is None:
            return read_share(shares)
        return tuple(read_each(enumerate(items), read_share).values())

    if isinstance(value, str) or not (isinstance(value, Mapping) or as_list(value)):
        if value != "equal":
            raise SettingError(
                f'expected "equal", a list of shares or a table by fleet, got {short_repr(value)}'
            )
        return value
    if isinstance(value, Mapping):
        by_fleet = read_each(value.items(), read_shares)
        require_sum_of_one(float(np.sum(shares)) for shares in by_fleet.values())
        return by_fleet
    by_vessel = read_shares(value)
    require_sum_of_one([float(np.sum(by_vessel))])
    return by_vessel


def vessel_shares_by_fleet(terms: QuotaTerms, fleets: Iterable[str]) -> Mapping[str, Any]:
    """Return a quota's `by_vessel` as a table: for each fleet "equal", its share, or a share by vessel."""
    return terms.by_vessel if isinstance(terms.by_vessel, Mapping) else dict.fromkeys(fleets, terms.by_vessel)


@settings
class QuotaTerms(Settings):
    """The rules of a quota (TAC), apart from its amount: what it counts, how it is split, and how it renews.

    A `Quota` on the timeline and a `Manager` both take these keys. A quota is counted over a period, which is
    a fishing year, a quarter or several pooled years. Once the period's amount is taken, fishing goes on for
    what may be borrowed, and then for `delay_days`.

    Parameters
    ----------
    stock
        The name of the stock.
    counts
        What counts against the quota: all the "catch", the "landings", or the "dead" catch, which is the
        landings and the discards that die.
    fleets, areas
        The fleets that the quota binds, and the areas or zones where it does. The default is all.
    by_fleet, by_area, by_quarter
        Shares that split the amount into parts, each with an account of its own. Each set must sum to 1.
    carry_over
        What is left at the end of a period goes to the next, up to this part of the period's own amount.
    when_taken
        Whether the fleets "stop", or fish on and "discard" the stock. A fleet's `stops_at` may overrule this.
    year_starts
        The first day of the fishing year, from which the quarters count too.
    pooled_years
        The number of years that one amount is for.
    roll_over
        With `by_quarter`, whether what a quarter leaves goes in full to the next quarter of the same year.
    borrow
        The part of the period's own amount that may be caught on top of it. It comes off the next year.
    delay_days
        The days from when the quota and all borrowing are taken until the fishery closes.
    payback
        How many times any excess, which is catch beyond the quota and all borrowing, comes off the next year.
    by_vessel
        Shares that give each vessel a quota of its own: "equal", a list by vessel, or a table by fleet with
        each fleet's share or a list for its vessels.
    tradable
        With `by_vessel`, whether vessels may lease quota to each other, as individual transferable quotas
        (ITQs).
    """

    stock: str
    counts: CountedCatch = "catch"
    fleets: Names | None = None
    areas: Names | None = None
    by_fleet: Mapping[str, Proportion] | None = None
    by_area: Mapping[str, Proportion] | None = None
    by_quarter: tuple[Proportion, Proportion, Proportion, Proportion] | None = None
    carry_over: Proportion = 0.0
    when_taken: Literal["stop", "discard"] = "stop"
    year_starts: DateInYear = "01-01"
    pooled_years: Annotated[int, NumberInRange(1, 100, is_integer=True)] = 1
    roll_over: bool = False
    borrow: Proportion = 0.0
    delay_days: Days | None = None
    payback: NonNegative = 0.0
    by_vessel: Annotated[str | Sequence[float] | Mapping[str, Any], _read_by_vessel] | None = None
    tradable: bool = False

    def _check(self) -> None:
        """Refuse shares that do not sum to 1, and keys that do not go together."""
        super()._check()
        for key in ("by_fleet", "by_area", "by_quarter"):
            if (shares := getattr(self, key)) is not None:
                require_sum_of_one(shares.values() if isinstance(shares, Mapping) else shares, key)
        if self.tradable and self.by_vessel is None:
            raise SettingError("goes with by_vessel, as only vessels have quota to lease", "tradable")
        if self.by_vessel is not None and np.any(self.closing_delay):
            raise SettingError("does not go with by_vessel, where each stops at its own quota", "delay_days")
        if self.roll_over and not self.by_quarter:
            raise SettingError("goes with by_quarter; between years, use carry_over", "roll_over")
        if self.pooled_years > 1 and self.by_quarter:
            raise SettingError("a quota for several years together cannot be by_quarter too", "pooled_years")
        period_days = 92 if self.by_quarter else 366 * self.pooled_years
        if np.any(self.closing_delay >= period_days):
            raise SettingError(
                f"the quota renews within {period_days} days, so the fishery would never close", "delay_days"
            )

    @property
    def closing_delay(self) -> float:
        """The days from when the quota is taken until the fishery closes."""
        return 0.0 if self.delay_days is None else self.delay_days

    @property
    def in_numbers(self) -> bool:
        """Whether the quota is in thousands of fish, and not tonnes. Only a timeline's `Quota` can be."""
        return False

    @property
    def year(self) -> FishingYear:
        """The fishing year that begins on `year_starts`."""
        return fishing_year(self.year_starts)

    @property
    def renewals(self) -> tuple[YearlyDate, ...]:
        """The yearly dates on which a new period may begin."""
        return self.year.quarter_starts[: 4 if self.by_quarter else 1]

    @property
    def scope(self) -> tuple[str, frozenset[str], frozenset[str], bool]:
        """The stock, fleets, areas and `in_numbers` as the scenario spells them, with an empty set for all.

        The checks of a scenario compare these. A run uses `QuotaScope`, in which the names are resolved.
        """
        return self.stock, frozenset(self.fleets or ()), frozenset(self.areas or ()), self.in_numbers

    def period_at(self, tick: int, first_year: int) -> QuotaPeriod:
        """Find the period in which a tick falls. Pooled years count from the fishing year `first_year`."""
        if not self.by_quarter:
            return self.years_at(tick, first_year)
        year, quarter = self.year.year_at(tick), self.year.quarter_at(tick)
        start, stop = self.year.start_tick(year, quarter), self.year.start_tick(year, quarter + 1)
        return QuotaPeriod(year, quarter + 1, start, stop)

    def years_at(self, tick: int, first_year: int) -> QuotaPeriod:
        """Find the fishing year, or the pooled years, in which a tick falls. One amount is for that time."""
        year = self.year.year_at(tick)
        year -= (year - first_year) % self.pooled_years
        start, stop = self.year.start_tick(year), self.year.start_tick(year + self.pooled_years)
        return QuotaPeriod(year, None, start, stop)


class QuotaScope(NamedTuple):
    """Whom a quota binds and where. A later quota replaces an earlier one only if their scopes are equal.

    Fleets and areas are listed in full and sorted, so naming them all is the same as naming none. Quotas
    begin and renew in the sorted order of their scopes, which does not depend on which was set first.
    """

    manager: str
    """The manager who set the quota, so that each has scopes of its own. It is empty on the timeline."""
    stock: str
    fleets: tuple[str, ...]
    areas: tuple[str, ...]
    in_numbers: bool


@define(eq=False)
class QuotaSpec:
    """A quota as the timeline, a script or a manager has set it: its terms together with its amount.

    A spec lasts until it is revoked. For each period in which it is the latest of its scope, `Quotas` makes
    new `SubQuota`s from it.
    """

    key: Hashable
    """An object that stands for whoever set the quota, and by which it is revoked."""
    terms: QuotaTerms
    amount: NumberOrTable | ByReplicate
    """The tonnes, or thousands of fish, for a fishing year or for the pooled years. It may be by year."""
    cause: Cause
    """The event that led to the quota."""
    scope: QuotaScope
    first_year: int
    """The fishing year from which pooled years count."""
    mask: Mask
    """The replicates in which the quota was set and has not been revoked."""
    stops_all_fleets: bool
    """Whether it stops even the fleets that would fish on until another quota is taken, as in a forecast."""
