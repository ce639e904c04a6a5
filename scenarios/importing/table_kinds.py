"""What the tables of an assessment can hold, and in which units."""

import re
from enum import StrEnum

from limanda.sim.batch import Array
from limanda.sim.errors import InputError, unknown_name_message


class TableKind(StrEnum):
    NUMBERS = "numbers"
    F = "f"
    NATURAL_MORTALITY = "natural-mortality"
    MATURITY = "maturity"
    STOCK_WEIGHT = "stock-weight"
    CATCH_WEIGHT = "catch-weight"
    CATCH_NUMBERS = "catch-numbers"
    F_BEFORE_SPAWNING = "f-before-spawning"
    M_BEFORE_SPAWNING = "m-before-spawning"
    LANDED_FRACTION = "landed-fraction"
    LANDINGS_WEIGHT = "landings-weight"
    DISCARDS_WEIGHT = "discards-weight"
    LANDINGS_NUMBERS = "landings-numbers"
    DISCARDS_NUMBERS = "discards-numbers"
    SPAWNING_WEIGHT = "spawning-weight"
    SSB = "ssb"
    CATCH = "catch"
    """As the model has fitted it."""
    OBSERVED_CATCH = "observed-catch"
    FBAR = "fbar"

    @classmethod
    def from_name(cls, name: str) -> TableKind:
        if name not in list(cls):
            raise InputError(unknown_name_message("kind of file", name, [each.value for each in cls]))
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
TOTAL_KINDS = (TableKind.SSB, TableKind.CATCH, TableKind.OBSERVED_CATCH)
YEAR_ONLY_KINDS = (*TOTAL_KINDS, TableKind.FBAR)

KINDS_BY_QUANTITY: dict[str, tuple[TableKind, ...]] = {
    "numbers": (TableKind.NUMBERS,),
    "weights": WEIGHT_KINDS,
    "totals": TOTAL_KINDS,
    "shares": PROPORTION_KINDS,
}
UNIT_FACTORS = {
    "numbers": {"fish": 1e-3, "thousands": 1.0, "millions": 1e3},
    "weights": {"g": 1e-3, "lb": 0.45359237, "kg": 1.0, "t": 1e3},
    "totals": {"kg": 1e-3, "t": 1.0, "kt": 1e3},
    "shares": {"proportion": 1.0, "percent": 0.01},
}
"""In thousands, kg and tonnes."""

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


def quantity_of(kind: TableKind) -> str | None:
    return next(
        (measure for measure, kinds in KINDS_BY_QUANTITY.items() if kind in kinds),
        "numbers" if kind in CATCH_NUMBER_KINDS else None,
    )


def detect_unit(values: Array, kind: TableKind, *texts: str) -> float | None:
    """By the first text that states one. Proportions are often headed "%" all the same."""
    stated = next(filter(None, (_parse_unit(text, kind) for text in texts)), None)
    return None if kind in PROPORTION_KINDS and not (values > 1.001).any() else stated


def _parse_unit(text: str, kind: TableKind) -> float | None:
    """The unit that a title, a header or a file's name states."""
    units, is_a_count = (
        UNIT_FACTORS.get(quantity_of(kind) or "", {}),
        kind in (TableKind.NUMBERS, *CATCH_NUMBER_KINDS),
    )
    if is_a_count and (factor := re.fullmatch(r"\((10{0,9})\)", text)):
        return int(factor[1]) / 1000
    if is_a_count and (power := re.search(r"(?i)(?<!\d)10 ?(?:\^|\*\*) ?-?(\d)\b|billion", text)):
        return 10.0 ** (int(power[1] or 9) - 3)  # A VPA's "Numbers*10**-4" are in tens of thousands.
    # "Catch weights (tonnes)" is more often a slip than the weight of one fish.
    stated = (name for name in _UNIT_PATTERNS if name in units and not (name == "t" and kind in WEIGHT_KINDS))
    return next(
        (units[name] for name in stated if re.search(_UNIT_PATTERNS[name], text, re.IGNORECASE)), None
    )
