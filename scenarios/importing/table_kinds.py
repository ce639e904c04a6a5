"""What the tables of an assessment can hold, and in which units."""

import re
from enum import StrEnum

from limanda.sim.batch import Array
from limanda.sim.errors import InputError, unknown_name_message


class Kind(StrEnum):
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
    def read(cls, name: str) -> Kind:
        if name not in list(cls):
            raise InputError(unknown_name_message("kind of file", name, [each.value for each in cls]))
        return cls(name)


SHARES = (Kind.MATURITY, Kind.LANDED_FRACTION, Kind.F_BEFORE_SPAWNING, Kind.M_BEFORE_SPAWNING)
WEIGHTS = (
    Kind.STOCK_WEIGHT,
    Kind.CATCH_WEIGHT,
    Kind.LANDINGS_WEIGHT,
    Kind.DISCARDS_WEIGHT,
    Kind.SPAWNING_WEIGHT,
)
CAUGHT = (Kind.CATCH_NUMBERS, Kind.LANDINGS_NUMBERS, Kind.DISCARDS_NUMBERS)
OF_A_FLEET = (
    Kind.F,
    Kind.LANDED_FRACTION,
    Kind.CATCH_WEIGHT,
    Kind.LANDINGS_WEIGHT,
    Kind.DISCARDS_WEIGHT,
    *CAUGHT,
)
TOTALS = (Kind.SSB, Kind.CATCH, Kind.OBSERVED_CATCH)
BY_YEAR_ALONE = (*TOTALS, Kind.FBAR)

MEASURED: dict[str, tuple[Kind, ...]] = {
    "numbers": (Kind.NUMBERS,),
    "weights": WEIGHTS,
    "totals": TOTALS,
    "shares": SHARES,
}
UNITS = {
    "numbers": {"fish": 1e-3, "thousands": 1.0, "millions": 1e3},
    "weights": {"g": 1e-3, "lb": 0.45359237, "kg": 1.0, "t": 1e3},
    "totals": {"kg": 1e-3, "t": 1.0, "kt": 1e3},
    "shares": {"proportion": 1.0, "percent": 0.01},
}
"""In thousands, kg and tonnes."""

_THOUSANDS = r"thousands?|(?<![\d.,])['\u2019x]?\s?1?000s?\b|\b10(\^|\*\*)-?3\b|\b1e\+?0?3\b"
_SPELLINGS = {
    "millions": r"millions?|\bmill?\b|\b1e\+?0?6\b|(?<![\d.,])1?000[ ,.']?000s?\b",
    "percent": r"%|per.?cent",
    "thousands": _THOUSANDS,
    "fish": r"[(\[](fish|individuals)[)\]]",
    "kt": rf"[(\[_]kt\b|kilotonn?e?s|({_THOUSANDS})( of)? ?(t|mt|tonn?e?s)\b",
    "kg": r"(?<![a-z])(kgs?|kilos?|kilogramm?e?s?)(?![a-z])",
    "g": r"[(\[](g|gr)[)\]]|(_|\bin )g$|(?<![a-z])gramm?e?s?(?![a-z])",
    "lb": r"\b(lbs?|pounds)\b",
    "t": r"[(\[](m?t|tonn?e?s)[)\]]|_t$|\bin tonn?e?s\b",
}


def measure_of(kind: Kind) -> str | None:
    return next(
        (measure for measure, kinds in MEASURED.items() if kind in kinds),
        "numbers" if kind in CAUGHT else None,
    )


def unit_of(values: Array, kind: Kind, *texts: str) -> float | None:
    """By the first text that states one. Proportions are often headed "%" all the same."""
    stated = next(filter(None, (_unit_in(text, kind) for text in texts)), None)
    return None if kind in SHARES and not (values > 1.001).any() else stated


def _unit_in(text: str, kind: Kind) -> float | None:
    """The unit that a title, a header or a file's name states."""
    units, is_a_count = UNITS.get(measure_of(kind) or "", {}), kind in (Kind.NUMBERS, *CAUGHT)
    if is_a_count and (factor := re.fullmatch(r"\((10{0,9})\)", text)):
        return int(factor[1]) / 1000
    if is_a_count and (power := re.search(r"(?i)(?<!\d)10 ?(?:\^|\*\*) ?-?(\d)\b|billion", text)):
        return 10.0 ** (int(power[1] or 9) - 3)  # A VPA's "Numbers*10**-4" are in tens of thousands.
    # "Catch weights (tonnes)" is more often a slip than the weight of one fish.
    stated = (name for name in _SPELLINGS if name in units and not (name == "t" and kind in WEIGHTS))
    return next((units[name] for name in stated if re.search(_SPELLINGS[name], text, re.IGNORECASE)), None)
