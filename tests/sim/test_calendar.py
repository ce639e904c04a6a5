"""Tests the calendar: the order of events, what a script can wait for, and users' own events."""

import datetime as dt

import attrs
import pytest

from limanda.entities import (
    Aged,
    Distribution,
    EffortSet,
    Moved,
    Recruited,
    Spawned,
    Survey,
    Surveyed,
    YearEnded,
)
from limanda.sim import Event
from support import fishery, refused, stock


def answers(script, scenario=None):
    """Run a script that takes the calendar and a list to fill."""
    found = []
    (scenario or fishery()).with_process(lambda world: script(world.calendar, found)).run()
    return found


def test_twelve_months_meet_the_new_year_exactly():
    def script(calendar, found):
        while True:
            yield calendar.next("month")
            found.append(calendar.time)

    times = answers(script)
    assert len(times) == 60
    assert times[::12] == [2001, 2002, 2003, 2004, 2005]


def test_events_of_one_instant_run_in_their_phases():
    def script(calendar, found):
        kinds = (EffortSet, Surveyed, Spawned, Moved, Recruited, Aged, YearEnded)
        yield calendar.at(2001.9)
        for kind in kinds:
            calendar.subscribe(kind, lambda event: found.append(type(event).__name__))
        yield calendar.at(2002)
        found.append("script")

    fish = stock(spawning_time=0, distribution=[Distribution(on="01-01", shares={"all": 1})])
    scenario = fishery(fish=fish, surveys={"s": Survey(stock="fish", on="01-01")})
    expected = ["YearEnded", "Aged", "Recruited", "Moved", "Spawned", "Surveyed", "script", "EffortSet"]
    assert answers(script, scenario)[:8] == expected


def test_a_condition_is_checked_at_its_interval():
    def script(calendar, found):
        found.append((yield calendar.when(lambda: calendar.time > 2002.3, every="quarter")))

    assert answers(script) == [dt.date(2002, 7, 1)]


def test_the_first_of_several_waits_gives_its_value():
    def script(calendar, found):
        found.append((yield calendar.first_of(calendar.at(2003), calendar.next(Spawned))))
        found.append((yield calendar.first_of(calendar.next("06-01"), calendar.next(Spawned))))

    spawned, date = answers(script)
    assert (spawned.time, spawned.entity, date) == (2001.3, "fish", dt.date(2001, 6, 1))


def test_a_process_can_wait_for_another():
    def script(calendar, found):
        def helper():
            yield calendar.after(1.5)
            return "done"

        found.extend([(yield calendar.start(helper())), calendar.time])

    assert answers(script) == ["done", 2002.5]


def test_an_exception_keeps_its_traceback_and_gains_the_date():
    def faulty(world):
        yield world.calendar.at("2003-05-17")
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError) as caught:
        fishery().with_process(faulty).run()
    assert caught.value.__notes__ == ["Simulated date: 2003-05-17"]
    assert caught.traceback[-1].name == "faulty"


@pytest.mark.parametrize(
    ("wait", "words"),
    [
        (lambda calendar: calendar.at(1990), "past"),
        (lambda calendar: calendar.at("03-01"), "calendar.next"),
        (lambda calendar: calendar.next("2003-03-01"), "calendar.at"),
        (lambda calendar: calendar.after(-1), "from 0 up"),
        (lambda calendar: calendar.env.timeout(1), "calendar.after"),
        (lambda calendar: calendar.when(True), "function"),
        (lambda calendar: calendar.next(Spawned, entity="fsh"), "Did you mean 'fish'"),
        (lambda calendar: "03-01", "expected a wait"),
    ],
)
def test_a_wait_that_makes_no_sense_is_refused(wait, words):
    def script(calendar, found):
        yield wait(calendar)

    with refused(words):
        answers(script)


@attrs.frozen(kw_only=True)
class Tagged(Event):
    amount: float
    says = "tagged {amount}"


def test_a_users_event_is_typed_logged_and_the_cause_of_what_follows():
    def script(world):
        for amount in [0] * 200 + [1.7]:
            world.calendar.emit(Tagged(amount=amount))
        world.fleets["trawl"].stop("tagging")

    log = fishery().with_process(script).run().log
    assert log.of(Tagged)["amount"][-1] == 1.7
    story = log.why(log.of("fleet_stopped")["id"][0])
    assert story.events["text"].to_list() == ["trawl stopped fishing: tagging", "tagged 1.7"]


def test_a_users_event_with_a_wrong_type_is_refused():
    with refused("Tagged.amount", "float"):
        fishery().with_process(lambda world: world.calendar.emit(Tagged(amount="many"))).run()


def test_a_forgotten_yield_is_warned_of():
    with pytest.warns(UserWarning, match="yield missing"):
        fishery().with_process(lambda world: world.calendar.next("06-01")).run()


def test_scripts_wait_in_days_and_weeks():
    def script(calendar, found):
        yield calendar.at("2004-02-27")
        for wait in ({"days": 2}, {"weeks": 1, "days": 1}, {"years": dt.timedelta(hours=36)}):
            found.append((yield calendar.after(**wait)))
        for interval in ("day", "week", "week"):
            found.append((yield calendar.next(interval)))

    assert [f"{date:%a %d %b}" for date in answers(script)] == [
        *("Sun 29 Feb", "Mon 08 Mar", "Tue 09 Mar"),
        *("Wed 10 Mar", "Mon 15 Mar", "Mon 22 Mar"),
    ]


def test_a_daily_script_meets_every_day_of_the_run():
    def script(calendar, found):
        while True:
            found.append((yield calendar.next("day")))

    assert answers(script, fishery(years=(2004, 2004))) == [
        dt.date(2004, 1, 1) + dt.timedelta(day) for day in range(366)
    ]


@pytest.mark.parametrize("wait", [{}, {"years": 1, "days": 2}, {"days": -1}, {"weeks": "two"}], ids=str)
def test_a_wait_of_no_clear_length_is_refused(wait):
    with refused("calendar.after"):
        answers(lambda calendar, _: calendar.after(**wait))
