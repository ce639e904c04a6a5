"""The terms of a quota, whoever sets its size."""

from collections.abc import Hashable, Mapping, Sequence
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
from limanda.sim.batch import Array, Mask
from limanda.sim.clock import YearlyDate
from limanda.sim.log.recorder import Cause


class QuotaPeriod(NamedTuple):
    """A quarter, a fishing year or several, over which a quota is counted."""

    year: int
    """The first."""
    quarter: int | None
    """From 1."""
    start: int
    stop: int


def _read_by_vessel(value: object) -> object:
    def shares(value: object) -> Any:
        share = NumberInRange(0, 1, same_in_all_replicates=True)
        return (
            share(value)
            if (items := as_list(value)) is None
            else tuple(read_each(enumerate(items), share).values())
        )

    if isinstance(value, str) or not (isinstance(value, Mapping) or as_list(value)):
        if value != "equal":
            raise SettingError(
                f'expected "equal", a list of shares or a table by fleet, got {short_repr(value)}'
            )
        return value
    by_fleet = read_each(value.items(), shares) if isinstance(value, Mapping) else {"": shares(value)}
    require_sum_of_one(float(np.sum(each)) for each in by_fleet.values())
    return by_fleet if isinstance(value, Mapping) else by_fleet[""]


@settings
class QuotaTerms(Settings):
    """A limit on a stock's catch, landings or dead catch by some `fleets` in some `areas`, or by all in all.

    It is counted over a year that begins on `year_starts`, over each of its quarters, or over `pooled_years`.
    What is left at the end of such a period goes to the next, up to `carry_over` of the period's own amount,
    or with `roll_over` in full between the quarters of a year. Fishing goes on for up to the part `borrow`
    more, and then for `delay_days`. What was borrowed comes off the next year, as does `payback` times any
    excess beyond that. `when_taken` says whether the fleets stop, or fish on and discard the stock.

    `by_vessel` gives each vessel a quota of its own, which it may lease to others if that is `tradable`. The
    shares are "equal", a list by vessel, or by fleet: each fleet's share, or a list for its vessels.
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
        if np.any(self.closing_delay >= (days := 92 if self.by_quarter else 366 * self.pooled_years)):
            raise SettingError(
                f"the quota renews within {days} days, so the fishery would never close", "delay_days"
            )

    @property
    def closing_delay(self) -> float:
        """In days."""
        return 0.0 if self.delay_days is None else self.delay_days

    @property
    def in_numbers(self) -> bool:
        """Whether its amounts are thousands of fish, and not tonnes."""
        return False

    @property
    def year(self) -> FishingYear:
        return fishing_year(self.year_starts)

    @property
    def renewals(self) -> tuple[YearlyDate, ...]:
        return self.year.quarter_starts[: 4 if self.by_quarter else 1]

    @property
    def scope(self) -> tuple[str, frozenset[str], frozenset[str], bool]:
        """As it is spelt."""
        return self.stock, frozenset(self.fleets or ()), frozenset(self.areas or ()), self.in_numbers

    def period_at(self, tick: int, first_year: int) -> QuotaPeriod:
        """Pooled years count from the first."""
        if not self.by_quarter:
            return self.years_at(tick, first_year)
        year, quarter = self.year.year_at(tick), self.year.quarter_at(tick)
        return QuotaPeriod(
            year, quarter + 1, *(self.year.start_tick(year, quarter + each) for each in (0, 1))
        )

    def years_at(self, tick: int, first_year: int) -> QuotaPeriod:
        """The fishing year, or the pooled ones, that one amount is for."""
        year = self.year.year_at(tick)
        year -= (year - first_year) % self.pooled_years
        return QuotaPeriod(
            year, None, self.year.start_tick(year), self.year.start_tick(year + self.pooled_years)
        )


class QuotaScope(NamedTuple):
    """Whom a quota binds and where, however that was spelt. A manager's quotas have a scope of their own.

    Quotas are set in the order of their scopes, which cannot depend on the order in which they came.
    """

    manager: str
    """Empty on the timeline."""
    stock: str
    fleets: tuple[str, ...]
    areas: tuple[str, ...]
    in_numbers: bool


@define(eq=False)
class QuotaSpec:
    key: Hashable
    terms: QuotaTerms
    amount: NumberOrTable | Array
    cause: Cause
    scope: QuotaScope
    first_year: int
    """From which pooled years count."""
    mask: Mask
    """The replicates that it was given for, and has not ended in."""
    stops_all_fleets: bool
    """Whether it stops even the fleets that would fish on until another quota is taken."""
