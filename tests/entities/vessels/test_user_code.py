"""Tests users' rules for the choice of fishing ground, and scripts that read and control vessels."""

import numpy as np
import pytest
from pytest import approx

from limanda.entities import Close, LimitTrips, Quota, QuotaLeased, TripEnded, on_arrays
from limanda.scenarios import Lognormal
from support import refused, said, same, say
from vessel_fisheries import COST, KM, PRICE, RATE, logbook, open_sea, two_grounds, vast


def test_a_view_shows_what_one_vessel_knows():
    views = []

    def far_then_near(view):
        view.memory["asked"] = view.memory.get("asked", 0) + 1
        known = (view.catch_rates, view.profits, view.distances, view.open)
        facts = view.fleet, view.vessel, view.trip, view.port, view.last_area, view.best_area, str(view.date)
        views.append((*facts, view.quota_left("fish"), view.memory["asked"], *known))
        return "far" if view.trip == 1 else None

    quota = Quota(at=2025, stock="fish", tonnes=100, by_vessel="equal")
    run = two_grounds(quota, far=2, choice=far_then_near).run()
    assert views[0][:9] == ("boats", 0, 1, "home", None, None, "2025-01-01", 100, 1)
    assert views[1][:9] == ("boats", 0, 2, "home", "far", "far", "2025-01-08", approx(80), 2)
    profit = 20 * PRICE - 10 / RATE * COST - 24 * KM
    np.testing.assert_allclose(views[1][9:], [[np.nan, 2 * RATE], [np.nan, profit], [KM, 4 * KM], [1, 1]])
    assert run.trips.height == 1 and run.log.of("stayed_in_port")["reason"].to_list() == [
        "its rule gave no ground"
    ]


@pytest.mark.parametrize(
    "answer", ["far", 1, np.int64(1), [0, 2.0], {"far": 1}, np.array([False, True]), "outer"], ids=repr
)
def test_a_ground_may_be_given_in_many_ways(answer):
    run = two_grounds(choice=lambda view: answer, changes={"zones": {"outer": ["far"]}}).run()
    assert set(run.trips["area"]) == {"far"}


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        ("fra", "Did you mean 'far'"),
        (2, "from 0 to 1"),
        (0.5, "an area's name"),
        ([1, np.nan], "nan"),
        ([1, 1, 1], "shape"),
    ],
)
def test_nonsense_from_a_rule_is_named(answer, words):
    with refused("<lambda>", words):
        two_grounds(choice=lambda view: answer).run(replicates=2)


def test_a_rule_that_gives_a_closed_ground_keeps_its_vessel_in():
    run = two_grounds(Close(at=2025, until="2025-02-01", areas="near"), choice=lambda view: "near").run()
    assert logbook(run)["departed"][0] == approx(31)
    assert run.log.why(run.log.of("stayed_in_port")["id"].item()).events["kind"][1] == "area_closed"
    with refused("@on_arrays"):
        vast(choice=on_arrays(lambda view: 0))


@pytest.mark.slow
def test_a_rule_with_its_own_chance_is_the_same_alone_and_in_a_batch():
    def restless(view):
        whim = (
            view.random.uniform("whim")
            + view.random.normal("mood") / 10
            + view.random.generator("x").random() / 10
        )
        return None if whim < 0.3 else view.open if whim < 0.6 else view.best_area or view.areas[3]

    scenario = open_sea(vessels=4, choice=restless, rest_days=0.3, max_days=3)
    scenario = scenario.with_settings(
        {"uncertain": [Lognormal(key="fleets.boats.trips.speed", sigma=0.3, multiply=True)]}
    )
    batch, alone = scenario.run(replicates=3, detail="events"), scenario.run(only=1)
    same(batch.trips.filter(replicate=1), alone.trips)
    assert alone.trips["area"].n_unique() > 10 and alone.trips.filter(trip=2)["departed"].n_unique() > 1


def test_a_script_reads_a_vessel_at_any_hour():
    def look(fishery):
        vessel = fishery.fleets["boats"].vessels[0]
        for days in (0.1, 2.9, 4.1, 1):
            yield fishery.calendar.after(days=days)
            say(
                fishery,
                vessel.state,
                vessel.area,
                vessel.trips,
                round(vessel.aboard, 6),
                round(vessel.days_at_sea, 3),
            )
        say(
            fishery,
            vessel,
            vessel.port,
            round(vessel.landings),
            round(vessel.profit),
            vessel.quota_left("fish"),
        )

    for run in (vast().with_process(look).run(replicates=count) for count in (1, 2)):
        *states, totals = said(run)[0]
        assert [state.split()[0] for state in states] == ["steaming", "fishing", "steaming", "in"]
        assert (states[1], states[3]) == ("fishing bank 0 8.25 3.0", "in port None 1 0.0 7.167")
        assert totals == "<vessel 0 of 'boats' on 2025-01-09: in port> home 20 13352 None"


def test_a_vessel_that_is_tied_up_comes_home_and_stays():
    def impound(fishery):
        vessel = fishery.fleets["boats"].vessels[1]
        yield fishery.calendar.at("2025-01-04")
        vessel.tie_up("impounded")
        say(fishery, vessel.is_tied_up)
        yield fishery.calendar.at("2025-03-01")
        vessel.untie()

    run = vast(vessels=2).with_process(impound).run()
    own = logbook(run).filter(vessel=1)
    assert (own["ended_by"][0], own["returned"][0], own["departed"][1]) == (
        "tied_up",
        approx(3.25),
        approx(59),
    )
    assert "was tied up: impounded" in repr(run.log.why(run.log.of("trip_ended")["id"][0]))
    assert said(run) == [["True"]] and logbook(run).filter(vessel=0).height == 40


@pytest.mark.slow
def test_a_subscriber_hears_its_own_vessel_whose_trip_is_the_cause_of_what_it_does():
    def retire(fishery):
        def on_landing(vessel, trip):
            if trip.landings * fishery.random.uniform(f"luck of {vessel.number}") > 14:
                vessel.tie_up()

        for vessel in fishery.fleets["boats"].vessels:
            vessel.subscribe(TripEnded, on_landing)
        yield fishery.calendar.after(fishery.random.uniform("when") / 10)
        fishery.apply(LimitTrips(stock="fish", tonnes=19 - fishery.random.uniform("how much")))

    scenario = vast(vessels=5).with_process(retire)
    batch, apart = (
        scenario.run(replicates=3, detail="events", one_at_a_time=one_at_a_time)
        for one_at_a_time in (False, True)
    )
    same(batch.log.events, apart.log.events)
    tied = batch.log.of("vessel_tied_up").join(batch.log.of("trip_ended"), left_on="cause", right_on="id")
    assert tied.height == 15 and (tied["vessel"] == tied["vessel_right"]).all()


def test_a_handler_cannot_wait_but_may_start_a_script_that_does():
    def lay_up(calendar, vessel):
        vessel.tie_up("a rest")
        yield calendar.after(days=30)
        vessel.untie()

    def trips(start):
        def script(fishery):
            calendar, (vessel,) = fishery.calendar, fishery.fleets["boats"].vessels
            vessel.subscribe(TripEnded, lambda vessel, _: start(calendar, lay_up(calendar, vessel)))

        return vast().with_process(script).run().trips.height

    assert trips(lambda calendar, script: calendar.start(script)) == 10
    with pytest.warns(UserWarning, match="calendar.start"):
        assert trips(lambda _, script: script) == 40


def test_a_ground_out_of_reach_and_a_draw_without_a_name_are_explained():
    run = two_grounds(choice=lambda _: "far", fleet={"areas": ["near"]}).run()
    assert run.log.of("stayed_in_port")["reason"].item() == "it cannot fish the ground that its rule gave"
    with refused("a name for the draw"):
        vast(choice=lambda view: view.random.uniform(5, 10)).run()


def test_a_vessel_hears_of_its_own_leases():
    def watch(fishery):
        fishery.fleets["boats"].vessels[2].subscribe(QuotaLeased, lambda _, lease: say(fishery, lease.seller))

    quota = Quota(at=2025, stock="fish", tonnes=900, by_vessel="equal", tradable=True)
    run = vast(quota, vessels=3, fishing_cost=[0, 600, 1200]).with_process(watch).run()
    assert set(said(run)[0]) == {"2"} and 1 in run.log.of("quota_leased")["seller"]


def test_the_effort_of_vessels_cannot_be_set():
    def push(fishery):
        fishery.fleets["boats"].effort = 1

    with refused("decide their own effort"):
        vast().with_process(push).run()
