"""Puts a manager's decisions in force, as a quota, as catch targets or as effort.

`ManagerState` (manager_state.py) decides an amount, and `ImplementationNoise` adds the implementation error.
`ManagementControls` then passes the amount to the quotas or the fleets. It also measures the catch, effort
and fishing mortality (F) of the manager's own fishing year. Forecasts use the same controls to try out
decisions on a copy of the simulation.

Throughout, `terms` are the manager's settings. See `limanda.sim.batch` for masks and clocks by replicate.
"""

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
from limanda.sim.batch import ByReplicate, ByReplicateAge, safe_divide, sum_over_areas
from limanda.sim.engine import Engine
from limanda.sim.random import AR1Noise


class EffortAllowance(NamedTuple):
    """The effort that a manager has set for all of its fleets together."""

    pace: ByReplicate
    """The effort a year at which the fleets fish in the rest of `year`."""
    total: ByReplicate
    """The effort that they may spend in each later year, while the decision stands."""
    year: ByReplicate
    """The fishing year that the decision was for."""


@define(eq=False)
class ManagementControls:
    """Imposes one manager's decisions on the fleets that catch its stock, and measures their fishing."""

    manager: str
    engine: Engine
    stock: AnyPopulation
    fleets: Fleets
    """All the fleets that catch the stock. The manager's terms may name only some of them."""
    quotas: Quotas
    decision_scheduler: DecisionScheduler
    history: CatchHistory

    _first_year: int | None = field(default=None, init=False)
    """The fishing year from which pooled years count. None until a quota has been set."""
    _allowance: EffortAllowance | None = field(default=None, init=False)
    """The effort in force, if the manager has set one."""
    _fleets_given_effort: tuple[str, ...] = field(default=(), init=False)
    """The fleets whose effort the manager has set."""
    _earlier_f: ByReplicateAge | None = field(default=None, init=False)
    """What must be added to the stock's F since 1 January to give the F since the manager's year began.

    It is negative if that year began after 1 January, and None if the manager goes by calendar years.
    """

    def impose(self, amount: ByReplicate, terms: Manager, allowance: EffortAllowance | None = None) -> None:
        """Put a decision in force in place of the last: an `amount` of tonnes, or an effort `allowance`."""
        if self.engine.is_main_run:
            self._log_targets(terms, allowance.total if allowance else amount)
        if terms.sets == "quota":
            self._first_year = self.years_at(self.engine.tick, terms).year
            self.quotas.set_quota(self, terms, amount, self.manager)
        elif self.quotas.sub_quotas:
            self.quotas.revoke(self)
        targets = {}
        if terms.sets == "catch-target":
            targets = {
                fleet: CatchTargetOrder(
                    terms.stock, amount * share, terms.counts, self.engine.cause, terms.year
                )
                for fleet, share in self._shares_by_fleet(terms).items()
            }
        self._allowance = allowance
        self._instruct_fleets(targets, self._paces(terms), terms.year)

    def renew_effort(self, terms: Manager) -> None:
        """As a year begins, give the fleets the pace at which they spend an allowance that still stands."""
        if self._allowance is not None and terms.sets == "effort":
            self._instruct_fleets({}, self._paces(terms), terms.year)

    def withdraw(self) -> None:
        """End the manager's catch targets and efforts. Any quota stays in force."""
        self._allowance = None
        self._instruct_fleets({}, {}, fishing_year())

    def years_at(self, tick: int, terms: Manager) -> QuotaPeriod:
        """The fishing year, or the pooled years, that a decision in force at a tick is for."""
        return terms.years_at(tick, self._first_year or terms.year.year_at(tick))

    def unmanaged_efforts(self, terms: Manager) -> dict[str, ByReplicate]:
        """The yearly effort that each managed fleet would choose for itself."""
        return {
            fleet: self.decision_scheduler.unmanaged_effort(fleet) for fleet in terms.fleets or self.fleets
        }

    def replaces_own_effort(self, fleet: str, terms: Manager) -> bool:
        """Whether a decision is in force that leaves a fleet's own effort no part, not even in its share."""
        if fleet in self._fleets_given_effort:
            return bool(terms.by_fleet) or len(self._fleets_given_effort) == 1
        return fleet in self.decision_scheduler.targets.orders.get(self.manager, ())

    def effort_shares(self, terms: Manager) -> dict[str, ByReplicate]:
        """Each fleet's share of an allowance: as in `by_fleet`, or else in proportion to its own effort."""
        if terms.by_fleet:
            return {fleet: np.full(1, share) for fleet, share in terms.by_fleet.items()}
        efforts = self.unmanaged_efforts(terms)
        total = sum(efforts.values())
        return {fleet: safe_divide(effort, total, 1 / len(efforts)) for fleet, effort in efforts.items()}

    def catch_since(self, tick: int, terms: Manager) -> ByReplicate:
        """The tonnes caught since a tick that count under the terms' `counts`, `fleets` and `areas`."""
        yields = self.history.yields_since(self.fleets.select(terms.fleets), terms.stock, tick)
        return sum_over_areas(counted_amount(yields, terms.counts) * self.stock.areas.mask(terms.areas))

    def effort_since(self, tick: int, terms: Manager) -> ByReplicate:
        """The effort that the managed fleets have spent since a tick, in all areas."""
        return sum_over_areas(self.history.effort_since(self.fleets.select(terms.fleets), tick))

    def mortality_so_far(self) -> ByReplicateAge:
        """The F since the manager's fishing year, or its pooled years, began."""
        since_january = self.stock.fishing_mortality
        return since_january if self._earlier_f is None else since_january + self._earlier_f

    def begin_period(self) -> None:
        """Start to count `mortality_so_far` from zero."""
        self._earlier_f = -self.stock.fishing_mortality

    def carry_f_over_new_year(self) -> None:
        """Keep the F so far, just before the stock resets its own count on 1 January."""
        self._earlier_f = self.mortality_so_far()

    def use_calendar_year(self) -> None:
        """Count `mortality_so_far` from 1 January, as the stock does."""
        self._earlier_f = None

    def apply_perceived_stock(self, perceived: PerceivedStock) -> None:
        """In a forecast, restate the F so far as the F that took the same catch from the perceived stock.

        This must be called just before the stock restates its own F.
        """
        if self._earlier_f is not None:
            ratio = perceived.abundance_ratio
            in_fishing_year = perceived_fishing_mortality(self.mortality_so_far(), ratio)
            since_january = perceived_fishing_mortality(self.stock.fishing_mortality, ratio)
            self._earlier_f = in_fishing_year - since_january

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

    def _paces(self, terms: Manager) -> dict[str, ByReplicate]:
        """Give the effort a year at which each fleet is to fish from now on, if there is an allowance.

        In the year decided for, the pace is the one decided. In a later year, what is left of the total is
        spread over what is left of the fleets' open season.
        """
        allowance = self._allowance
        if allowance is None:
            return {}
        shares = self.effort_shares(terms)
        period = self.years_at(self.engine.tick, terms)
        pace = allowance.pace
        is_later_year = allowance.year < period.year
        if is_later_year.any():
            effort_left = allowance.total - self.effort_since(period.start, terms)
            effort_left = np.where(effort_left > 1e-9 * allowance.total, effort_left, 0.0)
            season_left = sum(
                share * self.fleets[name].effort_fraction_until(period.stop) for name, share in shares.items()
            )
            pace = np.where(is_later_year, safe_divide(effort_left, season_left, effort_left), pace)
        return {fleet: share * pace for fleet, share in shares.items()}

    def _instruct_fleets(
        self, targets: dict[str, CatchTargetOrder], efforts: dict[str, ByReplicate], year: FishingYear
    ) -> None:
        """Give the fleets their catch targets and efforts. A fleet that is left out is free again."""
        self.decision_scheduler.set_catch_targets(self.manager, targets)
        for fleet in dict.fromkeys([*self._fleets_given_effort, *efforts]):
            self.decision_scheduler.set_managed_effort(fleet, efforts.get(fleet), year)
        self._fleets_given_effort = tuple(efforts)


@define(eq=False)
class ImplementationNoise:
    """Draws one manager's implementation error: the factor between what is decided and what really applies.

    The factor is bias x exp(sigma z - sigma^2 / 2), where z is standard normal and may be autocorrelated.
    """

    manager: str
    engine: Engine
    _deviates: AR1Noise = field(factory=AR1Noise, init=False)
    _latest: tuple[int, ByReplicate] | None = field(default=None, init=False)
    """The tick for which a deviate z was last drawn, and that deviate."""

    def apply(
        self, tonnes: ByReplicate, allowance: EffortAllowance | None, terms: Manager
    ) -> tuple[ByReplicate, EffortAllowance | None]:
        """Multiply a decision by its error, and log the result as the cause of the events that follow.

        A forecast knows only past errors, so it applies none to later decisions.
        """
        engine, sigma = self.engine, terms.implementation_sigma
        has_error = np.atleast_1d((sigma > 0) | (terms.implementation_bias != 1))
        # The revisions of a year share its error.
        draw_tick = engine.tick if len(terms.meetings) == 1 else terms.year.start_of_year_at(engine.tick)
        if not (has_error.any() and engine.random.has_main_run_draws_at(draw_tick)):
            return tonnes, allowance
        error = terms.implementation_bias * np.exp(sigma * self._deviate(draw_tick, terms) - sigma**2 / 2)
        tonnes = tonnes * error
        if allowance is None:
            event = Implemented(entity=self.manager, stock=terms.stock, tonnes=tonnes)
        else:
            allowance = EffortAllowance(allowance.pace * error, allowance.total * error, allowance.year)
            event = Implemented(entity=self.manager, stock=terms.stock, tonnes=None, effort=allowance.total)
        cause = engine.post(event, mask=has_error)
        engine.cause = cause if has_error.all() else np.where(has_error, cause, engine.cause)
        return tonnes, allowance

    def _deviate(self, tick: int, terms: Manager) -> ByReplicate:
        """Give the deviate z for a tick. Asking again for the same tick gives the same deviate."""
        if self._latest is None or self._latest[0] != tick:
            draw = self.engine.random.normals(f"implementation of {self.manager}", tick)[:, 0]
            deviate = self._deviates.next(
                draw, terms.implementation_autocorrelation, terms.implementation_sigma
            )
            self._latest = tick, deviate
        return self._latest[1]
