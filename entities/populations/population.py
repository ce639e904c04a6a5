"""A stock while a run is under way: what every kind has in common."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
from attrs import define, field

from limanda.entities.biology.events import Adjusted, Moved, Survived, YearEnded
from limanda.entities.biology.movement import Distribution, shares_by_area
from limanda.entities.biology.stock import AnyStock
from limanda.entities.parameters.errors import under
from limanda.entities.parameters.keys import walk
from limanda.entities.parameters.rules import checked
from limanda.entities.parameters.values import Cells, Value, by_area
from limanda.entities.populations.accounts import Accounts
from limanda.sim.batch import Array, Number, ratio
from limanda.sim.clock import TICKS_PER_YEAR, YearlyDate, to_yearly
from limanda.sim.engine import Appointment, Engine
from limanda.sim.errors import InputError, unknown
from limanda.sim.phases import Phase

if TYPE_CHECKING:
    from limanda.entities.fishery import Fishery

S = TypeVar("S", bound=AnyStock)
WHOLE_YEAR = np.array([0, TICKS_PER_YEAR])


@define(eq=False)
class Biology:
    """A stock's rates over the steps of the year, as (replicate, step, area, cell)."""

    edges: Array
    """Ticks since 1 January."""
    cells: Cells
    natural_mortality: Array
    weight: Array


@define(eq=False, repr=False)
class Population(Generic[S]):
    """The fish of one stock.

    `state` holds them over (replicate, area, cell), and is never changed in place.
    """

    name: str
    settings: S
    fishery: Fishery

    engine: Engine = field(init=False)
    state: Array = field(init=False)
    accounts: Accounts = field(init=False)
    fishing_mortality: Array = field(init=False)
    """Accumulated since 1 January, over (replicate, age)."""
    opening_biomass: Array = field(init=False)
    _biology: Biology | None = field(default=None, init=False)
    _varies_by_year: bool = field(default=False, init=False)
    _transitions: tuple[Biology, Array] | None = field(default=None, init=False)
    _routines: list[Appointment] = field(factory=list, init=False)

    def __attrs_post_init__(self) -> None:
        self.engine = self.fishery.engine
        self.accounts = Accounts(self)
        self.fishing_mortality = np.zeros((1, len(self.ages)))
        self._schedule()

    @property
    def ages(self) -> range:
        return self.settings.age_range or range(1)

    @property
    def size_classes(self) -> int:
        return 1

    @property
    def biomass(self) -> Number:
        """Tonnes now, in all areas."""
        return self.engine.batch.number(self.weigh(self.state).sum(1))

    def biomass_in(self, area: str) -> Number:
        return self.engine.batch.number(self.weigh(self.state)[:, self.fishery.areas[area].index])

    def kill(self, fraction: Number, *, area: str | None = None, reason: str = "die-off") -> None:
        """Kill a part of all the fish, everywhere or in one area."""
        self.adjust(-self.state * self.part(fraction, area), reason)

    def __repr__(self) -> str:
        return f"<stock {self.name!r} on {self.fishery.calendar.date}: biomass {np.mean(self.biomass):,.0f}>"

    # What follows is for the engine.

    @property
    def biology(self) -> Biology:
        if self._biology is None:
            self._biology = self._work_out_biology()
        return self._biology

    def cells(self) -> Cells:
        """The cells as they are at this instant."""
        return Cells(self.fishery.area_names, self.engine.year, self.ages, self.size_classes)

    def weights(self) -> Array:
        """Weight at this instant, over (replicate, area, cell)."""
        return self.biology.weight[:, 0]

    def weigh(self, fish: Array) -> Array:
        """Biomass over (replicate, area)."""
        return total(fish, self.weights())

    def by_age(self, fish: Array) -> Array:
        """Sum (replicate, area, cell) to (replicate, age)."""
        by_cell = fish[:, 0] if fish.shape[1] == 1 else fish.sum(1)
        return by_cell if self.size_classes == 1 else by_cell.reshape(len(fish), -1, self.size_classes).sum(2)

    def fbar(self, by_age: Array) -> Array:
        return by_age[:, 0]

    def part(self, fraction: Number, area: str | None) -> Array:
        share = checked(fraction, self.kill, "the fraction to kill", (self.engine.batch.size,), high=1)
        return share[:, None, None] * (1.0 if area is None else self.only(area))

    def only(self, area: str) -> Array:
        names = self.fishery.area_names
        if area not in names:
            raise InputError(unknown("area", area, names))
        return np.array([[name == area] for name in names], float)

    def adjust(self, change: Array, reason: str, cohort: int | None = None) -> None:
        before, self.state = self.state, np.maximum(self.state + change, 0)
        numbers = change.sum((1, 2)) if self.settings.age_range else None
        biomass = self.weigh(change).sum(1)
        event = Adjusted(entity=self.name, cohort=cohort, numbers=numbers, biomass=biomass, reason=reason)
        self.accounts.adjust(before, change, cohort, self.engine.post(event))

    def change(self, settings: S) -> None:
        self.settings = settings
        self._biology = None
        self._schedule()

    def end_year(self, landings: Array, discards: Array) -> None:
        recruits, ssb = self._year_summary()
        event = YearEnded(
            entity=self.name,
            year=self.engine.year,
            recruits=recruits,
            biomass=self.opening_biomass,
            ssb=ssb,
            landings=landings,
            discards=discards,
            catch=landings + discards,
            fbar=self.fbar(self.fishing_mortality),
            end_biomass=self.weigh(self.state).sum(1),
        )
        self.engine.post(event)
        self.fishing_mortality = np.zeros((1, len(self.ages)))
        if self.engine.tick == self.engine.end:
            self.count(Survived)
            self.accounts.tally("final", -self.state, self.state)

    def begin_year(self) -> None:
        if self._varies_by_year:
            self._biology = None

    def count(self, event_type: Any) -> None:
        """Post one event for each age."""
        numbers, cells = self.by_age(self.state), self.cells()
        ages = np.array(self.ages) if self.settings.age_range else None
        length = None
        if cells.lengths is not None:
            length = ratio(self.by_age(self.state * cells.lengths), numbers, np.nan)
        event = event_type(
            entity=self.name,
            cohort=None if ages is None else cells.year - ages,
            age=ages,
            numbers=None if ages is None else numbers,
            biomass=self.by_age(self.state * self.weights()),
            length=length,
        )
        self.engine.post(event, rows=len(self.ages))

    def placement(self, *, recruits: bool) -> Array:
        """Where new fish, or the first year's, are put: shares over (replicate, area, cell)."""
        areas, distributions = self.settings.recruit_areas, self.settings.distribution
        if len(self.fishery.area_names) == 1:
            return np.ones((1, 1, 1))
        with under(f"stocks.{self.name}"):
            if areas is not None and (recruits or not distributions):
                with under("recruit_areas"):
                    return shares_by_area(areas, self.cells())
            year, now = self.engine.year, self.engine.tick
            in_force = min(
                distributions, key=lambda each: (now - to_yearly(each.on).tick(year)) % TICKS_PER_YEAR
            )
            return self._shares(in_force)

    def _place_first(self, amount: Value) -> Array:
        areas = self.fishery.area_names
        fish = self.cells().value(amount, "the first numbers")[:, 0]
        if not (isinstance(amount, dict) and by_area(amount, areas)):
            fish = fish * self.placement(recruits=False)
        return np.asarray(fish * np.ones((len(areas), len(self.ages) * self.size_classes)))

    def _schedule(self) -> None:
        """Start the stock's processes, in place of any that followed earlier settings."""
        for routine in self._routines:
            routine.cancel()
        self._routines = [
            self.engine.repeat([to_yearly(each.on)], Phase.MOVEMENT, partial(self._redistribute, each))
            for each in self.settings.distribution
        ]
        if mixing := self.settings.mixing:
            steps = mixing.steps_per_year
            middles = ((2 * step + 1) * TICKS_PER_YEAR // (2 * steps) for step in range(steps))
            dates = [YearlyDate(middle, middle) for middle in middles]
            self._routines.append(self.engine.repeat(dates, Phase.MIXING, self._mix))
        self._varies_by_year = self.settings.grows or has_years(self.settings, self.fishery.area_names)

    def _shares(self, distribution: Distribution) -> Array:
        with under(f"distribution.{self.settings.distribution.index(distribution)}.shares"):
            return distribution.by_area(self.cells())

    def _redistribute(self, distribution: Distribution) -> None:
        with under(f"stocks.{self.name}"):
            self._move_to(self.state.sum(1, keepdims=True) * self._shares(distribution))

    def _mix(self) -> None:
        assert self.settings.mixing is not None
        if (
            self._transitions is None
            or self._transitions[0] is not self.biology
            or self.settings.mixing.by_size
        ):
            self._transitions = self.biology, self.settings.mixing.transitions(self.cells())
        self._move_to((self.state.transpose(2, 0, 1) @ self._transitions[1]).transpose(1, 2, 0))

    def _move_to(self, state: Array) -> None:
        self.state, areas = state, self.fishery.area_names
        self.engine.post(Moved(entity=self.name, area=areas, biomass=self.weigh(state)), rows=len(areas))

    def _work_out_biology(self) -> Biology:
        raise NotImplementedError

    def _year_summary(self) -> tuple[Array | None, Array | None]:
        """The year's recruits and spawning biomass."""
        return None, None


def total(fish: Array, each: Array) -> Array:
    """Sum fish times something that each has, over the cells."""
    if each.shape == (1, 1, fish.shape[2]):
        return np.asarray(fish.reshape(-1, fish.shape[2]) @ each[0, 0]).reshape(fish.shape[:2])
    return np.asarray((fish * each).sum(2))


def has_years(settings: object, areas: tuple[str, ...]) -> bool:
    return any(isinstance(item, dict) and item and not by_area(item, areas) for _, item in walk(settings))
