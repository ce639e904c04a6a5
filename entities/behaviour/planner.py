"""When fleets decide, and in what order their decisions depend on each other."""

from collections.abc import Mapping

from attrs import define, field

from limanda.entities.behaviour.agenda import NEW_PERIOD, Agenda, Request
from limanda.entities.behaviour.contest import Contest
from limanda.entities.behaviour.skipper import Skipper
from limanda.entities.behaviour.target import Order
from limanda.entities.behaviour.targets import Targets
from limanda.entities.events.amendments import FleetAmended
from limanda.entities.events.calendar import YearEnd
from limanda.entities.events.management import SettingChanged
from limanda.entities.events.stocks import Adjusted, Grew, Moved, Recruited
from limanda.entities.fishing.access import AccessChanged
from limanda.entities.fishing.harvest import Harvest
from limanda.entities.fishing.restrictions import CapChanged, GearChanged
from limanda.sim.batch import EVERY, Array
from limanda.sim.engine import Engine
from limanda.sim.events import Event
from limanda.sim.phases import Phase
from limanda.sim.reactions import Signal, reacts_to


@define(eq=False)
class Planner:
    """Takes all the decisions of one instant together, after everything else has happened.

    A fleet decides as each of its periods begins, and again when what it may do has changed. A catch target
    is also solved again whenever anything that it rests on has changed.
    """

    engine: Engine
    skippers: Mapping[str, Skipper]
    harvest: Harvest
    _targets: Targets = field(init=False)
    _agenda: Agenda = field(factory=Agenda, init=False)
    _next_period: int = field(init=False)
    """When the first of the fleets' present periods ends."""

    def __attrs_post_init__(self) -> None:
        self._targets = Targets(self.engine)
        if self.skippers:
            self._await_period(self.engine.start)

    def order(self, manager: str, orders: Mapping[str, Order]) -> None:
        """Put a manager's orders to some fleets in place of its earlier ones."""
        for fleet in (*self._targets.orders.get(manager, ()), *orders):
            self._retarget(fleet)
        self._targets.orders[manager] = orders

    @reacts_to(YearEnd)
    def _end_year(self, _: YearEnd) -> None:
        self._targets.review()

    @reacts_to(Recruited)
    @reacts_to(Moved)
    @reacts_to(Grew)
    @reacts_to(Adjusted)
    @reacts_to(SettingChanged)
    @reacts_to(GearChanged)
    def _conditions_changed(self, _: Event | Signal) -> None:
        self._upset_targets(EVERY)

    @reacts_to(AccessChanged)
    def _access_changed(self, change: AccessChanged) -> None:
        if self._targets.current:
            self._upset_targets(change.altered)
        self._reconsider(change.entity, change.regrounded)

    @reacts_to(CapChanged)
    def _cap_changed(self, change: CapChanged) -> None:
        self._reconsider(change.entity, EVERY)

    @reacts_to(FleetAmended)
    def _fleet_amended(self, event: FleetAmended[object]) -> None:
        self._retarget(event.entity)

    def _retarget(self, fleet: str) -> None:
        self._targets.current.pop(fleet, None)
        self._reconsider(fleet, EVERY)

    def _reconsider(self, fleet: str, where: Array) -> None:
        if where.any():
            agenda = self._open_agenda()
            agenda.fleets[fleet] = Request(where, self.engine.cause).over(agenda.of(fleet))

    def _upset_targets(self, where: Array) -> None:
        if self._targets.current and where.any():
            agenda = self._open_agenda()
            agenda.upset = Request(where, self.engine.cause).over(agenda.upset)

    def _open_agenda(self) -> Agenda:
        """The first item calls a meeting."""
        if not self._agenda:
            self.engine.soon(Phase.FLEET_DECISIONS, self._meet)
        return self._agenda

    def _await_period(self, tick: int) -> None:
        self._next_period = tick
        self.engine.call_at(tick, Phase.FLEET_DECISIONS, self._meet)

    def _meet(self) -> None:
        agenda, self._agenda = self._agenda, Agenda()
        if self.engine.tick >= self._next_period:
            self._begin_periods(agenda)
        if (due := min(skipper.experience.stop for skipper in self.skippers.values())) != self._next_period:
            self._await_period(due)
        if agenda:
            self._decide(agenda)

    def _begin_periods(self, agenda: Agenda) -> None:
        self._targets.review()
        for name, skipper in self.skippers.items():
            if skipper.experience.stop <= self.engine.tick:
                skipper.experience.begin_period()
                skipper.fleet.books.mark()
                agenda.fleets[name] = agenda.of(name).over(NEW_PERIOD)

    def _decide(self, agenda: Agenda) -> None:
        """First how much, then where, and last the catch targets, which rest on all the rest."""
        due = {each: agenda.fleets[name] for name, each in self.skippers.items() if name in agenda.fleets}
        upset, efforts, limits = agenda.upset, self.harvest.efforts(), {}
        for skipper, request in due.items():
            upset = upset.over(request)
            if not self._targets.take_up(skipper):
                limits[skipper] = skipper.choose_effort(efforts, request.where)
        placing = {skipper: request.where for skipper, request in due.items() if len(skipper.fleet.areas) > 1}
        self._place(placing, upset.where)

        for name, skipper in self.skippers.items():
            if target := self._targets.current.get(name):
                target.log(*agenda.of(name).over(upset))
            elif skipper in limits:
                skipper.log_effort(limits[skipper], *due[skipper])
            if skipper in placing:
                skipper.log_shares(*due[skipper])

    def _place(self, placing: Mapping[Skipper, Array], upset: Array) -> None:
        efforts = self.harvest.efforts()
        for skipper, where in placing.items():
            skipper.choose_shares(efforts, where)
        equalising = {skipper: where for skipper, where in placing.items() if skipper.equalises}
        self._resolve(equalising, upset)
        tempered = [skipper.temper_balance(where) for skipper, where in equalising.items()]
        if any(tempered):
            self._resolve({}, upset)

    def _resolve(self, equalising: Mapping[Skipper, Array], where: Array) -> None:
        if equalising or self._targets.current:
            Contest(self.engine, self.skippers.values(), self._targets.current, equalising).resolve(where)
