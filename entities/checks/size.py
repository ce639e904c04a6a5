"""Measures how large a model is, and refuses one that would not fit in memory."""

from limanda.entities.behaviour.vessel_allocation import Vessels
from limanda.entities.biology.stock import Stock
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.limits import MAX_STATE_SIZE
from limanda.entities.populations.lengths import STEPS_PER_YEAR

_STATE_SIZE_PER_VESSEL = 10
"""Roughly how many numbers a vessel with trips needs for each stock that it catches."""


def state_size(model: ModelSettings) -> int:
    """Roughly how many numbers one replicate works on at once, as a measure of the memory that it needs."""
    stock_numbers = 0
    for stock in model.stocks.values():
        if not isinstance(stock, Stock):
            stock_numbers += 1
        elif stock.growth:
            stock_numbers += len(stock.age_range) * len(stock.growth.size_classes) * STEPS_PER_YEAR
        else:
            stock_numbers += len(stock.age_range)
    vessels = sum(
        fleet.allocation.count for fleet in model.fleets.values() if isinstance(fleet.allocation, Vessels)
    )
    numbers_by_area = len(model.areas) * (stock_numbers + vessels)
    return numbers_by_area + _STATE_SIZE_PER_VESSEL * count_vessel_stock_pairs(model)


def count_vessel_stock_pairs(model: ModelSettings) -> int:
    """Count the vessels with trips, each once for every stock that it catches."""
    return sum(fleet.trips.count * len(fleet.catches) for fleet in model.fleets.values() if fleet.trips)


def check_size(model: ModelSettings) -> None:
    """Refuse a model of which one replicate would not fit in memory."""
    if (size := state_size(model)) > MAX_STATE_SIZE:
        raise SettingError(
            f"areas x ages x size classes x steps, with vessels x areas, come to {size:,} numbers; "
            f"the limit is {MAX_STATE_SIZE:,}"
        )
