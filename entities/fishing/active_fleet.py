"""A fleet while a run is under way."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from attrs import define, evolve, field

from limanda.entities.behaviour.effort import CatchTarget, EffortRule
from limanda.entities.behaviour.experience import Experience
from limanda.entities.events.fleets import SeasonBegan
from limanda.entities.fishing.books import Books
from limanda.entities.fishing.fleet import Fleet
from limanda.entities.fishing.gear import GearTables, counted
from limanda.entities.fishing.passage import Prospect
from limanda.entities.fishing.profile import Pause, Profile
from limanda.entities.fishing.restrictions import Hold, Restrictions
from limanda.entities.parameters.keys import has_years, join
from limanda.entities.parameters.numbers import Draws
from limanda.entities.parameters.rules import checked
from limanda.entities.parameters.values import Cells, for_replicates
from limanda.entities.populations.population import AnyPopulation
from limanda.sim.batch import EVERY, Array, Number
from limanda.sim.clock import TICKS_PER_YEAR, equal_parts
from limanda.sim.engine import Appointment, Engine
from limanda.sim.errors import InputError, unknown
from limanda.sim.phases import Phase

if TYPE_CHECKING:
    from limanda.entities.fishery import ActiveFishery


@define(eq=False, repr=False)
class ActiveFleet:
    """A `Fleet`, as `fishery.fleets[name]` gives it to a script."""

    name: str
    settings: Fleet
    fishery: ActiveFishery

    engine: Engine = field(init=False)
    level: Array = field(init=False)
    """Effort a year, by replicate."""
    wanted: Array = field(init=False)
    """The effort that its rule goes on from. A cap holds that from rising, but does not cut it."""
    shares: Array = field(init=False)
    efforts: Array = field(init=False)
    """The yearly effort that is really spent at present, over (replicate, area)."""
    costs: Array = field(init=False)
    profile: Profile = field(init=False)
    pauses: list[Pause] = field(factory=list, init=False)
    restrictions: Restrictions = field(init=False)
    books: Books = field(init=False)
    experience: Experience = field(init=False)
    looks_back: bool = field(init=False)
    _varies_by_year: bool = field(init=False)
    _seasons: Appointment | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        self.engine = self.fishery.engine
        self.restrictions, self.books, self.experience = Restrictions(self), Books(self), Experience(self)
        effort = self.settings.effort
        self.level = for_replicates(0.0 if isinstance(effort, EffortRule) else effort, self.engine.year)
        self.shares = self.restrictions.even
        self.wanted = self.level
        self.change(self.settings)

    @property
    def effort(self) -> Number:
        """Effort a year, as last decided. Setting it replaces the fleet's effort rule."""
        return self.engine.batch.number(self.level)

    @effort.setter
    def effort(self, effort: Number) -> None:
        level = checked(effort, f"a script for {self.name}", "effort", (self.engine.batch.size,))
        self.fishery.set(
            join("fleets", self.name, "effort"), level.view(Draws) if len(level) > 1 else level.item()
        )
        self.steer(np.minimum(level, self.restrictions.most_effort()[0]), self.shares)

    @property
    def is_fishing(self) -> bool | Array:
        """Whether any area is open to the fleet, and nothing has stopped it."""
        fishing = np.asarray(self.restrictions.allowed.any(1))
        return self.engine.batch.show(fishing) if self.engine.batch.size > 1 else bool(fishing[0])

    def catch_of(self, stock: str) -> Number:
        """Tonnes landed and discarded since 1 January."""
        if stock not in self.settings.catches:
            raise InputError(unknown("stock", stock, self.settings.catches))
        return self.engine.batch.number(counted(self.books.since(0, stock), "catch").sum(1))

    def stop(self, reason: str = "stopped by a script", *, where: Array | None = None) -> None:
        """Stop fishing until `resume`. The effort is lost. On arrays, `where` marks the replicates."""
        self.hold_for_script(Hold(reason, where=self._mask(where)))

    def resume(self, *, where: Array | None = None) -> None:
        """End this script's stop or, if it has none, other scripts'. Quotas and the timeline still hold."""
        self.lift_for_script(None, self._mask(where))

    def __repr__(self) -> str:
        state = "fishing" if np.any(self.is_fishing) else "not fishing"
        return (
            f"<fleet {self.name!r} on {self.fishery.engine.date}: {state}, effort {np.mean(self.level):.4g}>"
        )

    # What follows is for the engine.

    def hold_for_script(self, hold: Hold) -> None:
        key = ("script", hold.areas, self.engine.env.active_process)
        if old := self.restrictions.holds.get(key):
            hold = evolve(hold, where=hold.where | old.where)
        self.restrictions.hold(key, hold)

    def lift_for_script(self, areas: Sequence[str] | None, where: Array = EVERY) -> None:
        holds = self.restrictions.holds
        own: Hashable = ("script", areas, self.engine.env.active_process)
        keys = [key for key in holds if isinstance(key, tuple) and key[:2] == ("script", areas)]
        has_own = holds[own].where if own in holds else ~EVERY
        for key in keys:
            old = holds[key]
            left = old.where & ~(where if key == own else where & ~has_own)
            if left.any():
                self.restrictions.hold(key, evolve(old, where=left))
            else:
                self.restrictions.lift(key)

    def change(self, settings: Fleet) -> None:
        self.settings = settings
        areas, rule = self.fishery.area_names, settings.effort
        self.looks_back = len(areas) > 1 or (
            isinstance(rule, EffortRule) and not isinstance(rule, CatchTarget)
        )
        self._varies_by_year = has_years((settings.catches, settings.cost), areas)
        self.restrictions.work_out()
        self.experience.shorten_period()
        self.plan_year()
        if self._seasons:
            self._seasons.cancel()
        if len(settings.seasons) > 1:
            self._seasons = self.engine.repeat(
                equal_parts(len(settings.seasons)), Phase.SEASONS, self._begin_season
            )

    def begin_year(self) -> None:
        self.books = Books(self, self.books.effort)
        if self._varies_by_year or self.pauses:
            self.plan_year()

    def plan_year(self) -> None:
        engine = self.engine
        self.pauses = [pause for pause in self.pauses if pause.stop > engine.new_year]
        this_year = [pause for pause in self.pauses if pause.start < engine.new_year + TICKS_PER_YEAR]
        self.profile = Profile.of(self.settings.seasons, this_year, engine.year)
        self.costs = Cells(self.fishery.area_names, engine.year).for_areas(self.settings.cost)
        self.refresh(gear=True)

    def steer(self, level: Array, shares: Array) -> None:
        self.level, self.shares = level, shares
        self.efforts = level[:, None] * shares * self.restrictions.allowed

    def refresh(self, *, gear: bool) -> None:
        self.steer(self.level, self.shares)
        if gear:
            self.fishery.harvest.forget_rates()

    def gear_on(self, population: AnyPopulation, *, usual: bool) -> Iterator[tuple[Array, GearTables]]:
        """Catchability over (replicate, area), and the gear's tables, for each way in which it is used.

        Its `usual` way is that before any quota is taken.
        """
        gear, cells = self.settings.catches[population.name], population.cells_by_step()
        weight = population.biology.weight
        catchability = cells.for_areas(gear.catchability) * np.ones(len(self.fishery.area_names))
        if not usual and (discarding := self.restrictions.discarding.get(population.name)) is not None:
            yield catchability * discarding, gear.tables(cells, weight, discard_all=True)
            catchability = catchability * ~discarding
        yield (
            catchability,
            gear.tables(cells, weight, land_all=population.name in self.restrictions.bans.values()),
        )

    def prospect(self) -> Prospect:
        """The rest of the decision period."""
        engine, stocks = self.engine, self.fishery.stocks
        start, stop = engine.ticks - engine.new_year, self.experience.stop - engine.new_year
        ahead = {
            name: (stocks[name].state, self.fishery.harvest.exposure(name).between(start, stop))
            for name in self.settings.catches
        }
        return Prospect(self, self.profile.between(start, stop), ahead)

    def _begin_season(self) -> None:
        if self.engine.wants(SeasonBegan):
            rate = float(self.profile.at(self.engine.tick % TICKS_PER_YEAR))
            self.engine.post(SeasonBegan(entity=self.name, rate=rate))

    def _mask(self, where: Array | None) -> Array:
        if where is None:
            return EVERY
        return checked(where, f"a script for {self.name}", "where", (self.engine.batch.size,), high=1) > 0
