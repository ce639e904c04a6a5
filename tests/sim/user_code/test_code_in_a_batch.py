"""Tests users' plain scripts and rules in a batch of replicates.

The code must run once for each replicate, the replicates must stay in one batch where they can, and an error
must name its replicate.
"""

import gc
import threading
import traceback
from functools import partial

import greenlet
import pytest
from pytest import approx

from limanda.entities import BevertonHolt, Close, Manager, Quota, QuotaExhausted, Spawned, Survey
from limanda.scenarios.running.job import Job
from limanda.sim import BatchWarning, InputError
from random_scripts import IN_STEP, process, scripted_fishery
from support import GEAR, baranov, fishery, fleet, refused, said, same, say, stock

NOISY = fishery(fish=stock(recruitment=BevertonHolt(a=1000, b=200, sigma=0.6)))
QUOTA = NOISY.with_timeline(Quota(at=2002, stock="fish", tonnes=250))


@pytest.fixture
def batches(monkeypatch):
    """The size of each batch that is begun."""
    sizes, begin = [], Job.build_simulation
    monkeypatch.setattr(
        Job,
        "build_simulation",
        lambda job, rows, *rest, **more: sizes.append(len(rows)) or begin(job, rows, *rest, **more),
    )
    return sizes


def as_alone(scenario, replicates=6, **options):
    run = scenario.run(replicates=replicates, detail="cohorts", **options)
    same(run.log.events, scenario.run(replicates=replicates, detail="cohorts", one_at_a_time=True).log.events)
    return run


def test_a_replicate_waits_for_its_own_quota_and_then_for_its_own_time(batches):
    def script(world):
        while True:
            taken = yield world.calendar.next(QuotaExhausted)
            world.fleets["net"].stop()
            yield world.calendar.after(0.05)
            assert world.calendar.time == approx(taken.time + 0.05, abs=1e-10)
            world.fleets["net"].resume()

    scenario = NOISY.with_settings({"fleets.net": fleet(10)})
    run = as_alone(
        scenario.with_timeline(Quota(at=2002, stock="fish", tonnes=150, fleets="trawl")).with_process(script)
    )
    assert batches[0] == 6 and batches[1:] == [1] * 6
    assert run.fleets.filter(fleet="net", year=2003)["effort"].to_list() == approx([9.5] * 6)
    assert run.log.of("fleet_resumed").filter(entity="net")["time"].n_unique() == 24


def test_masks_express_what_scripts_commonly_do(batches):
    scenario = scripted_fishery(2).with_settings(
        {"processes": [], "managers": {}, "uncertain": [], "timeline": []}
    )
    settings = {"effort": 0.5, "allocation": {"rule": "gravity"}}
    for name in scenario.fleets:
        scenario = scenario.with_settings({f"fleets.{name}.{key}": value for key, value in settings.items()})
    quarterly = Quota(at=2001, stock="a", tonnes=1e9, by_quarter=[0.25] * 4)
    steps = ((3, tuple((deed, 0.5) for deed in range(len(IN_STEP)))),)
    as_alone(scenario.with_timeline(quarterly).with_process(partial(process, steps=steps, boat=None)), 3)
    assert batches == [3, 1, 1, 1]


def new_mesh(world, spawned):
    print("heard", spawned.time)
    if spawned.time > 2002 and world.random.uniform("vote") < 0.4:
        world.set(f"{GEAR}.selectivity", {"curve": "knife-edge", "start": 3})
        print("changed at", round(world.stocks["fish"].biomass))


def chatty_effort(view):
    print("asked", view.year, view.memory.setdefault("years", []))
    view.memory["years"].append(view.year)
    return 50 + view.would_catch(100).sum() / 10


def test_replicates_that_change_a_curve_go_on_apart_and_no_code_runs_twice(batches, capsys):
    def script(world):
        world.calendar.subscribe(Spawned, partial(new_mesh, world))
        print("began")

    scenario = NOISY.with_settings({"fleets.trawl.effort": chatty_effort}).with_process(script)
    together = scenario.run(replicates=4, seed=2).log.events
    printed, parts = capsys.readouterr().out.splitlines(), list(batches)
    same(together, scenario.run(replicates=4, seed=2, one_at_a_time=True).log.events)
    assert sorted(printed) == sorted(capsys.readouterr().out.splitlines())
    assert printed.count("began") == 4 and parts[0] == 4 and len(parts) > 2


def test_a_harvest_rule_is_asked_once_however_its_replicates_part(capsys):
    def rule(seen):
        print(seen.year, round(seen.index))
        return seen.catch_at(seen.index % 0.3) if seen.index % 1 < 0.5 else None

    manager = Manager(stock="fish", survey="s", on="10-01", starts="01-01", rule=rule)
    scenario = NOISY.with_settings(
        {"surveys.s": Survey(stock="fish", on="06-01", sigma=0.1), "managers.m": manager}
    )
    run = as_alone(scenario, 4)
    printed = capsys.readouterr().out.splitlines()
    assert sorted(printed[:16]) == sorted(printed[16:]) and len(printed) == 32
    assert run.log.of("rule_applied").group_by("replicate").first()["time"].n_unique() > 1


def test_replicates_that_all_go_their_own_ways_are_warned_of_once():
    def script(world):
        yield world.calendar.at(2003)
        world.set(f"{GEAR}.selectivity", [world.random.uniform("mesh"), 1, 1, 1])

    with pytest.warns(BatchWarning, match="sets fleets.trawl.catches.fish.selectivity") as caught:
        as_alone(NOISY.with_process(script))
    assert len(caught) == 1 and caught[0].filename == __file__


def test_a_wrong_setting_is_refused_at_its_line_in_its_own_replicate():
    def script(world):
        yield world.calendar.at(2002)
        survival = 1.5 * world.random.uniform("luck")
        try:
            world.set(f"{GEAR}.discard_survival", survival)
        except InputError:
            say(world, survival > 1)

    assert set(map(tuple, said(as_alone(NOISY.with_process(script), 4)))) == {(), ("True",)}


def test_a_scripts_first_quota_by_quarter_counts_from_the_quarters_start():
    def script(world):
        yield world.calendar.at(2001.6)
        world.apply(
            Quota(stock="fish", tonnes=4 * (baranov(0.4, 0.7) - baranov(0.4, 0.5)), by_quarter=[0.25] * 4)
        )

    for replicates in (1, 2):
        taken = fishery().with_process(script).run(replicates=replicates).log.of("quota_exhausted")
        assert taken["time"][0] == approx(2001.7, abs=1e-9)


def test_a_closed_season_moves_effort_only_where_it_was_applied(batches):
    def script(world):
        yield world.calendar.at(2002.5)
        if closes := world.random.uniform("vote") < 0.5:
            world.apply(Close(until=2002.75, effort="moved"))
        yield world.calendar.at(2002.75)
        say(world, closes, world.fleets["trawl"].catch_of("fish") > 0)

    run = as_alone(NOISY.with_process(script))
    year, closed = run.fleets.filter(year=2002), [words == ["True True"] for words in said(run)]
    assert year["effort"].to_list() == approx([100] * 6) and batches[:2] == [6, 1]
    assert (
        year["open_for"].to_list() == approx([0.75 if is_closed else 1 for is_closed in closed])
        and 0 < sum(closed) < 6
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_an_error_names_the_replicate_its_own_date_and_the_users_line(workers):
    def unlucky(world):
        yield world.calendar.next(QuotaExhausted)
        yield world.calendar.after(0.01)
        divide(world.random.uniform("luck") < 0.9)

    def divide(by):
        return 1 / by

    scenario = QUOTA.with_process(unlucky)
    with pytest.raises(ZeroDivisionError) as caught:
        scenario.run(replicates=8, workers=workers)
    date, replicate = caught.value.__notes__
    text = "".join(traceback.format_exception(caught.value))
    assert "return 1 / by" in text and "divide(world" in text and text.count("File ") <= 5
    with pytest.raises(ZeroDivisionError) as alone:
        scenario.run(only=int(replicate.split()[1]))
    assert alone.value.__notes__ == [date] and not date.endswith("-01")


def test_a_rules_wrong_answer_names_the_replicate_and_the_rules_line():
    def rule(view):
        return -1 if view.random.uniform("luck") < 0.1 else 1

    scenario = NOISY.with_settings({"fleets.trawl.effort": rule})
    with refused("gave -1", f"line {rule.__code__.co_firstlineno}") as caught:
        scenario.run(replicates=8)
    with refused("gave -1") as alone:
        scenario.run(only=int(caught.value.__notes__[1].split()[1]))
    assert alone.value.__notes__ == caught.value.__notes__[:1]


def test_a_failed_batch_leaves_no_paused_calls_behind():
    def count():
        gc.collect()
        return sum(isinstance(obj, greenlet.greenlet) and bool(obj) for obj in gc.get_objects())

    def script(world):
        world.stocks["fish"].kill(0.1)
        if world.random.uniform("luck") > 0.9:
            raise LookupError
        say(world, world.stocks["fish"].biomass)

    before, threshold = count(), gc.get_threshold()
    with pytest.raises(LookupError):
        NOISY.with_process(script).run(replicates=60)
    assert count() <= before + 1 and gc.get_threshold() == threshold


def test_a_scripts_finally_sees_the_end_of_its_own_replicate_and_changes_nothing(capsys):
    def script(world):
        try:
            yield world.calendar.next(QuotaExhausted)
        finally:
            world.stocks["fish"].kill(0.5)
            print(world.stocks["fish"].biomass)

    run = NOISY.with_process(script).run(replicates=3)
    printed = [float(word) for word in capsys.readouterr().out.split()]
    assert printed == approx(run.annual.filter(year=2005)["end_biomass"].to_list())
    assert run.log.of("adjusted").is_empty()


def test_a_branch_runs_one_at_a_time_if_its_run_did(batches):
    NOISY.run(replicates=2, one_at_a_time=True).branch(2003, Close())
    assert batches == [1] * 4


@pytest.mark.parametrize("hold", [lambda: "Hull", threading.Lock], ids=["own arguments", "cannot be sent"])
def test_any_error_comes_home_from_a_worker(hold):
    class Aground(Exception):
        def __init__(self, port, depth):
            super().__init__(f"at {depth} m")
            self.port = port

    def script(world):
        raise Aground(hold(), 3)

    with pytest.raises((Aground, RuntimeError), match="at 3 m") as caught:
        NOISY.with_process(script).run(replicates=2, workers=2)
    assert "failed, with seed 0" in caught.value.__notes__[-1]
    assert isinstance(caught.value, Aground) == (getattr(caught.value, "port", None) == hold())
