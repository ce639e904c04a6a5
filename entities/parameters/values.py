"""Settings that may differ by age, size, area and year, and settings that are dates or names.

A value such as natural mortality may be one number, a list by age, a curve, or a table of any of these by
area or by year. Three classes deal with such a value in turn. `ValueReader` checks its form as the settings
are made. `RequiredCoverage` checks before a run that it covers the scenario's years, areas and ages.
`ValueContext` turns it into an array during the run.
"""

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
from limanda.sim.batch import Array, ByReplicate, ByReplicateArea, Number
from limanda.sim.clock import Date, is_yearly_date, parse_yearly_dates, to_tick, to_yearly_date
from limanda.sim.errors import InputError, unknown_name_message

type ParameterValue = float | Sequence[float] | Array | Curve | Callable[[Array], Array] | Mapping[Any, Any]
"""One number, a list by age, a curve, or a table of any of these by area or by year."""
LATER_YEARS_KEY = "later"
"""In a table by year, the key for all years after the last that it lists."""


@frozen
class ValueReader:
    """A reader that checks the form of a `ParameterValue`, and the range of each number in it.

    Lists become tuples, the keys of tables become strings, and a function or a table with the key `curve`
    becomes a `Curve`.
    """

    read_number: NumberInRange
    by_age: bool = True
    """Whether lists by age and curves are allowed, as well as numbers and tables."""
    allows_later_key: bool = True
    """Whether a table by year may have the key `later`."""

    def __call__(self, value: object) -> ParameterValue:
        is_curve = isinstance(value, Curve) or callable(value)
        if isinstance(value, Mapping):
            if "file" in value:
                raise SettingError("a file is read by load() or read_values(); pass on what that returns")
            is_curve = "curve" in value or callable(value.get("function"))
            if not is_curve:
                if not value:
                    raise SettingError("expected a table by area or by year, got an empty one")
                if LATER_YEARS_KEY in value and not self.allows_later_key:
                    raise SettingError("a series lists each of its years", LATER_YEARS_KEY)
                entries = ((str(key), item) for key, item in value.items())
                # `later` goes last, because the first key tells a table by year from one by area.
                ordered = sorted(entries, key=lambda entry: entry[0] == LATER_YEARS_KEY)
                return read_each(ordered, self)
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
"""A `ParameterValue` whose numbers are 0 or more."""
type ShareByAge = Annotated[ParameterValue, ValueReader(NumberInRange(0, 1))]
"""A `ParameterValue` whose numbers are from 0 to 1."""
type NumberOrTable = Annotated[float | Mapping[Any, Any], ValueReader(NumberInRange(0), by_age=False)]
"""A number of 0 or more, or a table of such numbers by year or by area."""
type EnvironmentalSeries = Annotated[
    float | Mapping[Any, Any], ValueReader(NumberInRange(), by_age=False, allows_later_key=False)
]
"""A number of either sign, or a table of such numbers that lists each of its years."""


type Dates = str | float | Sequence[str | float]
"""One yearly date, a list of yearly dates, or an interval such as `"month"`."""


def _require_same_in_all_replicates(date: object) -> None:
    if varies_by_replicate(date):
        raise SettingError(f"a date {SAME_IN_ALL_REPLICATES_MESSAGE}")


def _read_date(value: Date) -> Date:
    """Check a date, a decimal year or a yearly date. A datetime loses its time of day."""
    _require_same_in_all_replicates(value)
    # The conversions are made only for the errors that they raise.
    if is_yearly_date(value):
        to_yearly_date(str(value))
    else:
        to_tick(value)
    if isinstance(value, dt.datetime):
        return value.date()
    return value.item() if isinstance(value, np.generic) else value


def _read_yearly_date(value: str | float) -> str | float:
    _require_same_in_all_replicates(value)
    to_yearly_date(value)
    return value


def read_yearly_dates(value: Dates) -> Dates:
    """Check one or more yearly dates, or an interval such as `"month"`. A list becomes a tuple."""
    _require_same_in_all_replicates(value)
    if (items := as_list(value)) is not None:
        value = tuple(items)
    parse_yearly_dates(value)
    return value


def _read_names(value: object) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else as_list(value)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise SettingError(f"expected a name or a list of names, got {short_repr(value)}")
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise SettingError(f"{repeated!r} is listed twice")
    return tuple(names)


type Names = Annotated[Sequence[str], _read_names]
"""One name or a list of different names. Either is read as a tuple."""
type AnyDate = Annotated[Date, _read_date]
"""A date (`1960-05-01`), a decimal year (`1960.4`) or a yearly date (`"05-01"`)."""
type DateInYear = Annotated[str | float, _read_yearly_date]
"""A date that comes every year: `"05-01"`, or a fraction of the year such as 0.4."""
type DatesInYear = Annotated[Dates, read_yearly_dates]


@frozen(eq=False)
class ValueContext:
    """The year, areas, ages and lengths for which settings are to be turned into arrays.

    A stock makes a context for its present state. `evaluate` then gives a setting such as weight or
    selectivity as an array with the same four axes, however the user wrote the setting. On those axes, a
    *cell* is one size class of one age, with the classes of each age side by side. A *step* is a part of the
    year over which lengths are held constant.
    """

    areas: Areas
    year: int
    ages: range = range(1)
    size_classes: int = 1
    """The number of size classes in each age."""
    lengths: Array | None = None
    """The lengths of the fish over (replicate, step, cell), or None in a stock without growth."""

    def evaluate(self, value: ParameterValue, key: str, high: float = math.inf) -> Array:
        """Turn a rate or other value into an array over (replicate, step, area, cell).

        An axis along which the value is constant has length 1. A zone's value holds in each of its areas, and
        an area that a table leaves out gets 0. A curve that gives less than 0 or more than `high` raises an
        error, in which `key` names the value.
        """
        if isinstance(value, Mapping):
            if not is_table_by_area(value, self.areas):
                return self.evaluate(_entry_for_year(value, self.year), key, high)
            within_place = evolve(self, areas=NO_AREAS)
            # An area in none of the places has the index -1, which picks the 0 at the end.
            parts = [within_place.evaluate(entry, key, high) for entry in (*value.values(), 0.0)]
            by_place = np.concatenate(np.broadcast_arrays(*parts), axis=2)
            return by_place.take(self.areas.smallest_place_by_area(value), axis=2)
        if isinstance(value, Curve):
            return self._evaluate_curve(value, key, high)[:, :, None]
        if isinstance(value, tuple):
            table: Array = stack_numbers(value).repeat(self.size_classes, axis=-1)
            return table.reshape(-1, 1, 1, len(value) * self.size_classes)
        return np.array(value, float).reshape(-1, 1, 1, 1)

    def evaluate_amount(self, value: ParameterValue, key: str, high: float = math.inf) -> Array:
        """Turn an amount, such as a biomass or a share, into an array over (replicate, step, area, cell).

        Unlike in `evaluate`, a zone's amount is spread over its areas by their size, and amounts add up where
        zones overlap.
        """
        if not isinstance(value, Mapping):
            return self.evaluate(value, key, high)
        areas = self.areas
        if not is_table_by_area(value, areas):
            return self.evaluate_amount(_entry_for_year(value, self.year), key, high)
        within_place = evolve(self, areas=NO_AREAS)
        parts = np.broadcast_arrays(*(within_place.evaluate(entry, key, high) for entry in value.values()))
        replicates, steps, _, cells = parts[0].shape
        total = np.zeros((replicates, steps, len(areas), cells))
        for place, part in zip(value, parts, strict=True):
            total[:, :, areas.positions(place)] += part * areas.shares_by_size(place)[:, None]
        return total

    def is_by_area(self, value: ParameterValue | None) -> bool:
        """Whether a value is given by area in this context's year."""
        return isinstance(value, Mapping) and (
            is_table_by_area(value, self.areas) or self.is_by_area(_entry_for_year(value, self.year))
        )

    def evaluate_by_area(self, value: ParameterValue) -> ByReplicateArea:
        """Turn a value that does not depend on age, such as a cost, into an array over (replicate, area)."""
        return self.evaluate(value, "")[:, 0, :, 0]

    def _evaluate_curve(self, curve: Curve, key: str, high: float) -> Array:
        """Evaluate a curve at the lengths or ages of the fish, over (replicate, step, cell)."""
        size = self.lengths
        if size is None or curve.by == "age":
            size = np.repeat(self.ages, self.size_classes).astype(float)[None, None]
        if varies_by_replicate(curve):
            values = curve.by_replicate(size)
            return check_answer(values, curve, key, values.shape, high=high)
        flat = size.reshape(-1, size.shape[2])
        values = check_answer(curve.at(flat), curve, key, flat.shape, high=high)
        return values[None] if len(values) == 1 else values.reshape(*size.shape[:2], -1)


def value_in_year[N: Number](value: N | Mapping[str, N], year: int) -> N:
    """The entry for a year if the value is a table by year, and otherwise the value itself."""
    return _entry_for_year(value, year) if isinstance(value, Mapping) else value


def _entry_for_year[T](table: Mapping[str, T], year: int) -> T:
    """The entry of a table for a year, or else for the latest earlier year, or else the first entry.

    A run is checked to stay within its tables. A forecast may look past the end of a table, whose last value
    then holds.
    """
    key = key_for_year(table, year)
    if key is None:
        earlier = (listed for listed in table if _is_before(listed, year))
        key = max(earlier, key=int, default=next(iter(table)))
    return table[key]


def key_for_year(table: Mapping[str, object], year: int) -> str | None:
    """The key of a table by year that holds in a year: the year itself, `later`, or else None."""
    if (key := str(year)) in table:
        return key
    is_later = LATER_YEARS_KEY in table and all(
        _is_before(listed, year) for listed in table if listed != LATER_YEARS_KEY
    )
    return LATER_YEARS_KEY if is_later else None


def _is_before(key: str, year: int) -> bool:
    return key != LATER_YEARS_KEY and int(key) < year


def year_value_by_replicate(value: NumberOrTable | Array, year: int) -> ByReplicate:
    """One year's entry of a value that may be by year, as an array over (replicate,)."""
    return np.array(value_in_year(value, year), float).reshape(-1)


def is_table_by_area(table: Mapping[str, object], areas: Sequence[str]) -> bool:
    """Whether a table is by area and not by year, going by its first key. An area's name may be a number."""
    first = next(iter(table))
    return first in areas or not first.isdecimal()


def leaf_values(value: ParameterValue) -> Iterator[ParameterValue]:
    """Yield the numbers, lists and curves in a value, from inside any tables by area or year."""
    if isinstance(value, Mapping):
        for item in value.values():
            yield from leaf_values(item)
    else:
        yield value


def curves_by_length(*values: ParameterValue | None) -> list[Curve]:
    """List the curves inside some values that are functions of length if the stock grows."""
    leaves = (leaf for value in values if value is not None for leaf in leaf_values(value))
    return [leaf for leaf in leaves if isinstance(leaf, Curve) and leaf.by != "age"]


@frozen
class RequiredCoverage:
    """The years, areas and ages that a setting must have values for, which are checked before a run.

    A setting cannot check this for itself, because it does not know the rest of the scenario.
    """

    years: range
    areas: Areas = NO_AREAS
    """The areas and zones that a table by area may name."""
    needed_areas: Sequence[str] | None = None
    """The places that a table by area must cover. None stands for all areas."""
    ages: range = range(0)
    """The stock's ages, which are none for a biomass stock."""
    has_growth: bool = False
    """Whether the stock has lengths, so that a curve may be by length."""
    is_additive: bool = False
    """Whether the value is an amount and not a rate, so that zones may overlap and both count."""

    def check(self, value: ParameterValue | None, key: str) -> None:
        """Raise a `SettingError` under `key` if the value does not fit these years, areas and ages."""
        try:
            self._check(value)
        except InputError as error:
            raise with_key_prefix(error, key) from None

    def _check(self, value: ParameterValue | None) -> None:
        """Check a value of any form. A plain number covers everything."""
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

    def _check_years(self, table: Mapping[str, ParameterValue]) -> None:
        """Require that a table's keys are years, and cover every year of the run."""
        for key in table:
            if not key.isdecimal() and key != LATER_YEARS_KEY:
                raise SettingError(f"expected a year in this table by year, got {key!r}")
        missing = [year for year in self.years if key_for_year(table, year) is None]
        if missing:
            span = f"{missing[0]}" if len(missing) == 1 else f"{len(missing)} years from {missing[0]}"
            raise SettingError(
                f"no value for {span}; the run needs every year from {self.years[0]} to {self.years[-1]}"
            )

    def _check_areas(self, table: Mapping[str, ParameterValue]) -> None:
        """Require that a table's keys are areas or zones, and give each needed area one clear value."""
        for key in table:
            if key not in self.areas:
                choices = list(self.areas.place_names)
                if self.ages:
                    choices.append("curve")
                if not choices:
                    raise SettingError(f"expected a year, got {key!r}")
                raise SettingError(unknown_name_message("key", key, choices))
        is_missing = self.areas.mask(self.needed_areas) & ~self.areas.mask(table)
        if is_missing.any():
            is_grid = self.areas.km2 is not None
            hint = '; the zone "all" gives one to all other cells' if is_grid else ""
            raise SettingError(f"no value for area {self.areas[is_missing.argmax()]!r}{hint}")
        if self.areas.zones and not self.is_additive:
            self.areas.require_nested(table)

    def _check_table(self, table: Mapping[str, ParameterValue]) -> None:
        """Check the keys of a table by area or by year, and then each of its entries."""
        if is_table_by_area(table, self.areas):
            self._check_areas(table)
            inner = evolve(self, areas=NO_AREAS)
        else:
            self._check_years(table)
            inner = self
        for key, item in table.items():
            with errors_under_key(key):
                inner._check(item)
