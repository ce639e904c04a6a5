"""Tells which stated values a run uses although the timeline replaces them on its first day.

Entries of the timeline take effect late in the first instant (see `Phase`). By then the fish are placed,
weighed and counted, and may have recruited, spawned and been surveyed. Some values are also worked out from
the scenario before the run. Where it is in doubt, a value counts as used.
"""

from collections.abc import Mapping, Sequence

from limanda.entities import BiomassStock, CatchAtAge, CatchTarget, OpenAccess, Set, Stock
from limanda.entities.fishing.effort_schedule import as_fixed_effort
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.keys import split_key, stated_value
from limanda.entities.parameters.values import Dates
from limanda.scenarios.equilibrium.steady_state import has_unresolved_steepness
from limanda.sim.clock import parse_yearly_dates, to_tick

_SPAWNING_KEYS = (
    "maturity",
    "spawning_weight",
    "fecundity",
    "female_share",
    "f_before_spawning",
    "m_before_spawning",
)
"""The keys of a stock that only spawning reads, and a survey of the spawners."""
_PLACEMENT_KEYS = ("distribution", "recruit_areas", "positions")
"""The keys of a stock that place its first fish."""


def is_stated_value_used(scenario: ModelSettings, key: str, entries: Sequence[Set]) -> bool:
    """Whether the value at a key may still matter, although some `entries` replace it for the whole run."""
    section, name, parameter, *_ = (*split_key(key), "", "")
    start = to_tick(scenario.years[0])
    if scenario.managers and not all(entry.foreseen_on(start) for entry in entries):
        return True  # A forecast leaves out an entry that the manager does not know of.
    match section:
        case "stocks":
            return name in scenario.stocks and _is_used_by_stock(scenario, name, parameter)
        case "fleets":
            values = (entry.value for entry in entries if split_key(entry.key)[2:] == ("effort",))
            return any(_goes_on_from_last_effort(value) for value in values)
        case "surveys":
            survey = scenario.surveys.get(name)
            return parameter == "on" or (survey is not None and _includes_new_year(survey.on))
        case "environment":
            # The first recruits and lengths may follow the series, and a lag looks back to before the run.
            return not (parameter.isdecimal() and int(parameter) > scenario.years[0])
    return False


def is_mortality_assumed(scenario: ModelSettings, stock: str) -> bool:
    """Whether an assessment may assume the natural mortality that the scenario states for a stock."""
    return any(
        manager.stock == stock
        and (model := manager.assessment) is not None
        and model.uses_ages
        and not (isinstance(model, CatchAtAge) and model.natural_mortality is not None)
        for manager in scenario.managers.values()
    )


def _is_used_by_stock(scenario: ModelSettings, name: str, parameter: str) -> bool:
    """Say whether a stock's stated value is used before a `set` on the first day can replace it."""
    stock = scenario.stocks[name]
    if parameter in _PLACEMENT_KEYS:
        return True
    if isinstance(stock, BiomassStock):
        if parameter == "carrying_capacity":  # It places a first biomass that is not given by area.
            return len(scenario.areas) > 1 and not isinstance(stock.biomass, Mapping)
        return parameter in ("constant_predation", "predation_rate") and stock.growth is None
    assert isinstance(stock, Stock)
    if parameter == "recruitment":
        return stock.ages[0] == 0  # The model may give the first year's recruits.
    if has_unresolved_steepness(stock):
        return True
    spawns_first = _includes_new_year(stock.spawning_time)
    if parameter == "natural_mortality":
        return is_mortality_assumed(scenario, name) or (spawns_first and stock.m_before_spawning is not None)
    if parameter in _SPAWNING_KEYS:
        surveys = (survey for survey in scenario.surveys.values() if survey.stock == name)
        return spawns_first or any(_includes_new_year(survey.on) for survey in surveys)
    return parameter not in ("fbar_ages", "mixing", "diffusion")


def _goes_on_from_last_effort(effort: object) -> bool:
    """Whether an effort is a user's rule, which may start from the effort that it replaces."""
    built_in = (CatchTarget.tag, OpenAccess.tag)
    return as_fixed_effort(effort) is None and stated_value(effort, ["rule"]) not in built_in


def _includes_new_year(dates: Dates) -> bool:
    return any(not date.offset for date in parse_yearly_dates(dates))
