"""Settles the units of an assessment: by the user's word, by its files, or by its own totals."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product, starmap
from math import prod
from typing import NamedTuple

import numpy as np

from limanda.scenarios.importing.assessment import Assessment, ByYearAndAge
from limanda.scenarios.importing.history import History
from limanda.scenarios.importing.table_kinds import (
    CAUGHT,
    MEASURED,
    SHARES,
    TOTALS,
    UNITS,
    WEIGHTS,
    Kind,
    measure_of,
)
from limanda.sim.batch import Array
from limanda.sim.errors import InputError, unknown_name_message

_USUAL_KG = (2.0, 50.0)
"""In most stocks the lightest fish weigh less than the first, and the heaviest less than the second."""
_GRAM, _HEAVIEST_KG = 1e-3, 1e3
_USUAL_TONNES = (1e3, 1e7)
_POSSIBLE_TONNES = (100, 1e8)


def read_units(given: Mapping[str, str]) -> dict[Kind, float]:
    """One kind's own unit goes before that of all weights, or all totals."""
    kinds = {name: each for name, each in MEASURED.items() if each is not SHARES}
    kinds |= {kind.value: (kind,) for kind in (*WEIGHTS, *TOTALS, *SHARES)}
    for stray in given.keys() - kinds.keys():
        raise InputError(unknown_name_message("thing to give a unit for", stray, kinds))
    units: dict[Kind, float] = {}
    for name in (each for each in kinds if each in given):
        known = UNITS[measure_of(kinds[name][0]) or ""]
        if given[name] not in known:
            raise InputError(unknown_name_message(f"unit of {name}", given[name], known))
        units |= dict.fromkeys(kinds[name], known[given[name]])
    return units


class Units(NamedTuple):
    """In thousands and kg."""

    numbers: float
    weights: float


def settled(source: Assessment) -> tuple[Assessment, str]:
    """With a unit for all numbers and weights, and the words for how they were settled."""
    if not all(table.unit for kind in CAUGHT for table in source.all_of(kind)):
        # They are alike, then, which is all that counts.
        source = source.with_units(dict.fromkeys(CAUGHT, 1.0))
    numbers, (weights, relative) = source.tables[Kind.NUMBERS], _weights_alike(source)

    def in_units(units: Units) -> Assessment:
        of_weights = {kind: units.weights * each for kind, each in relative.items()}
        return source.with_units({Kind.NUMBERS: units.numbers} | of_weights)

    usual = Units(numbers.unit or 1.0, weights.unit or 1.0)
    history = History(in_units(usual))
    excess, total = _excess(history)
    if total is None:
        _require_plausible(history, numbers, weights)
        fitting, why = [usual], "as usual, though nothing states or checks that"
    else:
        choices = starmap(
            Units, product([numbers.unit] if numbers.unit else (1.0, 1e-3, 1e3), _may_be(weights))
        )
        fitting = [each for each in choices if 0.1 < excess * prod(each) / prod(usual) < 10]
        why = (
            "as its totals bear out"
            if total.unit
            else "as its totals bear out if those are tonnes (if not, give --unit totals=kt)"
        )
        if fitting and total.unit is None and not (numbers.unit and weights.unit):
            _require_tonnes(total, _USUAL_TONNES if excess != 1 else _POSSIBLE_TONNES)
    chosen, *others = fitting or [usual]  # If none fits, the check says so.
    reasons = ["as stated" if table.unit else why for table in (numbers, weights)]
    return in_units(chosen), " ".join(_in_words(chosen, others, reasons, relative))


def _may_be(weights: ByYearAndAge) -> list[float]:
    """The units that a table of weights could be in."""
    if weights.unit or not (filled := weights.values[weights.values > 0]).size:
        return [weights.unit or 1.0]
    is_heavy = filled.min() >= _USUAL_KG[0] or filled.max() > _USUAL_KG[1]
    return [1.0] * bool(filled.max() <= _HEAVIEST_KG) + [_GRAM] * bool(is_heavy)


def _require_plausible(history: History, numbers: ByYearAndAge, weights: ByYearAndAge) -> None:
    if weights.unit is None and _GRAM in _may_be(weights):
        raise InputError(
            f"{weights.origin} has weights of up to {np.nanmax(weights.values):g} and no unit, "
            "and there is no "
            "SSB or catch to tell it by. Say whether they are grams or kg: "
            "--unit weights=g or --unit weights=kg."
        )
    if numbers.unit is None and (history.ssb(history.years) > _POSSIBLE_TONNES[1]).any():
        raise InputError(
            f"in thousands, {numbers.origin} gives over {_POSSIBLE_TONNES[1]:,.0f} t of spawners. "
            "Say what it counts: --unit numbers=fish or --unit numbers=thousands."
        )
    years, fleet = history.years, history.fleets[0]
    lived = history.lived(years)
    times = history.values(Kind.CATCH_NUMBERS, years, fleet) / (history.values(Kind.F, years, fleet) * lived)
    if numbers.unit is None and not 1 / 300 < _typical(times) < 300:
        raise InputError(
            f"{numbers.origin} has no unit, and is not in that of the catch numbers. "
            "Say what it counts: --unit numbers=fish, or thousands, or millions."
        )


def _weights_alike(source: Assessment) -> tuple[ByYearAndAge, dict[Kind, float]]:
    """One table of weights, and each kind's unit as a multiple of that one's."""
    tables = {kind: found[0] for kind in WEIGHTS if (found := source.all_of(kind))}
    weighed = [table for kind, table in tables.items() if kind is not Kind.SPAWNING_WEIGHT]
    anchor, relative = next((table for table in weighed if table.unit), weighed[0]), {}
    history = History(source)
    for kind, table in tables.items():
        if kind is Kind.SPAWNING_WEIGHT and table.unit:
            continue  # It may be a fecundity.
        times = _thousands_in(table.at(history.years, history.ages) / anchor.at(history.years, history.ages))
        relative[kind] = table.unit / anchor.unit if table.unit and anchor.unit else 1 / times
        if not 0.01 < relative[kind] * times < 100:
            raise InputError(
                f"{table.origin} and {anchor.origin} differ a thousandfold in the units that they are said "
                f"to have. Say which is which, as with --unit {kind}=g."
            )
    return anchor, relative


def _excess(history: History) -> tuple[float, ByYearAndAge | None]:
    """By what power of 1000 the values at age exceed a total of the source's, and which that is."""
    for kind in TOTALS if history.source.projection is None else ():
        worked_out = history.ssb(history.years) if kind is Kind.SSB else history.catch(history.years)
        if ((ratios := worked_out / history.total(kind, history.years)) > 0).any():
            return _thousands_in(ratios), history.table(kind)
    return 1.0, None


def _typical(ratios: Array) -> float:
    known = ratios[np.isfinite(ratios) & (ratios > 0)]
    return float(np.median(known)) if len(known) else 1.0


def _thousands_in(ratios: Array) -> float:
    return float(1000.0 ** np.clip(round(np.log10(_typical(ratios)) / 3), -9, 9))


def _require_tonnes(total: ByYearAndAge, likely: tuple[float, float]) -> None:
    if not likely[0] <= (usual := np.nanmedian(total.values)) <= likely[1]:
        raise InputError(
            f"{total.origin} has no unit, and at about {usual:,.0f} it may not be tonnes. The other units "
            "depend on it, so say what it is in: --unit totals=t, or kt, or kg."
        )


def _in_words(
    units: Units, others: Sequence[Units], reasons: Sequence[str], relative: Mapping[Kind, float]
) -> Iterator[str]:
    numbers, weights = _name("numbers", units.numbers), _name("weights", units.weights)
    apart = f", {reasons[0]}," if reasons[0] != reasons[1] else ""
    yield f"Its numbers are {numbers}{apart} and its weights {weights}, {reasons[1]}."
    for kind in (kind for kind, each in relative.items() if each != 1):
        yield f"But {kind} is in {_name('weights', units.weights * relative[kind])}."
    for other in others:
        name = _name("weights", other.weights)
        yield (
            f"{_name('numbers', other.numbers).capitalize()} and {name} give the same tonnes; if so, "
            f"give --unit weights={name}."
        )


def _name(measure: str, unit: float) -> str:
    nearest = min(UNITS[measure], key=lambda each: abs(np.log(UNITS[measure][each] / unit)))
    if not np.isclose(UNITS[measure][nearest], unit):
        return f"units of {unit * 1000:,.0f} {'fish' if measure == 'numbers' else 'g'}"
    return "single fish" if nearest == "fish" else nearest
