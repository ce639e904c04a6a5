"""Finds the effort that gives an Fbar, a catch, or a total of effort in a manager's forecast."""

from functools import partial
from typing import Literal

import numpy as np

from limanda.entities.forecasting.rehearsal import EFFORTS, TONNES, TrialRun
from limanda.entities.forecasting.search import Found, Outcome, Trial, amount_for
from limanda.entities.management.observation import EffortForecast
from limanda.sim.batch import Array

_NEARLY_ALL = 0.99


def spending_that_gives(
    rehearsal: TrialRun, what: Literal["fbar", "tonnes", "effort"], aim: Array, where: Array
) -> tuple[Found, EffortForecast]:
    """Where the aim cannot be reached, it is what would do without quotas, triggers and limits. If nothing
    would, it is what takes nearly all the tonnes that can be had, or else what the fleets spend at their own
    effort. An aim of 0 is a ban, whatever was spent before it.
    """
    mandate, terms, ones = rehearsal.mandate, rehearsal.terms, np.ones(len(aim))
    own = sum(mandate.own_efforts(terms).values(), 0 * ones)
    guess = np.where(own > 0, own, 1.0)
    # The search takes its first step as for an F, which a part of the biomass or of the effort is like.
    scale = {"tonnes": mandate.stock.biomass + rehearsal.caught_before + 1e-9, "effort": guess}.get(
        what, ones
    )

    def search(trial: Trial, where: Array, aim: Array = aim) -> Found:
        def measured(pace: Array, still: Array) -> Outcome:
            outcome = trial(pace, still)
            if what == "fbar":
                return outcome
            return outcome._replace(fbar=getattr(_spending(pace, outcome), what) / scale)

        return amount_for(measured, aim / scale, guess, 1e9 * guess, where, noise=rehearsal.noise)

    found = search(rehearsal.under, where)
    spending, untried = _spending(found.amount, found.last), found.jumps
    if found.too_low.any():
        shares = mandate.effort_shares(terms)
        pattern = np.stack([shares[each.name] * ones for each in rehearsal.fleets_in(rehearsal.eve)], 1)
        free = search(unbound := partial(rehearsal.unbound, pattern), found.too_low)
        left = free.last.notes[:, TONNES] - rehearsal.caught_before
        if what == "tonnes" and (too_few := free.too_low & (left > 1e-9 * aim)).any():
            nearly_all = np.where(too_few, rehearsal.caught_before + _NEARLY_ALL * left, aim)
            free = search(unbound, found.too_low, nearly_all)
        spending = _spending(np.where(free.too_low, own, free.amount), free.last).where(
            found.too_low, spending
        )
        untried = untried | free.too_low
    if untried.any():
        spending = _spending(spending.pace, rehearsal.under(spending.pace, untried)).where(untried, spending)
    is_spent = (aim > 0) & (spending.effort > 0)
    return found, EffortForecast(spending.pace * is_spent, spending.effort * is_spent, spending.tonnes)


def _spending(pace: Array, outcome: Outcome) -> EffortForecast:
    return EffortForecast(pace, outcome.notes[:, EFFORTS:].sum(1), outcome.notes[:, TONNES])
