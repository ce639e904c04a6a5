"""A new kind of entity: made-up seals, which eat young cod each quarter."""

import attrs

from limanda.analysis import audit
from limanda.entities import Fishery, StockHandle
from limanda.scenarios import load
from limanda.sim import Calendar, Event, reacts_to


@attrs.frozen(kw_only=True)
class SealsFed(Event):
    eaten: float
    says = "the seals ate {eaten} t of young fish"


@attrs.define
class Seals:
    calendar: Calendar
    prey: StockHandle
    appetite: float  # Tonnes a quarter, when young fish are plenty.

    @reacts_to("quarter")
    def feed(self, _date: object) -> None:
        young = self.prey.cohorts[:2]
        plenty = sum(cohort.biomass for cohort in young)
        share = self.appetite / (self.appetite + plenty)
        self.calendar.emit(SealsFed(entity="seals", eaten=share * plenty))
        for cohort in young:
            cohort.kill(share, reason="eaten by seals")


def add_seals(fishery: Fishery) -> None:
    fishery.add(Seals(fishery.calendar, fishery.stocks["cod"], appetite=5000))


run = load("cod").with_process(add_seals).run(detail="cohorts")
print(run.log.filter(kind=[SealsFed, "adjusted"], end=2001).diary(), audit(run), sep="\n")
