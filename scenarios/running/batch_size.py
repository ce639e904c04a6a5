"""Estimates, before a run, how many replicates should go in one batch.

The estimate is only where a job starts. A `MemoryMonitor` then measures whether the batch fits.
"""

from limanda.entities.checks.size import check_memory, count_vessel_stock_pairs, estimate_memory, state_size
from limanda.entities.model import ModelSettings
from limanda.scenarios.running.memory_monitor import MAX_BYTES_PER_BATCH
from limanda.sim.events import Detail

_MAX_REPLICATES_PER_BATCH = 2000
_MAX_STATE_VALUES_PER_BATCH = 500_000
"""The most numbers that a batch should work on at once. More would fall out of the processor's cache."""
_FORECAST_STATE_MULTIPLIER = 9
"""How many times more state a batch may have if a manager forecasts and all stocks have growth.

The copies and solvers of a forecast have a fixed cost, however few replicates share it. And most of the state
of a growing stock is its growth steps, which are seldom stored for each replicate.
"""
_TARGET_EVENTS_PER_BATCH = 2_000_000
_EVENTS_PER_VESSEL_YEAR = 70


def estimate_batch_size(scenario: ModelSettings, detail: Detail) -> int:
    """Estimate how many replicates fit in a batch, from the state, events and memory of one replicate.

    An ensemble is refused if not even one of its replicates fits, with the tables in which its log is stored.
    """
    memory = estimate_memory(scenario, detail)
    check_memory(memory.with_stored_log())
    state_values = state_size(scenario)
    years = scenario.years[1] - scenario.years[0] + 1
    fleet_events = sum(fleet.decisions_per_year + len(fleet.catches) for fleet in scenario.fleets.values())
    vessel_stock_pairs = count_vessel_stock_pairs(scenario)
    yearly_events_by_detail = {
        "yearly": len(scenario.areas) * (fleet_events + 1) + vessel_stock_pairs,
        "events": 20 + state_values + _EVENTS_PER_VESSEL_YEAR * vessel_stock_pairs,
        "cohorts": 20 * state_values + _EVENTS_PER_VESSEL_YEAR * vessel_stock_pairs,
    }
    events = years * yearly_events_by_detail[detail]

    max_state_values = _MAX_STATE_VALUES_PER_BATCH
    forecasts = any(manager.forecasts(on_spawning_day=True) for manager in scenario.managers.values())
    if forecasts and all(stock.grows for stock in scenario.stocks.values()):
        max_state_values *= _FORECAST_STATE_MULTIPLIER
    size = min(
        _MAX_REPLICATES_PER_BATCH, max_state_values // state_values, _TARGET_EVENTS_PER_BATCH // events
    )
    size = min(size, int(MAX_BYTES_PER_BATCH / memory.bytes_per_replicate))
    return max(1, size)
