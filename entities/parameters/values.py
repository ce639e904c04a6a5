"""Values that may differ by age, size, area and year."""

import datetime as dt
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from attrs import evolve, frozen

from limanda.entities.parameters.curves import Curve
from limanda.entities.parameters.errors import SettingError, errors_under_key, short_repr, with_key_prefix
from limanda.entities.parameters.names import NO_AREAS, Areas
from limanda.entities.parameters.numbers import (
    SAME_IN_ALL_REPLICATES_MESSAGE,
    NumberInRange,
    as_list,
    read_each,
    stack_numbers,
)
from limanda.entities.parameters.rule_answers import check_answer
from limanda.entities.parameters.settings import varies_by_replicate
from limanda.sim.batch import Array, Number
from limanda.sim.clock import Date, is_yearly_date, parse_yearly_dates, to_tick, to_yearly_date
from limanda.sim.errors import InputError, unknown_name_message

type ParameterValue = float | Sequence[float] | Array | Curve | Callable[[Array], Array] | Mapping[Any, Any]
"""One number, a list by age, a curve, or a table of any of these by area or by year."""
LATER_YEARS_KEY = "later"
"""In a table by year, the key for all years after the last that it lists."""


@frozen
class ValueReader:
    read_number: NumberInRange
    by_age: bool = True
    allows_later_key: bool = True

    def __call__(self, value: object) -> ParameterValue:
        is_curve = isinstance(value, Curve) or callable(value)
        if isinstance(value, Mapping):
            if "file" in value:
                raise SettingError("a file is read by load() or read_values(); pass on what that returns")
            is_curve = "curve" in value
            if not is_curve:
                if not value:
                    raise SettingError("expected a table by area or by year, got an empty one")
                if LATER_YEARS_KEY in value and not self.allows_later_key:
                    raise SettingError("a series lists each of its years", LATER_YEARS_KEY)
                entries = ((str(key), item) for key, item in value.items())
                return read_each(sorted(entries, key=lambda entry: entry[0] == LATER_YEARS_KEY), self)
        items = as_list(value)
        if (is_curve or items is not None) and not self.by_age:
            raise SettingError(f"expected a number or a table like {{ 2020 = 1.5 }}, got {short_repr(value)}")
        if is_curve:
            return Curve.read(value)
        if items is not None:
            return tuple(read_each(enumerate(items), self.read_number).values())
        number: float = self.read_number(value)
        return number


type ByAge = Annotated[ParameterValue, ValueReader(NumberInRange(0))]
type ShareByAge = Annotated[ParameterValue, ValueReader(NumberInRange(0, 1))]
type NumberOrTable = Annotated[float | Mapping[Any, Any], ValueReader(NumberInRange(0), by_age=False)]
type EnvironmentalSeries = Annotated[
    float | Mapping[Any, Any], ValueReader(NumberInRange(), by_age=False, allows_later_key=False)
]


type Dates = str | float | Sequence[str | float]


def _require_same_in_all_replicates(date: object) -> None:
    if varies_by_replicate(date):
        raise SettingError(f"a date {SAME_IN_ALL_REPLICATES_MESSAGE}")


def _read_date(value: Date) -> Date:
    _require_same_in_all_replicates(value)
    to_yearly_date(str(value)) if is_yearly_date(value) else to_tick(value)
    if isinstance(value, dt.datetime):
        return value.date()
    return value.item() if isinstance(value, np.generic) else value


def _read_yearly_date(value: str | float) -> str | float:
    _require_same_in_all_replicates(value)
    to_yearly_date(value)
    return value


def read_yearly_dates(value: Dates) -> Dates:
    _require_same_in_all_replicates(value)
    value = value if (items := as_list(value)) is None else tuple(items)
    parse_yearly_dates(value)
    return value


def _read_names(value: object) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else as_list(value)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise SettingError(f"expected a name or a list of names, got {short_repr(value)}")
    if len(set(names)) < len(names):
        raise SettingError(f"{next(name for name in names if names.count(name) > 1)!r} is listed twice")
    return tuple(names)


type Names = Annotated[Sequence[str], _read_names]
type AnyDate = Annotated[Date, _read_date]
type DateInYear = Annotated[str | float, _read_yearly_date]
type DatesInYear = Annotated[Dates, read_yearly_dates]


@frozen(eq=False)
class ValueContext:
    """Where a value is wanted. A cell is one size class of one age."""

    areas: Areas
    year: int
    ages: range = range(1)
    size_classes: int = 1
    lengths: Array | None = None
    """Over (replicate, step, cell), in a stock that grows."""

    def evaluate(self, value: ParameterValue, key: str, high: float = math.inf) -> Array:
        """A value over (replicate, step, area, cell). An axis along which it is constant has length 1."""
        if isinstance(value, Mapping):
            if not is_table_by_area(value, self.areas):
                return self.evaluate(_entry_for_year(value, self.year), key, high)
            here = evolve(self, areas=NO_AREAS)
            parts = [here.evaluate(each, key, high) for each in (*value.values(), 0.0)]
            return np.concatenate(np.broadcast_arrays(*parts), axis=2).take(
                self.areas.smallest_place_by_area(value), 2
            )
        if isinstance(value, Curve):
            return self._evaluate_curve(value, key, high)[:, :, None]
        if isinstance(value, tuple):
            table: Array = stack_numbers(value).repeat(self.size_classes, axis=-1)
            return table.reshape(-1, 1, 1, len(value) * self.size_classes)
        return np.array(value, float).reshape(-1, 1, 1, 1)

    def evaluate_amount(self, value: ParameterValue, key: str, high: float = math.inf) -> Array:
        """The same for something that is shared out: a zone's is spread over its areas by their size."""
        if not isinstance(value, Mapping):
            return self.evaluate(value, key, high)
        if not is_table_by_area(value, self.areas):
            return self.evaluate_amount(_entry_for_year(value, self.year), key, high)
        here, areas = evolve(self, areas=NO_AREAS), self.areas
        parts = np.broadcast_arrays(*(here.evaluate(each, key, high) for each in value.values()))
        total = np.zeros((*parts[0].shape[:2], len(areas), parts[0].shape[3]))
        for place, part in zip(value, parts, strict=True):
            total[:, :, areas.positions(place)] += part * areas.shares_by_size(place)[:, None]
        return total

    def is_by_area(self, value: ParameterValue | None) -> bool:
        """Whether this year's value is."""
        return isinstance(value, Mapping) and (
            is_table_by_area(value, self.areas) or self.is_by_area(_entry_for_year(value, self.year))
        )

    def evaluate_by_area(self, value: ParameterValue) -> Array:
        """A value that does not depend on age, over (replicate, area)."""
        return self.evaluate(value, "")[:, 0, :, 0]

    def _evaluate_curve(self, curve: Curve, key: str, high: float) -> Array:
        """A curve over (replicate, step, cell)."""
        size = self.lengths
        if size is None or curve.by == "age":
            size = np.repeat(self.ages, self.size_classes).astype(float)[None, None]
        if varies_by_replicate(curve):
            found = curve.by_replicate(size)
            return check_answer(found, curve, key, found.shape, high=high)
        flat = size.reshape(-1, size.shape[2])
        found = check_answer(curve.at(flat), curve, key, flat.shape, high=high)
        return found[None] if len(found) == 1 else found.reshape(*size.shape[:2], -1)


def value_in_year[N: Number](value: N | Mapping[str, N], year: int) -> N:
    return _entry_for_year(value, year) if isinstance(value, Mapping) else value


def _entry_for_year[T](table: Mapping[str, T], year: int) -> T:
    """A forecast may look past the end of a table, whose last value then holds. A run is checked not to."""
    earlier = (each for each in table if _is_before(each, year))
    return table[key_for_year(table, year) or max(earlier, key=int, default=next(iter(table)))]


def key_for_year(table: Mapping[str, object], year: int) -> str | None:
    """The entry of a table by year that holds in a year, if there is one."""
    if (key := str(year)) in table:
        return key
    is_later = LATER_YEARS_KEY in table and all(
        _is_before(each, year) for each in table if each != LATER_YEARS_KEY
    )
    return LATER_YEARS_KEY if is_later else None


def _is_before(key: str, year: int) -> bool:
    return key != LATER_YEARS_KEY and int(key) < year


def year_value_by_replicate(value: NumberOrTable | Array, year: int) -> Array:
    """One year of a yearly value, as an array by replicate."""
    return np.array(value_in_year(value, year), float).reshape(-1)


def is_table_by_area(table: Mapping[str, object], areas: Sequence[str]) -> bool:
    """Whether a table is by area and not by year. An area's name may be a number too."""
    first = next(iter(table))
    return first in areas or not first.isdecimal()


def leaf_values(value: ParameterValue) -> Iterator[ParameterValue]:
    """The numbers, lists and curves in a value."""
    if isinstance(value, Mapping):
        for item in value.values():
            yield from leaf_values(item)
    else:
        yield value


def curves_by_length(*values: ParameterValue | None) -> list[Curve]:
    """Those in some values that follow length, if the stock grows."""
    found = (leaf for value in values if value is not None for leaf in leaf_values(value))
    return [leaf for leaf in found if isinstance(leaf, Curve) and leaf.by != "age"]


@frozen
class RequiredCoverage:
    """What a value must cover, to be checked before a run."""

    years: range
    areas: Areas = NO_AREAS
    needed_areas: Sequence[str] | None = None
    ages: range = range(0)
    has_growth: bool = False
    is_additive: bool = False
    """Whether it is an amount, so that overlapping zones both count."""

    def check(self, value: ParameterValue | None, key: str) -> None:
        try:
            self._check(value)
        except InputError as error:
            raise with_key_prefix(error, key) from None

    def _check(self, value: ParameterValue | None) -> None:
        if isinstance(value, Mapping):
            self._check_table(value)
        elif isinstance(value, tuple | Curve) and not self.ages:
            raise SettingError("expected a number: a biomass stock has no ages or sizes")
        elif isinstance(value, tuple) and len(value) != len(self.ages):
            raise SettingError(
                f"expected {len(self.ages)} values, for ages {self.ages[0]} to {self.ages[-1]}, "
                f"got {len(value)}"
            )
        elif isinstance(value, Curve) and value.by == "length" and not self.has_growth:
            raise SettingError("this curve is by length, but the stock has no growth")

    def _check_table(self, table: Mapping[str, ParameterValue]) -> None:
        if not is_table_by_area(table, self.areas):
            for key in table:
                if not key.isdecimal() and key != LATER_YEARS_KEY:
                    raise SettingError(f"expected a year in this table by year, got {key!r}")
            if missing := [year for year in self.years if key_for_year(table, year) is None]:
                span = f"{missing[0]}" if len(missing) == 1 else f"{len(missing)} years from {missing[0]}"
                raise SettingError(
                    f"no value for {span}; the run needs every year from {self.years[0]} to {self.years[-1]}"
                )
            inner = self
        else:
            for key in table:
                if key not in self.areas:
                    choices = [*self.areas.place_names, *["curve"] * bool(self.ages)]
                    raise SettingError(
                        unknown_name_message("key", key, choices)
                        if choices
                        else f"expected a year, got {key!r}"
                    )
            if (missed := self.areas.mask(self.needed_areas) & ~self.areas.mask(table)).any():
                rest = '; the zone "all" gives one to all other cells' * (self.areas.km2 is not None)
                raise SettingError(f"no value for area {self.areas[missed.argmax()]!r}{rest}")
            if self.areas.zones and not self.is_additive:
                self.areas.require_nested(table)
            inner = evolve(self, areas=NO_AREAS)
        for key, item in table.items():
            with errors_under_key(key):
                inner._check(item)
