"""Made-up managed fisheries whose stocks match the assumptions of the assessment models."""

import numpy as np

from limanda.scenarios import Scenario

EXACT = {"sigma": 0, "sample_size": 10**12}
MODEL = "managers.m.assessment"


def by_age(manager=(), survey=(), last=2010, **changes):
    """Return a scenario whose age-structured stock is assessed by the catch-at-age model.

    The stock is fished at an Fbar of about 0.5 until its manager aims at 0.25. `manager` and `survey`
    override the settings of those two, `last` is the last year, and `changes` are any other settings.
    """
    stock = {
        "ages": [1, 6],
        "plus_group": True,
        "fbar_ages": [3, 5],
        "numbers": 1000 * np.exp(-0.4 * np.arange(6)),
        "natural_mortality": [0.4, 0.3, 0.2, 0.2, 0.2, 0.2],
        "weight": [0.2, 0.5, 0.9, 1.3, 1.7, 2.2],
        "maturity": [0, 0.3, 0.8, 1, 1, 1],
        "recruitment": {"model": "constant", "mean": 1000, "sigma": 0.4},
    }
    gear = {"selectivity": [0.1, 0.5, 0.9, 1, 1, 1]}
    seen = {"on": "01-01", "sample_size": 300, "sigma": 0.2, "selectivity": [0.6, 0.9, 1, 1, 1, 1]}
    usual = {"rule": {"rule": "constant-f", "f": 0.25}, "assessment": "catch-at-age"}
    return _managed(stock, gear, seen | dict(survey), usual | dict(manager), last).with_settings(changes)


def logistic(manager=(), survey=(), last=2016, **changes):
    """Return a scenario whose logistic stock is assessed by the production model.

    The parameters are those of `by_age`.
    """
    stock = {"biomass": 1e5, "r": 0.6, "carrying_capacity": 1e5}
    usual = {
        "rule": {"rule": "constant-f", "f": 0.2},
        "assessment": "production",
        "first_year": min(last, 2009),
    }
    return _managed(stock, {}, {"on": "01-01"} | dict(survey), usual | dict(manager), last).with_settings(
        changes
    )


def _managed(stock, gear, survey, manager, last):
    """Return a scenario with one stock, one fleet, the survey "s" and the manager "m"."""
    return Scenario(
        years=(2001, last),
        stocks={"fish": stock},
        fleets={"trawl": {"effort": 0.5, "catches": {"fish": gear}}},
        surveys={"s": {"stock": "fish", "bias": 0.01} | survey},
        managers={"m": {"stock": "fish", "survey": "s"} | manager},
    )
