"""What a script can measure, which is all that a trigger can."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from limanda.entities.checks.entities import ModelChecker, require_known
from limanda.entities.checks.timeline import check_indicator
from limanda.entities.fishing.catch_history import TotalsKey
from limanda.entities.fishing.gear import CatchCategory, counted_amount
from limanda.entities.parameters.errors import SettingError, errors_under_key, short_repr
from limanda.entities.parameters.numbers import NumberInRange, as_list
from limanda.entities.parameters.readers import reader_for
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.conditions import Indicator
from limanda.sim.batch import Array


def to_hashable(key: str, value: object) -> Hashable:
    """An argument in a form that lets the scripts of a batch share one answer."""
    if value is None or isinstance(value, str | int | float):
        return value
    items = as_list(value)
    shared = value if items is None else tuple(items)
    try:
        hash(shared)
    except TypeError:
        raise SettingError(
            f"expected a name, a list of names or a number, got {short_repr(value)}", key
        ) from None
    return shared


def read_indicator(simulation: Simulation, *keys: tuple[str, Any]) -> Array:
    return simulation.triggers.indicators.read(_build_indicator(simulation, **dict(keys)))


def read_catch(
    simulation: Simulation, fleet: str, stock: str, counts: CatchCategory, areas: Any, days: Any, year: Any
) -> Array:
    with errors_under_key("counts"):
        reader_for(CatchCategory)(counts)
    measure = _build_indicator(simulation, measure="catch", stock=stock, fleets=fleet, areas=areas, days=days)
    if year is None:
        yields = simulation.triggers.indicators.yields(measure)
    elif days is not None:
        raise SettingError("give either this or year", "days")
    else:
        with errors_under_key("year"):
            year = NumberInRange(simulation.model.years[0], simulation.engine.year, is_integer=True)(year)
        yields = simulation.dynamics.history.total_in_year(year, TotalsKey(fleet, stock))
    return np.asarray(
        (counted_amount(yields, counts) * simulation.area_closures.areas.mask(measure.areas)).sum(1)
    )


def read_quota_left(simulation: Simulation, stock: str, fleet: str | None, in_numbers: bool) -> Array:
    require_known("fleet", fleet, simulation.model.fleets, "fleet")
    measure = _build_indicator(simulation, measure="quota_taken", stock=stock, fleets=fleet)
    return simulation.triggers.indicators.quota_left(measure, in_numbers)


def _build_indicator(simulation: Simulation, **keys: object) -> Indicator:
    measure, year = Indicator.read(keys), min(simulation.engine.year, simulation.model.years[1])
    check_indicator(measure, ModelChecker(simulation.model, range(year, year + 1)))
    return measure
