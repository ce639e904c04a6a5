"""The kinds of table that a stock assessment can have, and the units that each kind can be in.

`TableKind` names the kinds, and the constants group those that are treated alike. The readers in `formats`
call `detect_unit` to find a unit in a title, a header or a file's name. A unit is held as the factor that
converts a value to limanda's own units: thousands of fish, kg for one fish, and tonnes for totals.
"""

import re
from enum import StrEnum

from limanda.sim.batch import Array
from limanda.sim.errors import InputError, unknown_name_message


class TableKind(StrEnum):
    """What one table of an assessment holds. The values are the names that users give, as in `--file`."""

    NUMBERS = "numbers"
    """The estimated numbers at age on 1 January."""
    F = "f"
    """The estimated fishing mortality at age, per year."""
    NATURAL_MORTALITY = "natural-mortality"
    MATURITY = "maturity"
    STOCK_WEIGHT = "stock-weight"
    CATCH_WEIGHT = "catch-weight"
    CATCH_NUMBERS = "catch-numbers"
    F_BEFORE_SPAWNING = "f-before-spawning"
    """The proportion of the year's F that comes before spawning."""
    M_BEFORE_SPAWNING = "m-before-spawning"
    """The proportion of the year's natural mortality (M) that comes before spawning."""
    LANDED_FRACTION = "landed-fraction"
    """The proportion of the fish caught that are landed and not discarded."""
    LANDINGS_WEIGHT = "landings-weight"
    DISCARDS_WEIGHT = "discards-weight"
    LANDINGS_NUMBERS = "landings-numbers"
    DISCARDS_NUMBERS = "discards-numbers"
    SPAWNING_WEIGHT = "spawning-weight"
    SSB = "ssb"
    """The assessment's own spawning stock biomass by year."""
    CATCH = "catch"
    """The total catch by year, as the assessment model fitted it."""
    OBSERVED_CATCH = "observed-catch"
    """The total catch by year as it was reported, which the model need not match."""
    FBAR = "fbar"
    """The mean F over a range of ages, by year."""

    @classmethod
    def from_name(cls, name: str) -> TableKind:
        """Return the kind that a user has named, or raise an error that suggests a similar name."""
        if name not in list(cls):
            raise InputError(unknown_name_message("kind of file", name, [kind.value for kind in cls]))
        return cls(name)


PROPORTION_KINDS = (
    TableKind.MATURITY,
    TableKind.LANDED_FRACTION,
    TableKind.F_BEFORE_SPAWNING,
    TableKind.M_BEFORE_SPAWNING,
)
WEIGHT_KINDS = (
    TableKind.STOCK_WEIGHT,
    TableKind.CATCH_WEIGHT,
    TableKind.LANDINGS_WEIGHT,
    TableKind.DISCARDS_WEIGHT,
    TableKind.SPAWNING_WEIGHT,
)
CATCH_NUMBER_KINDS = (TableKind.CATCH_NUMBERS, TableKind.LANDINGS_NUMBERS, TableKind.DISCARDS_NUMBERS)
FLEET_KINDS = (
    TableKind.F,
    TableKind.LANDED_FRACTION,
    TableKind.CATCH_WEIGHT,
    TableKind.LANDINGS_WEIGHT,
    TableKind.DISCARDS_WEIGHT,
    *CATCH_NUMBER_KINDS,
)
"""The kinds of which each fleet may have its own table."""
TOTAL_KINDS = (TableKind.SSB, TableKind.CATCH, TableKind.OBSERVED_CATCH)
"""The kinds that are a total weight of fish, against which an import is checked."""
YEAR_ONLY_KINDS = (*TOTAL_KINDS, TableKind.FBAR)
"""The kinds that have no ages."""

KINDS_BY_QUANTITY: dict[str, tuple[TableKind, ...]] = {
    "numbers": (TableKind.NUMBERS,),
    "weights": WEIGHT_KINDS,
    "totals": TOTAL_KINDS,
    "shares": PROPORTION_KINDS,
}
"""The kinds that share each set of units in `UNIT_FACTORS`."""
UNIT_FACTORS = {
    "numbers": {"fish": 1e-3, "thousands": 1.0, "millions": 1e3},
    "weights": {"g": 1e-3, "lb": 0.45359237, "kg": 1.0, "t": 1e3},
    "totals": {"kg": 1e-3, "t": 1.0, "kt": 1e3},
    "shares": {"proportion": 1.0, "percent": 0.01},
}
"""The units of each quantity, each with the factor that converts it to thousands, kg or tonnes."""

_THOUSANDS_PATTERN = r"thousands?|(?<![\d.,])['\u2019x]?\s?1?000s?\b|\b10(\^|\*\*)-?3\b|\b1e\+?0?3\b"
_UNIT_PATTERNS = {
    "millions": r"millions?|\bmill?\b|\b1e\+?0?6\b|(?<![\d.,])1?000[ ,.']?000s?\b",
    "percent": r"%|per.?cent",
    "thousands": _THOUSANDS_PATTERN,
    "fish": r"[(\[](fish|individuals)[)\]]",
    "kt": rf"[(\[_]kt\b|kilotonn?e?s|({_THOUSANDS_PATTERN})( of)? ?(t|mt|tonn?e?s)\b",
    "kg": r"(?<![a-z])(kgs?|kilos?|kilogramm?e?s?)(?![a-z])",
    "g": r"[(\[](g|gr)[)\]]|(_|\bin )g$|(?<![a-z])gramm?e?s?(?![a-z])",
    "lb": r"\b(lbs?|pounds)\b",
    "t": r"[(\[](m?t|tonn?e?s)[)\]]|_t$|\bin tonn?e?s\b",
}
"""How titles and headers write each unit. The first match counts, so "'000 t" is kt and not t."""


def quantity_of(kind: TableKind) -> str | None:
    """Return the key of `UNIT_FACTORS` for a kind of table, or None if the kind has no unit."""
    for quantity, kinds in KINDS_BY_QUANTITY.items():
        if kind in kinds:
            return quantity
    return "numbers" if kind in CATCH_NUMBER_KINDS else None


def detect_unit(values: Array, kind: TableKind, *texts: str) -> float | None:
    """Return the factor of the unit in the first of some texts that states a unit, or None.

    Proportions from 0 to 1 are often headed "%", so percent is believed only if a value is above 1.
    """
    if kind in PROPORTION_KINDS and not (values > 1.001).any():
        return None
    for text in texts:
        if factor := _parse_unit(text, kind):
            return factor
    return None


def _parse_unit(text: str, kind: TableKind) -> float | None:
    """Return the factor of the unit that a title, a header or a file's name states, or None."""
    if kind in (TableKind.NUMBERS, *CATCH_NUMBER_KINDS):
        if multiplier := re.fullmatch(r"\((10{0,9})\)", text):
            return int(multiplier[1]) / 1000
        if power := re.search(r"(?i)(?<!\d)10 ?(?:\^|\*\*) ?-?(\d)\b|billion", text):
            return 10.0 ** (int(power[1] or 9) - 3)  # A VPA's "Numbers*10**-4" are in tens of thousands.
    factors = UNIT_FACTORS.get(quantity_of(kind) or "", {})
    for name, pattern in _UNIT_PATTERNS.items():
        if name == "t" and kind in WEIGHT_KINDS:
            continue  # "Catch weights (tonnes)" is more often a slip than the weight of one fish.
        if name in factors and re.search(pattern, text, re.IGNORECASE):
            return factors[name]
    return None
