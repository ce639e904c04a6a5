"""Settles the units of an assessment: by the user's word, by its files, or by its own totals."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from limanda.scenarios.assessment.assessment import Assessment, ByYearAndAge
from limanda.scenarios.assessment.history import History
from limanda.scenarios.assessment.kinds import MEASURED, TOTALS, UNITS, WEIGHTS, Kind, measure_of
from limanda.sim.batch import Array
from limanda.sim.errors import InputError, unknown

_USUAL_KG = (2.0, 50.0)
"""In most stocks the lightest fish weigh less than the first, and the heaviest less than the second."""
_HEAVIEST_KG = 1000.0
_USUAL_TONNES = (1e3, 1e7)
_MOST_TONNES = 1e8


def read_units(given: Mapping[str, str]) -> dict[Kind, float]:
    """One kind's own unit goes before that of all weights, or all totals."""
    kinds = {**MEASURED, **{kind.value: (kind,) for kind in (*WEIGHTS, *TOTALS)}}
    for stray in given.keys() - kinds.keys():
        raise InputError(unknown("thing to give a unit for", stray, kinds))
    units: dict[Kind, float] = {}
    for name in (each for each in kinds if each in given):
        known = UNITS[measure_of(kinds[name][0]) or ""]
        if given[name] not in known:
            raise InputError(unknown(f"unit of {name}", given[name], known))
        units |= dict.fromkeys(kinds[name], known[given[name]])
    return units


def settled(source: Assessment) -> tuple[Assessment, str]:
    """With a unit for all numbers and weights, and the words for how they were settled."""
    anchor, relative = _weights_alike(source)
    stated = source.tables[Kind.NUMBERS].unit, anchor.unit

    def in_units(numbers: float, weights: float) -> Assessment:
        return source.with_units(
            {Kind.NUMBERS: numbers} | {kind: weights * each for kind, each in relative.items()}
        )

    numbers, weights = (unit or 1.0 for unit in stated)
    history = History(in_units(numbers, weights))
    excess, total = _excess(history)
    filled = anchor.values[anchor.values > 0]
    may_be_grams = (
        anchor.unit is None and len(filled) and (filled.min() >= _USUAL_KG[0] or filled.max() > _USUAL_KG[1])
    )
    if total is None and may_be_grams:
        raise InputError(
            f"{anchor.origin} has weights of {filled.min():g} to {filled.max():g} and no unit, "
            "and there is no SSB or "
            "catch to tell it by. Say whether they are grams or kg: --unit weights=g or --unit weights=kg."
        )
    if total is not None and None in stated:
        choices = product(
            [numbers] if stated[0] else [1.0, 1e-3, 1e3],
            [weights]
            if stated[1]
            else [1.0] * bool(filled.max(initial=0) <= _HEAVIEST_KG) + [1e-3] * bool(may_be_grams),
        )
        fitting = [
            (n, w) for n, w in choices if np.isclose(n * w * excess, numbers * weights, rtol=0.9, atol=0)
        ]
        numbers, weights = next(iter(fitting), (numbers, weights))
        if excess != 1 and fitting:
            _require_tonnes(total, source.origin)
    source = in_units(numbers, weights)
    if (
        total is None
        and stated[0] is None
        and np.nanmax(History(source).ssb(history.years), initial=0) > _MOST_TONNES
    ):
        raise InputError(
            f"in thousands, {source.tables[Kind.NUMBERS].origin} gives over {_MOST_TONNES:,.0f} t of "
            "spawners. "
            "Say what it counts: --unit numbers=fish or --unit numbers=thousands."
        )
    return source, _in_words((numbers, weights), stated, relative, total)


def _weights_alike(source: Assessment) -> tuple[ByYearAndAge, dict[Kind, float]]:
    """One table of weights, and each kind's unit as a multiple of that one's."""
    tables = {kind: found[0] for kind in WEIGHTS if (found := source.all_of(kind))}
    weighed = [table for kind, table in tables.items() if kind is not Kind.SPAWNING_WEIGHT]
    anchor, relative = next((table for table in weighed if table.unit), weighed[0]), {}
    years, ages = History(source).years, History(source).ages
    for kind, table in tables.items():
        if kind is Kind.SPAWNING_WEIGHT and table.unit:
            continue  # It may be a fecundity.
        times = _thousands_in(table.at(years, ages) / anchor.at(years, ages))
        relative[kind] = table.unit / anchor.unit if table.unit and anchor.unit else 1 / times
        if not 0.01 < relative[kind] * times < 100:
            raise InputError(
                f"{table.origin} and {anchor.origin} differ a thousandfold in the units that they are said "
                "to have. "
                f"Say which is which, as with --unit {kind}=g."
            )
    return anchor, relative


def _excess(history: History) -> tuple[float, ByYearAndAge | None]:
    """By what power of 1000 the values at age exceed a total of the source's, and which that is."""
    for kind in TOTALS if history.source.projection is None else ():
        worked_out = history.ssb(history.years) if kind is Kind.SSB else history.catch(history.years)
        if ((ratios := worked_out / history.total(kind, history.years)) > 0).any():
            return _thousands_in(ratios), history.table(kind)
    return 1.0, None


def _thousands_in(ratios: Array) -> float:
    logs = np.log10(ratios[np.isfinite(ratios) & (ratios > 0)])
    return float(1000.0 ** np.clip(round(np.median(logs) / 3), -9, 9)) if len(logs) else 1.0


def _require_tonnes(total: ByYearAndAge, origin: str) -> None:
    usual = np.nanmedian(total.values)
    if total.unit is None and not _USUAL_TONNES[0] <= usual <= _USUAL_TONNES[1]:
        raise InputError(
            f"{origin}: its numbers and weights are not thousands and kg, or else {total.origin}, at about "
            f"{usual:,.0f}, is not in tonnes. Say what that is in: --unit totals=t, or kt, or kg."
        )


def _in_words(
    units: tuple[float, float],
    stated: tuple[float | None, float | None],
    relative: Mapping[Kind, float],
    total: ByYearAndAge | None,
) -> str:
    def name(measure: str, unit: float) -> str:
        return min(UNITS[measure], key=lambda each: abs(np.log(UNITS[measure][each] / unit)))

    why = (
        "as usual, though nothing states or checks that"
        if total is None
        else "as its totals in tonnes bear out"
    )
    reasons = ["as stated" if own else why for own in stated]
    numbers = name("numbers", units[0]).replace("fish", "single fish") + f", {reasons[0]}," * (
        len(set(reasons)) > 1
    )
    others = (
        f" But {kind} is in {name('weights', units[1] * each)}."
        for kind, each in relative.items()
        if each != 1
    )
    return f"Its numbers are {numbers} and its weights {name('weights', units[1])}, {reasons[1]}." + "".join(
        others
    )
