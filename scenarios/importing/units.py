"""Settles the units of an assessment: by the user's word, by its files, or by its own totals."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product, starmap
from math import prod
from typing import NamedTuple

import numpy as np

from limanda.scenarios.importing.assessment import Assessment, ByYearAndAge
from limanda.scenarios.importing.history import AssessmentHistory
from limanda.scenarios.importing.table_kinds import (
    CATCH_NUMBER_KINDS,
    KINDS_BY_QUANTITY,
    PROPORTION_KINDS,
    TOTAL_KINDS,
    UNIT_FACTORS,
    WEIGHT_KINDS,
    TableKind,
    quantity_of,
)
from limanda.sim.batch import Array
from limanda.sim.errors import InputError, unknown_name_message

_USUAL_FISH_WEIGHT_BOUNDS_KG = (2.0, 50.0)
"""In most stocks the lightest fish weigh less than the first, and the heaviest less than the second."""
_KG_PER_GRAM, _MAX_FISH_WEIGHT_KG = 1e-3, 1e3
_USUAL_TONNES = (1e3, 1e7)
_POSSIBLE_TONNES = (100, 1e8)


def read_units(given: Mapping[str, str]) -> dict[TableKind, float]:
    """One kind's own unit goes before that of all weights, or all totals."""
    kinds = {name: each for name, each in KINDS_BY_QUANTITY.items() if each is not PROPORTION_KINDS}
    kinds |= {kind.value: (kind,) for kind in (*WEIGHT_KINDS, *TOTAL_KINDS, *PROPORTION_KINDS)}
    for stray in given.keys() - kinds.keys():
        raise InputError(unknown_name_message("thing to give a unit for", stray, kinds))
    units: dict[TableKind, float] = {}
    for name in (each for each in kinds if each in given):
        known = UNIT_FACTORS[quantity_of(kinds[name][0]) or ""]
        if given[name] not in known:
            raise InputError(unknown_name_message(f"unit of {name}", given[name], known))
        units |= dict.fromkeys(kinds[name], known[given[name]])
    return units


class AssessmentUnits(NamedTuple):
    """In thousands and kg."""

    numbers: float
    weights: float


def resolve_units(source: Assessment) -> tuple[Assessment, str]:
    """With a unit for all numbers and weights, and the words for how they were settled."""
    if not all(table.unit for kind in CATCH_NUMBER_KINDS for table in source.tables_of_kind(kind)):
        # They are alike, then, which is all that counts.
        source = source.with_units(dict.fromkeys(CATCH_NUMBER_KINDS, 1.0))
    numbers, (weights, relative) = source.tables[TableKind.NUMBERS], _relative_weight_units(source)

    def in_units(units: AssessmentUnits) -> Assessment:
        of_weights = {kind: units.weights * each for kind, each in relative.items()}
        return source.with_units({TableKind.NUMBERS: units.numbers} | of_weights)

    usual = AssessmentUnits(numbers.unit or 1.0, weights.unit or 1.0)
    history = AssessmentHistory(in_units(usual))
    excess, total = _scale_against_totals(history)
    if total is None:
        _require_plausible(history, numbers, weights)
        fitting, why = [usual], "as usual, though nothing states or checks that"
    else:
        choices = starmap(
            AssessmentUnits,
            product([numbers.unit] if numbers.unit else (1.0, 1e-3, 1e3), _possible_weight_units(weights)),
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
    return in_units(chosen), " ".join(_describe_units(chosen, others, reasons, relative))


def _possible_weight_units(weights: ByYearAndAge) -> list[float]:
    """The units that a table of weights could be in."""
    if weights.unit or not (filled := weights.values[weights.values > 0]).size:
        return [weights.unit or 1.0]
    is_heavy = (
        filled.min() >= _USUAL_FISH_WEIGHT_BOUNDS_KG[0] or filled.max() > _USUAL_FISH_WEIGHT_BOUNDS_KG[1]
    )
    return [1.0] * bool(filled.max() <= _MAX_FISH_WEIGHT_KG) + [_KG_PER_GRAM] * bool(is_heavy)


def _require_plausible(history: AssessmentHistory, numbers: ByYearAndAge, weights: ByYearAndAge) -> None:
    if weights.unit is None and _KG_PER_GRAM in _possible_weight_units(weights):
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
    lived = history.fish_years(years)
    times = history.values(TableKind.CATCH_NUMBERS, years, fleet) / (
        history.values(TableKind.F, years, fleet) * lived
    )
    if numbers.unit is None and not 1 / 300 < _median_ratio(times) < 300:
        raise InputError(
            f"{numbers.origin} has no unit, and is not in that of the catch numbers. "
            "Say what it counts: --unit numbers=fish, or thousands, or millions."
        )


def _relative_weight_units(source: Assessment) -> tuple[ByYearAndAge, dict[TableKind, float]]:
    """One table of weights, and each kind's unit as a multiple of that one's."""
    tables = {kind: found[0] for kind in WEIGHT_KINDS if (found := source.tables_of_kind(kind))}
    weighed = [table for kind, table in tables.items() if kind is not TableKind.SPAWNING_WEIGHT]
    anchor, relative = next((table for table in weighed if table.unit), weighed[0]), {}
    history = AssessmentHistory(source)
    for kind, table in tables.items():
        if kind is TableKind.SPAWNING_WEIGHT and table.unit:
            continue  # It may be a fecundity.
        times = _nearest_power_of_1000(
            table.reindex(history.years, history.ages) / anchor.reindex(history.years, history.ages)
        )
        relative[kind] = table.unit / anchor.unit if table.unit and anchor.unit else 1 / times
        if not 0.01 < relative[kind] * times < 100:
            raise InputError(
                f"{table.origin} and {anchor.origin} differ a thousandfold in the units that they are said "
                f"to have. Say which is which, as with --unit {kind}=g."
            )
    return anchor, relative


def _scale_against_totals(history: AssessmentHistory) -> tuple[float, ByYearAndAge | None]:
    """By what power of 1000 the values at age exceed a total of the source's, and which that is."""
    for kind in TOTAL_KINDS if history.source.projection is None else ():
        worked_out = history.ssb(history.years) if kind is TableKind.SSB else history.catch(history.years)
        if ((ratios := worked_out / history.reported_total(kind, history.years)) > 0).any():
            return _nearest_power_of_1000(ratios), history.table(kind)
    return 1.0, None


def _median_ratio(ratios: Array) -> float:
    known = ratios[np.isfinite(ratios) & (ratios > 0)]
    return float(np.median(known)) if len(known) else 1.0


def _nearest_power_of_1000(ratios: Array) -> float:
    return float(1000.0 ** np.clip(round(np.log10(_median_ratio(ratios)) / 3), -9, 9))


def _require_tonnes(total: ByYearAndAge, likely: tuple[float, float]) -> None:
    if not likely[0] <= (usual := np.nanmedian(total.values)) <= likely[1]:
        raise InputError(
            f"{total.origin} has no unit, and at about {usual:,.0f} it may not be tonnes. The other units "
            "depend on it, so say what it is in: --unit totals=t, or kt, or kg."
        )


def _describe_units(
    units: AssessmentUnits,
    others: Sequence[AssessmentUnits],
    reasons: Sequence[str],
    relative: Mapping[TableKind, float],
) -> Iterator[str]:
    numbers, weights = _unit_name("numbers", units.numbers), _unit_name("weights", units.weights)
    apart = f", {reasons[0]}," if reasons[0] != reasons[1] else ""
    yield f"Its numbers are {numbers}{apart} and its weights {weights}, {reasons[1]}."
    for kind in (kind for kind, each in relative.items() if each != 1):
        yield f"But {kind} is in {_unit_name('weights', units.weights * relative[kind])}."
    for other in others:
        name = _unit_name("weights", other.weights)
        yield (
            f"{_unit_name('numbers', other.numbers).capitalize()} and {name} give the same tonnes; if so, "
            f"give --unit weights={name}."
        )


def _unit_name(measure: str, unit: float) -> str:
    nearest = min(UNIT_FACTORS[measure], key=lambda each: abs(np.log(UNIT_FACTORS[measure][each] / unit)))
    if not np.isclose(UNIT_FACTORS[measure][nearest], unit):
        return f"units of {unit * 1000:,.0f} {'fish' if measure == 'numbers' else 'g'}"
    return "single fish" if nearest == "fish" else nearest
