"""Tests that what a rule is handed is a value: kept until later, it shows what it showed at first."""

import numpy as np
import pytest

from limanda.entities import Close, Evidence, Outlook, Quota, Set, VesselView
from limanda.scenarios import Scenario, load
from support import refused

COD = load("cod", {"years": [2001, 2004], "environment.heat": 9, "fleets.trawl.cost": 3}).with_timeline(
    Close(at="2002-02-01", until="2003-03-01", areas="A"),
    Set(at=2002.5, key="environment.heat", value=11),
    Set(at=2003.2, key="fleets.trawl.cost", value=5),
    Set(at=2003.4, key="fleets.trawl.catches.cod.catchability", factor=2),
)
MANAGED = load("yellowtail-managed", {"years": [1943, 1949], "timeline": []}).with_timeline(
    Set(at=1946.3, key="fleets.trawl.catches.yellowtail.catchability", factor=1.5),
    Close(at=1947, until=1947.5, announced=1946),
)


def shown_by(view):
    """Read all the public properties of a view, and ask its questions."""
    names = [
        name for name, member in vars(type(view)).items() if isinstance(member, property) and name[0] != "_"
    ]
    shown = {}
    for name in set(names) - {"memory", "random"}:
        try:
            shown[name] = getattr(view, name)
        except ValueError as error:
            shown[name] = str(error)
    if isinstance(view, Outlook):
        shown |= {"environment": dict(view.environment), "draw": view.random.uniform("whim")}
        shown |= {"catch": view.would_catch(0.5), "profit": view.would_earn(0.7)}
    elif isinstance(view, Evidence):
        shown["tonnes"] = round(view.catch_at(0.3), 2)
    elif isinstance(view, VesselView):
        shown["quota"] = view.quota_left("fish")
    return shown


def at_once_and_later(build, answer, replicates):
    """Give what views show in a run whose rule reads them at once, and in one whose rule only keeps them."""
    first, kept = [], []

    def reading(view):
        first.append(shown_by(view))
        return answer

    def keeping(view):
        kept.append(view)
        return answer

    runs = [build(rule).run(replicates=replicates, one_at_a_time=True) for rule in (reading, keeping)]
    assert runs[0].annual.equals(runs[1].annual) and len(first) > 3
    return first, [shown_by(view) for view in kept]


def vessels_with(rule):
    quota = Quota(at=2030, stock="fish", tonnes=300, by_vessel="equal")
    biomass = {"near": 4000, "far": 5000}
    boats = {
        "catches": {"fish": {"catchability": 1e-3}},
        "trips": {"vessels": 3, "rest_days": 20, "choice": rule},
    }
    stocks = {"fish": {"biomass": biomass, "r": 0.3, "carrying_capacity": 12000}}
    scenario = Scenario(years=(2030, 2030), areas=list(biomass), stocks=stocks, fleets={"boats": boats})
    return scenario.with_timeline(quota, Close(at=2030.5, areas="far"))


@pytest.mark.parametrize(
    ("build", "answer"),
    [
        (lambda rule: COD.with_settings({"fleets.trawl.effort": rule}), 0.6),
        (lambda rule: COD.with_settings({"fleets.trawl.allocation": rule}), [1, 2, 3]),
        (lambda rule: MANAGED.with_settings({"managers.council.rule": rule}), 5000),
        (lambda rule: MANAGED.with_settings({"managers.council.assessment": rule}), 30_000),
        (vessels_with, [1, 1]),
    ],
    ids=["effort", "allocation", "harvest", "assessment", "choice of ground"],
)
def test_a_view_that_is_first_read_after_the_run_shows_the_moment_of_its_rule(build, answer):
    np.testing.assert_equal(*at_once_and_later(build, answer, replicates=2))


def by_view(view):
    last, view.memory["last"] = view.memory.get("last"), view
    return 0.4 if last is None else 0.4 * view.catch_rates.sum() / last.catch_rates.sum()


def by_number(view):
    last, view.memory["last"] = view.memory.get("last"), view.catch_rates.sum()
    return 0.4 if last is None else 0.4 * view.catch_rates.sum() / last


def test_a_view_in_memory_serves_in_a_batch_and_in_a_managers_forecasts():
    def run(rule):
        effort = {"fleets.trawl.effort": lambda view: 10_000 * rule(view)}
        return MANAGED.with_settings(effort).run(replicates=20).annual

    assert run(by_view).equals(run(by_number))


def test_a_kept_view_of_a_vessel_refuses_to_draw():
    def choice(view):
        view.memory.setdefault("first", view).random.uniform("whim")
        return "near"

    with refused("last for one choice"):
        vessels_with(choice).run()
