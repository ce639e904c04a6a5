"""The ages that Fbar is over: as given, as in the source, or those that are fished hardest."""

import numpy as np

from limanda.entities.parameters.errors import SettingError
from limanda.scenarios.assessment.history import History
from limanda.scenarios.assessment.kinds import Kind


def choose_fbar_ages(history: History, averaged: range, given: tuple[int, int] | None) -> tuple[int, int]:
    ages, f = (
        history.ages,
        sum(history.required(Kind.F, averaged, fleet).mean(0) for fleet in history.fleets) * np.ones(1),
    )
    if given is not None and not ages[0] <= given[0] <= given[1] <= ages[-1]:
        raise SettingError(f"expected a range within {ages[0]} to {ages[-1]}, got {list(given)}", "fbar_ages")
    own = None if given else history.source.fbar_ages or _as_in_its_series(history)
    if own and ages[0] <= own[0] <= own[1] <= ages[-1]:
        history.assume(f"Fbar is over ages {own[0]} to {own[1]}, as in the source.")
        given = own
    if given is None:
        first = last = int(np.argmax(f >= f.max() / 2))
        while last + 2 < len(f) and f[last + 1] >= f.max() / 2:
            last += 1
        history.assume(
            f"Fbar is over ages {ages[first]} to {ages[last]}, where F is at least half its highest."
        )
        given = ages[first], ages[last]
    if not history.at_ages(f, given).any():
        raise SettingError(f"F is 0 at ages {given[0]} to {given[1]}", "fbar_ages")
    return given


def _as_in_its_series(history: History) -> tuple[int, int] | None:
    """The ages whose mean F is the source's Fbar, to within its rounding."""
    theirs, f = history.total(Kind.FBAR, history.years), history.f(history.years)
    f, theirs = (each[np.isfinite(theirs + f.sum(1))] for each in (f, theirs))
    sums, ages = np.pad(f.cumsum(1), [(0, 0), (1, 0)]), history.ages
    gaps = {
        (ages[first], ages[stop - 1]): np.abs(
            (sums[:, stop] - sums[:, first]) / (stop - first) - theirs
        ).sum()
        for stop in range(1, len(ages) + 1)
        for first in range(stop)
    }
    best = min(gaps, key=gaps.__getitem__)
    return best if gaps[best] < 0.02 * theirs.sum() else None
