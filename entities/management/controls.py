"""What a manager has put into force, and what has come of it in the present fishing year."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from attrs import define, field

from limanda.entities.decisions.catch_targets import CatchTargetOrder
from limanda.entities.decisions.scheduler import DecisionScheduler
from limanda.entities.events.management import Implemented
from limanda.entities.fishing.catch_history import CatchHistory
from limanda.entities.fishing.fleet_state import Fleets
from limanda.entities.fishing.gear import counted_amount
from limanda.entities.fishing.restrictions import ManagerTarget
from limanda.entities.management.manager import Manager
from limanda.entities.parameters.fishing_year import FishingYear, fishing_year
from limanda.entities.populations.population import AnyPopulation, PerceivedStock, perceived_fishing_mortality
from limanda.entities.quotas.quotas import Quotas
from limanda.entities.quotas.terms import QuotaPeriod
from limanda.sim.batch import Array, ByReplicate, safe_divide, sum_over_areas
from limanda.sim.engine import Engine
from limanda.sim.random import AR1Noise


class EffortAllowance(NamedTuple):
    """An effort for all of a manager's fleets together, by replicate."""

    pace: Array
    """Their yearly effort in the rest of the fishing `year` that it was decided for."""
    total: Array
    """What they may spend in each later year, while it stands."""
    year: Array


@define(eq=False)
class ManagementControls:
    """It is for one stock, and the fleets that catch it."""

    manager: str
    engine: Engine
    stock: AnyPopulation
    fleets: Fleets
    quotas: Quotas
    decision_scheduler: DecisionScheduler
    history: CatchHistory

    _first_year: int | None = field(default=None, init=False)
    """From which pooled years count."""
    _allowance: EffortAllowance | None = field(default=None, init=False)
    _fleets_given_effort: tuple[str, ...] = field(default=(), init=False)
    """The fleets whose effort it has set."""
    _earlier_f: Array | None = field(default=None, init=False)
    """By age, what must be added to the stock's F since 1 January to give that of the manager's own year."""

    def impose(self, amount: Array, terms: Manager, allowance: EffortAllowance | None = None) -> None:
        """Put tonnes into force, or for a manager of effort an allowance, in place of what it set before."""
        if self.engine.is_main_run:
            self._log_targets(terms, allowance.total if allowance else amount)
        if terms.sets == "quota":
            self._first_year = self.years_at(self.engine.tick, terms).year
            self.quotas.set_quota(self, terms, amount, self.manager)
        elif self.quotas.sub_quotas:
            self.quotas.revoke(self)
        targets = {
            fleet: CatchTargetOrder(terms.stock, amount * share, terms.counts, self.engine.cause, terms.year)
            for fleet, share in self._shares_by_fleet(terms).items()
            if terms.sets == "catch-target"
        }
        self._allowance = allowance
        self._instruct_fleets(targets, self._paces(terms), terms.year)

    def renew_effort(self, terms: Manager) -> None:
        """As a year begins, fleets take up the pace at which they spend an effort that still stands."""
        if self._allowance is not None and terms.sets == "effort":
            self._instruct_fleets({}, self._paces(terms), terms.year)

    def withdraw(self) -> None:
        """End its catch targets and efforts."""
        self._allowance = None
        self._instruct_fleets({}, {}, fishing_year())

    def years_at(self, tick: int, terms: Manager) -> QuotaPeriod:
        """The fishing year, or the pooled ones, that a decision in force at a tick is for."""
        return terms.years_at(tick, self._first_year or terms.year.year_at(tick))

    def unmanaged_efforts(self, terms: Manager) -> dict[str, Array]:
        return {
            fleet: self.decision_scheduler.unmanaged_effort(fleet) for fleet in terms.fleets or self.fleets
        }

    def effort_shares(self, terms: Manager) -> dict[str, Array]:
        if terms.by_fleet:
            return {fleet: np.full(1, share) for fleet, share in terms.by_fleet.items()}
        own = self.unmanaged_efforts(terms)
        return {fleet: safe_divide(each, sum(own.values()), 1 / len(own)) for fleet, each in own.items()}

    def catch_since(self, tick: int, terms: Manager) -> Array:
        """The tonnes that count under some terms."""
        taken = self.history.yields_since(self.fleets.select(terms.fleets), terms.stock, tick)
        return sum_over_areas(counted_amount(taken, terms.counts) * self.stock.areas.mask(terms.areas))

    def effort_since(self, tick: int, terms: Manager) -> Array:
        return sum_over_areas(self.history.effort_since(self.fleets.select(terms.fleets), tick))

    def mortality_so_far(self) -> Array:
        """F by age since its year began."""
        own = self.stock.fishing_mortality
        return own if self._earlier_f is None else own + self._earlier_f

    def begin_period(self) -> None:
        self._earlier_f = -self.stock.fishing_mortality

    def carry_f_over_new_year(self) -> None:
        """The stock's own F is about to start again from nothing."""
        self._earlier_f = self.mortality_so_far()

    def use_calendar_year(self) -> None:
        self._earlier_f = None

    def apply_perceived_stock(self, perceived: PerceivedStock) -> None:
        """In a forecast, just before the stock does so."""
        if self._earlier_f is not None:
            error = perceived.abundance_ratio
            so_far, own = self.mortality_so_far(), self.stock.fishing_mortality
            self._earlier_f = perceived_fishing_mortality(so_far, error) - perceived_fishing_mortality(
                own, error
            )

    def _shares_by_fleet(self, terms: Manager) -> Mapping[str, float]:
        """Each managed fleet's share of a catch target. Without `by_fleet`, each fishes to the whole."""
        return terms.by_fleet or dict.fromkeys(terms.fleets or self.fleets, 1.0)

    def _log_targets(self, terms: Manager, amount: ByReplicate) -> None:
        """Show the manager's catch target or effort as in force for its fleets, in place of the last.

        A quota has events of its own, and advice binds nobody.
        """
        key = "manager", self.manager
        for _, state in sorted(self.fleets.items()):
            state.restrictions.lift(key)
        if terms.sets not in ("catch-target", "effort"):
            return
        kind, unit = ("effort allowance", None) if terms.sets == "effort" else ("catch target", "t")
        shares = self._shares_by_fleet(terms)
        # Shares of effort split only what is left of the year, so no part of its total is one fleet's.
        is_split = terms.sets == "catch-target" and bool(terms.by_fleet)
        reason = f"the decision of {self.manager}"
        if len(shares) > 1 and not is_split:
            reason += ", for its fleets together"
        for fleet, share in sorted(shares.items()):
            target = ManagerTarget(kind, terms.stock, share * amount if is_split else amount, unit, reason)
            self.fleets[fleet].restrictions.impose(key, target)

    def _paces(self, terms: Manager) -> dict[str, Array]:
        if self._allowance is None:
            return {}
        (pace, total, year), shares = self._allowance, self.effort_shares(terms)
        years = self.years_at(self.engine.tick, terms)
        if (stands := year < years.year).any():
            left = total - self.effort_since(years.start, terms)
            left = np.where(left > 1e-9 * total, left, 0.0)
            time = sum(
                share * self.fleets[name].effort_fraction_until(years.stop) for name, share in shares.items()
            )
            pace = np.where(stands, safe_divide(left, time, left), pace)
        return {fleet: share * pace for fleet, share in shares.items()}

    def _instruct_fleets(
        self, targets: dict[str, CatchTargetOrder], efforts: dict[str, Array], year: FishingYear
    ) -> None:
        self.decision_scheduler.set_catch_targets(self.manager, targets)
        for fleet in dict.fromkeys([*self._fleets_given_effort, *efforts]):
            self.decision_scheduler.set_managed_effort(fleet, efforts.get(fleet), year)
        self._fleets_given_effort = tuple(efforts)


@define(eq=False)
class ImplementationNoise:
    manager: str
    engine: Engine
    _deviates: AR1Noise = field(factory=AR1Noise, init=False)
    _latest: tuple[int, Array] | None = field(default=None, init=False)
    """The tick for which a deviate was last drawn, and that deviate."""

    def apply(
        self, tonnes: Array, allowance: EffortAllowance | None, terms: Manager
    ) -> tuple[Array, EffortAllowance | None]:
        """With its error, whose event becomes the cause of what follows. A forecast knows only past ones."""
        engine, sigma = self.engine, terms.implementation_sigma
        errs = np.atleast_1d((sigma > 0) | (terms.implementation_bias != 1))
        # The revisions of a year share its error.
        drawn = engine.tick if len(terms.meetings) == 1 else terms.year.start_of_year_at(engine.tick)
        if not (errs.any() and engine.random.has_main_run_draws_at(drawn)):
            return tonnes, allowance
        error = terms.implementation_bias * np.exp(sigma * self._deviate(drawn, terms) - sigma**2 / 2)
        tonnes = tonnes * error
        allowance = allowance and EffortAllowance(
            allowance.pace * error, allowance.total * error, allowance.year
        )
        amounts = {"tonnes": None, "effort": allowance.total} if allowance else {"tonnes": tonnes}
        cause = engine.post(Implemented(entity=self.manager, stock=terms.stock, **amounts), mask=errs)
        engine.cause = cause if errs.all() else np.where(errs, cause, engine.cause)
        return tonnes, allowance

    def _deviate(self, tick: int, terms: Manager) -> Array:
        if self._latest is None or self._latest[0] != tick:
            drawn = self.engine.random.normals(f"implementation of {self.manager}", tick)[:, 0]
            lasting = self._deviates.next(
                drawn, terms.implementation_autocorrelation, terms.implementation_sigma
            )
            self._latest = tick, lasting
        return self._latest[1]
