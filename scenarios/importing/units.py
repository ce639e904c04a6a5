"""Works out the units of an assessment's numbers and weights, which its files often do not state.

`read_units` reads the units that the user gives, which override any in the files. `resolve_units` then
finds the rest, by comparing the spawning stock biomass (SSB) or catch that the tables give with the
assessment's own totals. With no totals it assumes thousands and kg, and raises an error if that looks wrong.
A unit is held as the factor that converts a value to thousands, kg or tonnes, so grams are 0.001.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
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
"""In most stocks the lightest fish weigh less than the first bound, and the heaviest less than the second."""
_KG_PER_GRAM = 1e-3
_MAX_FISH_WEIGHT_KG = 1e3
_USUAL_TONNES = (1e3, 1e7)
"""The range in which a total with no unit is taken for tonnes, if that means rescaling the tables."""
_POSSIBLE_TONNES = (100, 1e8)
"""The wider range that is accepted if the total agrees with the tables as they stand."""


def read_units(given: Mapping[str, str]) -> dict[TableKind, float]:
    """Turn the user's units, such as `{"weights": "g"}`, into a factor for each kind of table.

    A unit for one kind, such as "catch-weight", overrides the unit for all "weights" or all "totals".
    """
    kinds_by_name = {
        quantity: kinds for quantity, kinds in KINDS_BY_QUANTITY.items() if kinds is not PROPORTION_KINDS
    }
    kinds_by_name |= {kind.value: (kind,) for kind in (*WEIGHT_KINDS, *TOTAL_KINDS, *PROPORTION_KINDS)}
    if unknown := given.keys() - kinds_by_name.keys():
        raise InputError(unknown_name_message("thing to give a unit for", next(iter(unknown)), kinds_by_name))
    units: dict[TableKind, float] = {}
    for name, kinds in kinds_by_name.items():
        if name not in given:
            continue
        factors = UNIT_FACTORS[quantity_of(kinds[0]) or ""]
        if given[name] not in factors:
            raise InputError(unknown_name_message(f"unit of {name}", given[name], factors))
        units |= dict.fromkeys(kinds, factors[given[name]])
    return units


class AssessmentUnits(NamedTuple):
    """One possible choice of units for an assessment's numbers at age and weights at age."""

    numbers: float
    """The factor that converts the numbers to thousands."""
    weights: float
    """The factor that converts the weights to kg."""


def resolve_units(source: Assessment) -> tuple[Assessment, str]:
    """Return the assessment with a unit for all numbers and weights, and a note on how they were chosen.

    Totals fix only the product of the two units: thousands and kg give the same tonnes as millions and
    grams. If several choices fit, the first is taken and the note names the others.
    """
    if not all(table.unit for kind in CATCH_NUMBER_KINDS for table in source.tables_of_kind(kind)):
        # Only the ratios of the numbers caught, landed and discarded matter, so one unit for all will do.
        source = source.with_units(dict.fromkeys(CATCH_NUMBER_KINDS, 1.0))
    numbers = source.tables[TableKind.NUMBERS]
    weights, relative_units = _relative_weight_units(source)

    def in_units(units: AssessmentUnits) -> Assessment:
        weight_units = {kind: units.weights * multiple for kind, multiple in relative_units.items()}
        return source.with_units({TableKind.NUMBERS: units.numbers} | weight_units)

    assumed = AssessmentUnits(numbers.unit or 1.0, weights.unit or 1.0)
    history = AssessmentHistory(in_units(assumed))
    excess, total = _scale_against_totals(history)
    if total is None:
        _require_plausible(history, numbers, weights)
        fitting = [assumed]
        reason = "as usual, though nothing states or checks that"
    else:
        number_units = [numbers.unit] if numbers.unit else [1.0, 1e-3, 1e3]
        choices = [AssessmentUnits(*pair) for pair in product(number_units, _possible_weight_units(weights))]
        fitting = [choice for choice in choices if 0.1 < excess * prod(choice) / prod(assumed) < 10]
        reason = (
            "as its totals bear out"
            if total.unit
            else "as its totals bear out if those are tonnes (if not, give --unit totals=kt)"
        )
        if fitting and total.unit is None and not (numbers.unit and weights.unit):
            _require_tonnes(total, _USUAL_TONNES if excess != 1 else _POSSIBLE_TONNES)
    chosen, *alternatives = fitting or [assumed]  # If no choice fits, the import's check reports the gap.
    reasons = ["as stated" if table.unit else reason for table in (numbers, weights)]
    return in_units(chosen), " ".join(_describe_units(chosen, alternatives, reasons, relative_units))


def _possible_weight_units(weights: ByYearAndAge) -> list[float]:
    """Return the units that a table of weights could be in: its stated unit, or else kg, grams or both."""
    if weights.unit:
        return [weights.unit]
    positive = weights.values[weights.values > 0]
    if not positive.size:
        return [1.0]
    units = []
    if positive.max() <= _MAX_FISH_WEIGHT_KG:
        units.append(1.0)
    lightest_bound, heaviest_bound = _USUAL_FISH_WEIGHT_BOUNDS_KG
    if positive.min() >= lightest_bound or positive.max() > heaviest_bound:
        units.append(_KG_PER_GRAM)
    return units


def _require_plausible(history: AssessmentHistory, numbers: ByYearAndAge, weights: ByYearAndAge) -> None:
    """Raise an error that asks for a unit if thousands and kg look wrong, when no total can check them."""
    if weights.unit is None and _KG_PER_GRAM in _possible_weight_units(weights):
        raise InputError(
            f"{weights.origin} has weights of up to {np.nanmax(weights.values):g} and no unit, "
            "and there is no SSB or catch to tell it by. Say whether they are grams or kg: "
            "--unit weights=g or --unit weights=kg."
        )
    if numbers.unit is None and (history.ssb(history.years) > _POSSIBLE_TONNES[1]).any():
        raise InputError(
            f"in thousands, {numbers.origin} gives over {_POSSIBLE_TONNES[1]:,.0f} t of spawners. "
            "Say what it counts: --unit numbers=fish or --unit numbers=thousands."
        )
    years = history.years
    fleet = history.fleets[0]
    predicted_catch = history.values(TableKind.F, years, fleet) * history.fish_years(years)
    ratios = history.values(TableKind.CATCH_NUMBERS, years, fleet) / predicted_catch
    if numbers.unit is None and not 1 / 300 < _median_ratio(ratios) < 300:
        raise InputError(
            f"{numbers.origin} has no unit, and is not in that of the catch numbers. "
            "Say what it counts: --unit numbers=fish, or thousands, or millions."
        )


def _relative_weight_units(source: Assessment) -> tuple[ByYearAndAge, dict[TableKind, float]]:
    """Choose a reference table of weights, and give each kind of weight's unit as a multiple of its unit.

    For example, catch weights about 1,000 times the reference weights get the multiple 0.001.
    """
    tables = {kind: source.tables_of_kind(kind)[0] for kind in WEIGHT_KINDS if source.has_table(kind)}
    candidates = [table for kind, table in tables.items() if kind is not TableKind.SPAWNING_WEIGHT]
    reference = next((table for table in candidates if table.unit), candidates[0])
    history = AssessmentHistory(source)
    reference_values = reference.reindex(history.years, history.ages)
    multiples = {}
    for kind, table in tables.items():
        if kind is TableKind.SPAWNING_WEIGHT and table.unit:
            continue  # A spawning weight may be a fecundity, which cannot be compared with a weight.
        ratio = _nearest_power_of_1000(table.reindex(history.years, history.ages) / reference_values)
        multiples[kind] = table.unit / reference.unit if table.unit and reference.unit else 1 / ratio
        if not 0.01 < multiples[kind] * ratio < 100:
            raise InputError(
                f"{table.origin} and {reference.origin} differ a thousandfold in the units that they are "
                f"said to have. Say which is which, as with --unit {kind}=g."
            )
    return reference, multiples


def _scale_against_totals(history: AssessmentHistory) -> tuple[float, ByYearAndAge | None]:
    """Return the power of 1,000 by which the computed SSB or catch exceeds the source's own, and its table.

    The result is `(1.0, None)` if the source has no total to compare with.
    """
    if history.source.projection is not None:
        return 1.0, None
    for kind in TOTAL_KINDS:
        computed = history.ssb(history.years) if kind is TableKind.SSB else history.catch(history.years)
        ratios = computed / history.reported_total(kind, history.years)
        if (ratios > 0).any():
            return _nearest_power_of_1000(ratios), history.table(kind)
    return 1.0, None


def _median_ratio(ratios: Array) -> float:
    """Return the median of the ratios that are finite and positive, or 1 if there are none."""
    usable = ratios[np.isfinite(ratios) & (ratios > 0)]
    return float(np.median(usable)) if len(usable) else 1.0


def _nearest_power_of_1000(ratios: Array) -> float:
    """Round the median ratio to a power of 1,000, so that 850 gives 1,000 and 1.3 gives 1."""
    exponent = round(np.log10(_median_ratio(ratios)) / 3)
    return float(1000.0 ** np.clip(exponent, -9, 9))


def _require_tonnes(total: ByYearAndAge, likely_range: tuple[float, float]) -> None:
    """Raise an error that asks for a total's unit if its median is too small or too large to be tonnes."""
    median = np.nanmedian(total.values)
    if not likely_range[0] <= median <= likely_range[1]:
        raise InputError(
            f"{total.origin} has no unit, and at about {median:,.0f} it may not be tonnes. The other units "
            "depend on it, so say what it is in: --unit totals=t, or kt, or kg."
        )


def _describe_units(
    units: AssessmentUnits,
    alternatives: Sequence[AssessmentUnits],
    reasons: Sequence[str],
    relative_units: Mapping[TableKind, float],
) -> Iterator[str]:
    """Yield the report's sentences on units. `reasons` has one for the numbers and one for the weights."""
    numbers = _unit_name("numbers", units.numbers)
    weights = _unit_name("weights", units.weights)
    numbers_reason, weights_reason = reasons
    aside = f", {numbers_reason}," if numbers_reason != weights_reason else ""
    yield f"Its numbers are {numbers}{aside} and its weights {weights}, {weights_reason}."
    for kind, multiple in relative_units.items():
        if multiple != 1:
            yield f"But {kind} is in {_unit_name('weights', units.weights * multiple)}."
    for alternative in alternatives:
        numbers = _unit_name("numbers", alternative.numbers)
        weights = _unit_name("weights", alternative.weights)
        yield (
            f"{numbers.capitalize()} and {weights} give the same tonnes; if so, "
            f"give --unit weights={weights}."
        )


def _unit_name(quantity: str, unit: float) -> str:
    """Put a unit of "numbers" or "weights" into words, such as "thousands" or "units of 10,000 fish"."""
    factors = UNIT_FACTORS[quantity]
    nearest = min(factors, key=lambda name: abs(np.log(factors[name] / unit)))
    if not np.isclose(factors[nearest], unit):
        return f"units of {unit * 1000:,.0f} {'fish' if quantity == 'numbers' else 'g'}"
    return "single fish" if nearest == "fish" else nearest
