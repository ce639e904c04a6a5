"""The fishery as it was on a survey's day, and what a manager knows of it at a later meeting."""

from collections.abc import Iterator
from typing import Self

import numpy as np
from attrs import define

from limanda.entities.fishing.restrictions import GearChanged
from limanda.entities.forecasting.copies import copied
from limanda.entities.forecasting.projection import Projection
from limanda.entities.management.observation import Observation
from limanda.entities.world import World
from limanda.sim.batch import Array
from limanda.sim.clock import TICKS_PER_YEAR


@define(eq=False)
class Snapshot:
    """It holds the true fish, so nothing is run on it but the copy that `forecast` makes."""

    real: World
    then: World
    survey: str
    deeds_done: int

    @classmethod
    def of(cls, world: World, survey: str) -> Self:
        then = copied(world, instead=list(_left_out(world)))
        (then.company.memories,) = world.company.once(
            f"the day of {survey}", lambda: (then.company.memories,)
        )
        then.engine.end += 2 * TICKS_PER_YEAR  # The next spawning may come after the run's end.
        return cls(world, then, survey, len(world.timeline.deeds))

    def forecast(self, manager: str, start: int) -> Projection:
        real, world = self.real, self.then.copy()
        world.company.present = real.company.staying
        now = world.engine.dice.unknown_from = real.engine.tick
        for name, stock in world.stocks.items():
            stock.take_as_seen(*self._view_of(name))
        for fleet in world.planner.targets.current:  # They were solved for the true fish.
            world.engine.announce(GearChanged(fleet))
        world.surroundings.forget_after(real.engine.year)
        world.timeline.keep_to_what_is_known(now, real.timeline.deeds[self.deeds_done :])
        for name, each in world.managers.items():
            # Those who meet on one day do not know what the others decide on it.
            decisions = real.managers[name].history.items()
            each.history = {tick: tonnes for tick, tonnes in decisions if world.engine.tick <= tick < now}
        return Projection(world, manager, start)

    def _view_of(self, stock: str) -> tuple[Array, Array]:
        """The error in what is known of a stock, and the areas in which it is known.

        Another stock matters only through the fleets. It has the error of its latest survey, if any.
        """
        surveys = [each for _, each in sorted(self.real.surveys.items()) if each.stock.name == stock]
        if own := [each for each in surveys if each.name == self.survey]:
            (seen,) = self._latest(own[0].observations)
            return seen.error, seen.areas
        made = [seen for each in surveys for seen in self._latest(each.observations)]
        error = max(made, key=lambda each: each.tick).error if made else np.ones(1)
        return error, self.real.grounds.areas.mask(None)

    def _latest(self, observations: list[Observation]) -> list[Observation]:
        return [each for each in observations if each.tick <= self.then.engine.tick][-1:]


def _left_out(world: World) -> Iterator[tuple[object, object]]:
    """A forecast keeps no log and no past."""
    engine = world.engine
    yield engine.recorder, engine.recorder.silent()
    yield world.timeline.deeds, []
    yield from ((survey.observations, []) for survey in world.surveys.values())
    yield from ((manager.history, {}) for manager in world.managers.values())
