"""What scripts read of a stock and do to it, for all the replicates of a batch at once."""

import numpy as np

from limanda.entities.events.stocks import Adjusted, Tallied
from limanda.entities.parameters.rule_answers import check_number
from limanda.entities.populations.age_structured import AgePopulation, YearClass
from limanda.entities.populations.biomass import BiomassPopulation
from limanda.entities.script_commands.regulations import collapse_texts
from limanda.entities.simulation import Simulation
from limanda.sim.batch import Array, Number
from limanda.sim.errors import InputError
from limanda.sim.user_code.scripts import ReplicateContext, posts_only


class WrongStockTypeError(InputError, AttributeError):
    """It is an `AttributeError` too, so that `hasattr(stock, "cohorts")` tells the two kinds apart."""


def require_age_population(simulation: Simulation, stock: str, what: str) -> AgePopulation:
    if not isinstance(population := simulation.stocks[stock], AgePopulation):
        raise WrongStockTypeError(f"{stock} is a biomass stock, so it has no {what}")
    return population


def year_class(simulation: Simulation, stock: str, year: int, size_class: int | None) -> YearClass:
    return YearClass(require_age_population(simulation, stock, "cohorts"), year, size_class)


def biomass(simulation: Simulation, stock: str) -> Array:
    return simulation.stocks[stock].biomass


def biomass_in(simulation: Simulation, stock: str, area: str) -> Array:
    population = simulation.stocks[stock]
    return np.asarray(
        population.biomass_by_area(population.state)[:, population.areas.positions(area)].sum(1)
    )


def spawning_biomass(simulation: Simulation, stock: str) -> Array:
    population = require_age_population(simulation, stock, "spawning biomass")
    return population.spawning_biomass(population.state)


def numbers(simulation: Simulation, stock: str) -> Array:
    population = require_age_population(simulation, stock, "numbers")
    return population.state.reshape(*population.state.shape[:2], -1, population.size_classes)


def numbers_at_age(simulation: Simulation, stock: str) -> Array:
    population = require_age_population(simulation, stock, "numbers")
    return population.sum_by_age(population.state)


def cohort_numbers(simulation: Simulation, stock: str, year: int, size_class: int | None) -> Array:
    numbers: Array = year_class(simulation, stock, year, size_class).numbers_by_cell().sum((1, 2))
    return numbers


def cohort_biomass(simulation: Simulation, stock: str, year: int, size_class: int | None) -> Array:
    tonnes: Array = (
        simulation.stocks[stock]
        .biomass_by_area(year_class(simulation, stock, year, size_class).numbers_by_cell())
        .sum(1)
    )
    return tonnes


def cohort_length(simulation: Simulation, stock: str, year: int, size_class: int | None) -> Array | None:
    return year_class(simulation, stock, year, size_class).mean_length()


def request_kill(
    context: ReplicateContext,
    stock: str,
    year: int | None,
    size_class: int | None,
    fraction: Number,
    area: str | None,
    reason: str,
) -> None:
    """Check and queue a script's call to kill a part of a stock or, given its `year`, of a cohort."""
    fraction = check_number(fraction, "kill", "the fraction to kill", context.size, high=1)
    _require_area(context, stock, area)
    context.submit((_kill, stock, year, size_class, area), (fraction, reason), 100)


def request_release(
    context: ReplicateContext,
    stock: str,
    year: int | None,
    size_class: int | None,
    amount: Number,
    area: str | None,
    reason: str,
) -> None:
    """Check and queue a script's call to add biomass to a stock or, given its `year`, fish to a cohort."""
    what = "biomass" if year is None else "number"
    amount = check_number(amount, "release", f"the {what} to release", context.size)
    _require_area(context, stock, area)
    context.submit((_release, stock, year, size_class, area), (amount, reason), 100)


def _require_area(context: ReplicateContext, stock: str, area: str | None) -> None:
    """Refuse an unknown area now, so that the error points to the script's own line."""
    if area is not None:
        context.scheduler.simulation.stocks[stock].areas.positions(area)


@posts_only(Adjusted, Tallied)
def _kill(
    simulation: Simulation,
    stock: str,
    year: int | None,
    size_class: int | None,
    area: str | None,
    fraction: Array,
    reason: Array,
) -> None:
    victims = simulation.stocks[stock] if year is None else year_class(simulation, stock, year, size_class)
    victims.kill(fraction, area, collapse_texts(reason))


@posts_only(Adjusted, Tallied)
def _release(
    simulation: Simulation,
    stock: str,
    year: int | None,
    size_class: int | None,
    area: str | None,
    amount: Array,
    reason: Array,
) -> None:
    into = simulation.stocks[stock] if year is None else year_class(simulation, stock, year, size_class)
    assert isinstance(into, BiomassPopulation | YearClass)
    into.release(amount, area, collapse_texts(reason))
