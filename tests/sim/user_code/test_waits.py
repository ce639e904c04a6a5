"""Tests that waits behave as SimPy's do and as the manual says, alone and in a batch."""

import pytest
import simpy

from limanda.entities import Adjusted, EffortSet, Spawned
from support import fishery, refused, said, say


@pytest.fixture(params=[1, 3], ids=["alone", "batch"])
def hear(request):
    """Run some scripts, and give what they said, which is the same in every replicate."""

    def run(*scripts, years=(2001, 2005)):
        first, *others = said(fishery(years=years).with_process(*scripts).run(replicates=request.param))
        assert all(lines == first for lines in others)
        return first

    return run


def test_first_of_does_not_give_half_of_a_joined_wait(hear):
    def script(world):
        calendar = world.calendar
        both = calendar.next(Spawned) & calendar.at("2003-01-01")
        say(world, (yield calendar.first_of(both, calendar.at("2002-01-01"))))
        spawning, date = calendar.next(Spawned), calendar.at("2003-01-01")
        values = yield calendar.first_of(spawning & date, calendar.at("2004-01-01"))
        say(world, values[spawning].time, values[date])

    assert hear(script) == ["2002-01-01", "2002.3 2003-01-01"]


@pytest.mark.parametrize(
    "race",
    [
        lambda calendar, low, year: calendar.first_of(low, year),
        lambda calendar, low, year: low | year,
        lambda calendar, low, year: calendar.first_of(calendar.first_of(low, calendar.at(2050)), year),
        lambda calendar, low, year: calendar.first_of(low & calendar.at(2050), year),
    ],
    ids=["first_of", "or", "nested", "and"],
)
def test_a_condition_that_has_lost_is_checked_no_more(hear, race):
    def script(world):
        calendar, checks = world.calendar, []

        def is_low():
            checks.append(calendar.date)

        yield calendar.at("2001-01-15")
        yield race(calendar, calendar.when(is_low), calendar.at("2001-04-15"))
        yield calendar.at(2005)
        say(world, *(date.month for date in checks))

    assert hear(script) == ["1 2 3 4"]


def test_a_wait_that_has_lost_can_be_waited_for_again(hear):
    def script(world):
        calendar = world.calendar
        late, later = (calendar.when(lambda year=year: calendar.time > year) for year in (2002.5, 2004))
        either = calendar.first_of(later, calendar.at(2050))
        while (yield calendar.first_of(late, either, calendar.next("06-15"))).day == 15:
            say(world, calendar.year)
        say(world, calendar.date)
        yield calendar.at(2003.5)
        say(world, (yield either))

    assert hear(script) == ["2001", "2002", "2002-08-01", "2004-02-01"]


class TripAbandoned(Exception):
    def __init__(self, *, port):
        self.port = port


def trip(calendar):
    yield calendar.after(0.25)
    raise TripAbandoned(port="Hull")


@pytest.mark.parametrize(
    "wait",
    [
        lambda calendar: calendar.start(trip(calendar)),
        lambda calendar: calendar.env.process(trip(calendar)),
        lambda calendar: calendar.first_of(calendar.start(trip(calendar)), calendar.at(2003)),
        lambda calendar: calendar.start(trip(calendar)) & calendar.at(2003),
        lambda calendar: calendar.when(lambda: calendar.time >= 2001.25 and next(iter(abandoned()))),
    ],
    ids=["start", "process", "first_of", "and", "when"],
)
def test_an_error_arrives_where_it_is_waited_for(hear, wait):
    def script(world):
        try:
            yield wait(world.calendar)
        except TripAbandoned as error:
            say(world, error.port, world.calendar.date)

    assert hear(script) == ["Hull 2001-04-01"]


def abandoned():
    raise TripAbandoned(port="Hull")


def test_an_error_that_nobody_waits_for_stops_the_run(hear):
    with pytest.raises(TripAbandoned):
        hear(lambda world: world.calendar.start(trip(world.calendar)))


def test_a_script_catches_an_interrupt_at_its_yield(hear):
    def survey(world):
        calendar, vessel = world.calendar, simpy.PreemptiveResource(world.calendar.env)
        calendar.start(rescue(calendar, vessel))
        with vessel.request(priority=1) as turn:
            yield turn
            try:
                yield calendar.at("2003-01-01")
            except simpy.Interrupt:
                say(world, calendar.date)
        say(world, (yield calendar.next("year")))

    def rescue(calendar, vessel):
        yield calendar.at("2002-03-01")
        with vessel.request(priority=0) as turn:
            yield turn

    assert hear(survey) == ["2002-03-01", "2003-01-01"]


def test_scripts_wake_in_the_order_in_which_they_began_to_wait(hear):
    def since(date, wait):
        def script(world):
            yield world.calendar.at(date)
            yield wait(world.calendar)
            say(world, date)

        return script

    waits = {
        2001.05: lambda calendar: calendar.first_of(calendar.next(Spawned), calendar.at(2002)),
        2001.1: lambda calendar: calendar.at(2001.3),
        2001.15: lambda calendar: calendar.when(lambda: calendar.time >= 2001.3, every=0.3),
        2001.2: lambda calendar: calendar.next(Spawned),
        2001.25: lambda calendar: calendar.after(0.05),
    }
    assert hear(*(since(*dated_wait) for dated_wait in reversed(waits.items()))) == [
        str(date) for date in waits
    ]


def stays_true(world):
    while True:
        yield world.calendar.when(lambda: world.stocks["fish"].biomass > 0)
        world.fleets["trawl"].stop()


def no_time(world):
    while True:
        yield world.calendar.after(0)


def forgets_to_yield(world):
    while world.calendar.year < 2003:
        try:
            world.fleets["trawl"].effort = 1 + world.fleets["trawl"].effort % 2
        except Exception:
            continue


def over_already(world):
    wait = world.calendar.next("03-01")
    while True:
        yield wait


def starts_and_starts(world):
    while True:
        yield world.calendar.start(item for item in ())


def hears_its_own_echo(world):
    while True:
        yield world.calendar.next(EffortSet)
        world.fleets["trawl"].effort += 1


@pytest.mark.parametrize(
    "script", [stays_true, no_time, forgets_to_yield, over_already, starts_and_starts, hears_its_own_echo]
)
def test_a_script_that_never_lets_the_date_move_on_is_stopped_at_its_line(hear, script, monkeypatch):
    monkeypatch.setattr("limanda.sim.simpy_internals._MAX_WORK_PER_DAY", 80_000)
    with refused("never lets the date move on") as caught:
        hear(script)
    assert caught.traceback[-1].name in (script.__name__, "<lambda>", "<genexpr>")


def test_a_busy_day_is_no_endless_one(hear):
    def script(world):
        for _ in range(300):
            yield world.calendar.after(0)
            world.stocks["fish"].kill(1e-3)
        say(world, round(world.stocks["fish"].numbers_at_age[0] / 0.999**300))

    assert hear(script) == ["1000"]


def test_many_processes_may_wake_on_one_day(hear, monkeypatch):
    def boat(calendar):
        yield calendar.next("year")
        yield calendar.next("year")

    def script(world):
        yield world.calendar.env.all_of([world.calendar.start(boat(world.calendar)) for _ in range(200)])
        say(world, world.calendar.date)

    monkeypatch.setattr("limanda.sim.simpy_internals._MAX_WORK_PER_DAY", 3000)
    assert hear(script) == ["2002-01-01"]


def test_reactions_that_set_each_other_off_without_end_are_stopped(hear):
    def script(world):
        world.calendar.subscribe(Adjusted, lambda _: world.stocks["fish"].kill(0.1))
        world.stocks["fish"].kill(0.1)

    with refused("reactions to Adjusted set each other off"):
        hear(script)
