"""Values that may differ by age, size, area and year."""

import datetime as dt
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Annotated, Any

import numpy as np
from attrs import evolve, frozen

from limanda.entities.parameters.curves import Curve
from limanda.entities.parameters.errors import SettingError, brief, keyed, under
from limanda.entities.parameters.names import NOWHERE, Areas
from limanda.entities.parameters.numbers import SAME_IN_ALL, Within, as_list, read_each, stacked
from limanda.entities.parameters.rule_answers import checked
from limanda.entities.parameters.settings import has_draws
from limanda.sim.batch import Array, Number
from limanda.sim.clock import Date, is_yearly_date, parse_yearly_dates, to_tick, to_yearly_date
from limanda.sim.errors import InputError, unknown_name_message

type Value = float | Sequence[float] | Array | Curve | Callable[[Array], Array] | Mapping[Any, Any]
"""One number, a list by age, a curve, or a table of any of these by area or by year."""
LATER = "later"
"""In a table by year, the key for all years after the last that it lists."""


@frozen
class ValueReader:
    number: Within
    by_age: bool = True
    takes_later: bool = True

    def __call__(self, value: object) -> Value:
        is_curve = isinstance(value, Curve) or callable(value)
        if isinstance(value, Mapping):
            if "file" in value:
                raise SettingError("a file is read by load() or read_values(); pass on what that returns")
            is_curve = "curve" in value
            if not is_curve:
                if not value:
                    raise SettingError("expected a table by area or by year, got an empty one")
                if LATER in value and not self.takes_later:
                    raise SettingError("a series lists each of its years", LATER)
                entries = ((str(key), item) for key, item in value.items())
                return read_each(sorted(entries, key=lambda entry: entry[0] == LATER), self)
        items = as_list(value)
        if (is_curve or items is not None) and not self.by_age:
            raise SettingError(f"expected a number or a table like {{ 2020 = 1.5 }}, got {brief(value)}")
        if is_curve:
            return Curve.read(value)
        if items is not None:
            return tuple(read_each(enumerate(items), self.number).values())
        number: float = self.number(value)
        return number


type ByAge = Annotated[Value, ValueReader(Within(0))]
type ShareByAge = Annotated[Value, ValueReader(Within(0, 1))]
type Yearly = Annotated[float | Mapping[Any, Any], ValueReader(Within(0), by_age=False)]
type Series = Annotated[float | Mapping[Any, Any], ValueReader(Within(), by_age=False, takes_later=False)]


type Dates = str | float | Sequence[str | float]


def _refuse_draws(date: object) -> None:
    if has_draws(date):
        raise SettingError(f"a date {SAME_IN_ALL}")


def _read_date(value: Date) -> Date:
    _refuse_draws(value)
    to_yearly_date(str(value)) if is_yearly_date(value) else to_tick(value)
    if isinstance(value, dt.datetime):
        return value.date()
    return value.item() if isinstance(value, np.generic) else value


def _read_yearly_date(value: str | float) -> str | float:
    _refuse_draws(value)
    to_yearly_date(value)
    return value


def read_yearly_dates(value: Dates) -> Dates:
    _refuse_draws(value)
    value = value if (items := as_list(value)) is None else tuple(items)
    parse_yearly_dates(value)
    return value


def _read_names(value: object) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else as_list(value)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise SettingError(f"expected a name or a list of names, got {brief(value)}")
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

    def value(self, value: Value, key: str, high: float = math.inf) -> Array:
        """A value over (replicate, step, area, cell). An axis along which it is constant has length 1."""
        if isinstance(value, Mapping):
            if not by_area(value, self.areas):
                return self.value(_entry_for(value, self.year), key, high)
            here = evolve(self, areas=NOWHERE)
            parts = [here.value(each, key, high) for each in (*value.values(), 0.0)]
            return np.concatenate(np.broadcast_arrays(*parts), axis=2).take(self.areas.smallest_of(value), 2)
        if isinstance(value, Curve):
            return self._along(value, key, high)[:, :, None]
        if isinstance(value, tuple):
            table: Array = stacked(value).repeat(self.size_classes, axis=-1)
            return table.reshape(-1, 1, 1, len(value) * self.size_classes)
        return np.array(value, float).reshape(-1, 1, 1, 1)

    def amount(self, value: Value, key: str, high: float = math.inf) -> Array:
        """The same for something that is shared out: a zone's is spread over its areas by their size."""
        if not isinstance(value, Mapping):
            return self.value(value, key, high)
        if not by_area(value, self.areas):
            return self.amount(_entry_for(value, self.year), key, high)
        here, areas = evolve(self, areas=NOWHERE), self.areas
        parts = np.broadcast_arrays(*(here.value(each, key, high) for each in value.values()))
        total = np.zeros((*parts[0].shape[:2], len(areas), parts[0].shape[3]))
        for place, part in zip(value, parts, strict=True):
            total[:, :, areas.positions(place)] += part * areas.spread(place)[:, None]
        return total

    def is_by_area(self, value: Value | None) -> bool:
        """Whether this year's value is."""
        return isinstance(value, Mapping) and (
            by_area(value, self.areas) or self.is_by_area(_entry_for(value, self.year))
        )

    def for_areas(self, value: Value) -> Array:
        """A value that does not depend on age, over (replicate, area)."""
        return self.value(value, "")[:, 0, :, 0]

    def _along(self, curve: Curve, key: str, high: float) -> Array:
        """A curve over (replicate, step, cell)."""
        size = self.lengths
        if size is None or curve.by == "age":
            size = np.repeat(self.ages, self.size_classes).astype(float)[None, None]
        if has_draws(curve):
            found = curve.by_replicate(size)
            return checked(found, curve, key, found.shape, high=high)
        flat = size.reshape(-1, size.shape[2])
        found = checked(curve.at(flat), curve, key, flat.shape, high=high)
        return found[None] if len(found) == 1 else found.reshape(*size.shape[:2], -1)


def in_year[N: Number](value: N | Mapping[str, N], year: int) -> N:
    return _entry_for(value, year) if isinstance(value, Mapping) else value


def _entry_for[T](table: Mapping[str, T], year: int) -> T:
    """A forecast may look past the end of a table, whose last value then holds. A run is checked not to."""
    earlier = (each for each in table if _is_before(each, year))
    return table[key_for(table, year) or max(earlier, key=int, default=next(iter(table)))]


def key_for(table: Mapping[str, object], year: int) -> str | None:
    """The entry of a table by year that holds in a year, if there is one."""
    if (key := str(year)) in table:
        return key
    is_later = LATER in table and all(_is_before(each, year) for each in table if each != LATER)
    return LATER if is_later else None


def _is_before(key: str, year: int) -> bool:
    return key != LATER and int(key) < year


def for_replicates(value: Yearly | Array, year: int) -> Array:
    """One year of a yearly value, as an array by replicate."""
    return np.array(in_year(value, year), float).reshape(-1)


def by_area(table: Mapping[str, object], areas: Sequence[str]) -> bool:
    """Whether a table is by area and not by year. An area's name may be a number too."""
    first = next(iter(table))
    return first in areas or not first.isdecimal()


def leaves(value: Value) -> Iterator[Value]:
    """The numbers, lists and curves in a value."""
    if isinstance(value, Mapping):
        for item in value.values():
            yield from leaves(item)
    else:
        yield value


def curves_by_length(*values: Value | None) -> list[Curve]:
    """Those in some values that follow length, if the stock grows."""
    found = (leaf for value in values if value is not None for leaf in leaves(value))
    return [leaf for leaf in found if isinstance(leaf, Curve) and leaf.by != "age"]


@frozen
class Shape:
    """What a value must cover, to be checked before a run."""

    years: range
    areas: Areas = NOWHERE
    needed_areas: Sequence[str] | None = None
    ages: range = range(0)
    grows: bool = False
    adds_up: bool = False
    """Whether it is an amount, so that overlapping zones both count."""

    def check(self, value: Value | None, key: str) -> None:
        try:
            self._check(value)
        except InputError as error:
            raise keyed(error, key) from None

    def _check(self, value: Value | None) -> None:
        if isinstance(value, Mapping):
            self._check_table(value)
        elif isinstance(value, tuple | Curve) and not self.ages:
            raise SettingError("expected a number: a biomass stock has no ages or sizes")
        elif isinstance(value, tuple) and len(value) != len(self.ages):
            raise SettingError(
                f"expected {len(self.ages)} values, for ages {self.ages[0]} to {self.ages[-1]}, "
                f"got {len(value)}"
            )
        elif isinstance(value, Curve) and value.by == "length" and not self.grows:
            raise SettingError("this curve is by length, but the stock has no growth")

    def _check_table(self, table: Mapping[str, Value]) -> None:
        if not by_area(table, self.areas):
            for key in table:
                if not key.isdecimal() and key != LATER:
                    raise SettingError(f"expected a year in this table by year, got {key!r}")
            if missing := [year for year in self.years if key_for(table, year) is None]:
                span = f"{missing[0]}" if len(missing) == 1 else f"{len(missing)} years from {missing[0]}"
                raise SettingError(
                    f"no value for {span}; the run needs every year from {self.years[0]} to {self.years[-1]}"
                )
            inner = self
        else:
            for key in table:
                if key not in self.areas:
                    choices = [*self.areas.places, *["curve"] * bool(self.ages)]
                    raise SettingError(
                        unknown_name_message("key", key, choices)
                        if choices
                        else f"expected a year, got {key!r}"
                    )
            if (missed := self.areas.mask(self.needed_areas) & ~self.areas.mask(table)).any():
                rest = '; the zone "all" gives one to all other cells' * (self.areas.km2 is not None)
                raise SettingError(f"no value for area {self.areas[missed.argmax()]!r}{rest}")
            if self.areas.zones and not self.adds_up:
                self.areas.require_nested(table)
            inner = evolve(self, areas=NOWHERE)
        for key, item in table.items():
            with under(key):
                inner._check(item)
