"""What forecasts and catch options do with a copy of the fishery."""

from collections.abc import Mapping
from typing import cast

from limanda.entities.parameters.fishing_year import FishingYear
from limanda.entities.populations.age_population import AgePopulation
from limanda.entities.world import Simulation
from limanda.sim.batch import Array
from limanda.sim.clock import TICKS_PER_YEAR, to_yearly
from limanda.sim.phases import Phase


def lift_regulations(
    world: Simulation, efforts: Mapping[str, Array], year: FishingYear, *, rationed: bool = False
) -> None:
    """From now on some fleets fish at these yearly efforts, with no quota, trigger or cap.

    Vessels fish as much as they like, unless they are `rationed` to that effort and their limits on days.
    """
    world.quotas.suspend()
    world.triggers.suspend()
    for manager in world.managers.values():
        manager.adjourn()
        manager.mandate.withdraw()
    for fleet, effort in efforts.items():
        world.fleets[fleet].unlimited = not (rationed and fleet in world.harbour.flotillas)
        world.planner.order_effort(fleet, effort, year)


def spawners_from(world: Simulation, stock: str, tick: int) -> Array:
    """At the first spawning from a tick on. A stock without ages gives its biomass at that tick."""
    if isinstance(population := world.stocks[stock], AgePopulation):
        return spawners_in(world, stock, population.next_spawning(tick) // TICKS_PER_YEAR)
    world.run_until(tick, Phase.STOCKTAKING)
    return population.biomass


def spawners_in(world: Simulation, stock: str, year: int) -> Array:
    """Run on until a stock has spawned in a year. The timeline may move the date."""
    population = cast(AgePopulation, world.stocks[stock])
    while (spawners := population.spawned_in(year)) is None:
        due = world.engine.next_tick([to_yearly(population.settings.spawning_time)], Phase.SPAWNING)
        world.run_until(due, Phase.STOCKTAKING)
    return spawners
