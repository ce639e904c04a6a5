"""The reads behind `Fishery.measure`, `Fishery.quota_left` and `FleetHandle.catch_of`.

A script can measure all that a trigger can. Each function here turns the script's arguments into an
`Indicator`, checks that as a trigger's would be checked, and reads it for all the replicates of the batch.
"""

from collections.abc import Hashable
from typing import Any

from limanda.entities.checks.entities import ModelChecker, require_known
from limanda.entities.checks.timeline import check_indicator
from limanda.entities.fishing.catch_history import TotalsKey
from limanda.entities.fishing.gear import CatchCategory, counted_amount
from limanda.entities.parameters.errors import SettingError, errors_under_key, short_repr
from limanda.entities.parameters.numbers import NumberInRange, as_list
from limanda.entities.parameters.readers import reader_for
from limanda.entities.simulation import Simulation
from limanda.entities.timeline.conditions import Indicator
from limanda.sim.batch import ByReplicate, as_array


def to_hashable(key: str, value: object) -> Hashable:
    """Turn a script's argument into a hashable value, such as a list of names into a tuple.

    Reads are cached by their arguments, so that the scripts of a batch share one answer. `key` is the
    argument's name, for the error message.
    """
    if value is None or isinstance(value, str | int | float):
        return value
    items = as_list(value)
    hashable = value if items is None else tuple(items)
    try:
        hash(hashable)
    except TypeError:
        raise SettingError(
            f"expected a name, a list of names or a number, got {short_repr(value)}", key
        ) from None
    return hashable


def read_indicator(simulation: Simulation, *keys: tuple[str, Any]) -> ByReplicate:
    """Read the indicator that some (key, value) pairs describe. It is NaN where it has no value."""
    return simulation.triggers.indicators.read(_build_indicator(simulation, **dict(keys)))


def read_catch(
    simulation: Simulation, fleet: str, stock: str, counts: CatchCategory, areas: Any, days: Any, year: Any
) -> ByReplicate:
    """Read a fleet's catch of a stock in tonnes. See `FleetHandle.catch_of` for the arguments."""
    with errors_under_key("counts"):
        reader_for(CatchCategory)(counts)
    indicator = _build_indicator(
        simulation, measure="catch", stock=stock, fleets=fleet, areas=areas, days=days
    )
    if year is None:
        yields = simulation.triggers.indicators.yields(indicator)
    elif days is not None:
        raise SettingError("give either this or year", "days")
    else:
        with errors_under_key("year"):
            year = NumberInRange(simulation.model.years[0], simulation.engine.year, is_integer=True)(year)
        yields = simulation.dynamics.history.total_in_year(year, TotalsKey(fleet, stock))
    is_counted_area = simulation.area_closures.areas.mask(indicator.areas)
    return as_array((counted_amount(yields, counts) * is_counted_area).sum(1))


def read_quota_left(simulation: Simulation, stock: str, fleet: str | None, in_numbers: bool) -> ByReplicate:
    """Read what is left under the tightest quota, or NaN where there is none. See `Fishery.quota_left`."""
    require_known("fleet", fleet, simulation.model.fleets, "fleet")
    indicator = _build_indicator(simulation, measure="quota_taken", stock=stock, fleets=fleet)
    return simulation.triggers.indicators.quota_left(indicator, in_numbers)


def _build_indicator(simulation: Simulation, **keys: object) -> Indicator:
    """Make an `Indicator` from its keys, and check it against the model in the present year."""
    indicator = Indicator.read(keys)
    year = min(simulation.engine.year, simulation.model.years[1])
    check_indicator(indicator, ModelChecker(simulation.model, range(year, year + 1)))
    return indicator
