"""The reads and commands behind a script's `StockHandle`, `Cohort` and `SizeClass`.

The reads are named after the members that they serve, and give a value for every replicate of the batch.
`request_kill` and `request_release` check one script's call and submit it, and `_kill` and `_release` then
carry it out for all the replicates that asked. Numbers are thousands, and biomass is tonnes. A `year` of
spawning picks a cohort, and a `size_class` of None stands for all of that cohort's size classes.
"""

from limanda.entities.events.stocks import Adjusted, Tallied
from limanda.entities.parameters.rule_answers import check_number
from limanda.entities.populations.age_structured import AgePopulation, YearClass
from limanda.entities.populations.biomass import BiomassPopulation
from limanda.entities.script_commands.regulations import COMMAND_WORK, collapse_texts
from limanda.entities.simulation import Simulation
from limanda.sim.batch import Array, ByReplicate, ByReplicateAge, Number, as_array
from limanda.sim.errors import InputError
from limanda.sim.user_code.scripts import ReplicateContext, posts_only


class WrongStockTypeError(InputError, AttributeError):
    """A script has asked a biomass stock for what only a stock by age has, or the reverse.

    It is an `AttributeError` too, so that `hasattr(stock, "cohorts")` tells the two kinds apart.
    """


def require_age_population(simulation: Simulation, stock: str, wanted: str) -> AgePopulation:
    """Give the population of a stock by age. The error for a biomass stock names what is `wanted`."""
    population = simulation.stocks[stock]
    if not isinstance(population, AgePopulation):
        raise WrongStockTypeError(f"{stock} is a biomass stock, so it has no {wanted}")
    return population


def year_class(simulation: Simulation, stock: str, year: int, size_class: int | None) -> YearClass:
    """Give a live view of one cohort, or of one of its size classes, in the stock's arrays."""
    return YearClass(require_age_population(simulation, stock, "cohorts"), year, size_class)


def biomass(simulation: Simulation, stock: str) -> ByReplicate:
    return simulation.stocks[stock].biomass


def biomass_in(simulation: Simulation, stock: str, area: str) -> ByReplicate:
    population = simulation.stocks[stock]
    by_area = population.biomass_by_area(population.state)
    return as_array(by_area[:, population.areas.positions(area)].sum(1))


def spawning_biomass(simulation: Simulation, stock: str) -> ByReplicate:
    population = require_age_population(simulation, stock, "spawning biomass")
    return population.spawning_biomass(population.state)


def numbers(simulation: Simulation, stock: str) -> Array:
    """Read the thousands of fish, over (replicate, area, age, size class)."""
    population = require_age_population(simulation, stock, "numbers")
    return population.state.reshape(*population.state.shape[:2], -1, population.size_classes)


def numbers_at_age(simulation: Simulation, stock: str) -> ByReplicateAge:
    population = require_age_population(simulation, stock, "numbers")
    return population.sum_by_age(population.state)


def cohort_numbers(simulation: Simulation, stock: str, year: int, size_class: int | None) -> ByReplicate:
    thousands: ByReplicate = year_class(simulation, stock, year, size_class).numbers_by_cell().sum((1, 2))
    return thousands


def cohort_biomass(simulation: Simulation, stock: str, year: int, size_class: int | None) -> ByReplicate:
    numbers_by_cell = year_class(simulation, stock, year, size_class).numbers_by_cell()
    tonnes: ByReplicate = simulation.stocks[stock].biomass_by_area(numbers_by_cell).sum(1)
    return tonnes


def cohort_length(
    simulation: Simulation, stock: str, year: int, size_class: int | None
) -> ByReplicate | None:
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
    """Check and submit a script's call to kill a part of a stock or, given its `year`, of a cohort."""
    fraction = check_number(fraction, "kill", "the fraction to kill", context.size, high=1)
    _require_area(context, stock, area)
    context.submit((_kill, stock, year, size_class, area), (fraction, reason), COMMAND_WORK)


def request_release(
    context: ReplicateContext,
    stock: str,
    year: int | None,
    size_class: int | None,
    amount: Number,
    area: str | None,
    reason: str,
) -> None:
    """Check and submit a script's call to add biomass to a stock or, given its `year`, fish to a cohort."""
    quantity = "biomass" if year is None else "number"
    amount = check_number(amount, "release", f"the {quantity} to release", context.size)
    _require_area(context, stock, area)
    context.submit((_release, stock, year, size_class, area), (amount, reason), COMMAND_WORK)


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
    fraction: ByReplicate,
    reason: ByReplicate,
) -> None:
    target = simulation.stocks[stock] if year is None else year_class(simulation, stock, year, size_class)
    target.kill(fraction, area, collapse_texts(reason))


@posts_only(Adjusted, Tallied)
def _release(
    simulation: Simulation,
    stock: str,
    year: int | None,
    size_class: int | None,
    area: str | None,
    amount: ByReplicate,
    reason: ByReplicate,
) -> None:
    target = simulation.stocks[stock] if year is None else year_class(simulation, stock, year, size_class)
    assert isinstance(target, BiomassPopulation | YearClass)
    target.release(amount, area, collapse_texts(reason))
