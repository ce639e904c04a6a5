"""Users' scripts and rules drawn at random from all that the manual lets a script do.

`scripted_fishery` adds them to a random fishery. Add each new action to `IN_STEP` or `ACTIONS`, and each new
wait to `WAITS`. Throughout, `x` is a random number between 0 and 1 that varies the action or wait.

What a script does depends on its replicate's own random numbers and fish, so the replicates of a batch soon
differ in what they do and when. With `is_wrapping`, some calls are made from inside the `WRAPPERS`, where a
batch cannot pause them.
"""

import contextlib
import io
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import partial

import attrs
import numpy as np
import simpy
from scipy.optimize import brentq

from limanda.entities import (
    Adjusted,
    AreaClosed,
    BanDiscards,
    CapEffort,
    Close,
    DieOff,
    EffortSet,
    Estimate,
    FleetStopped,
    LimitDays,
    LimitTrips,
    Quota,
    QuotaExhausted,
    Recruited,
    Release,
    Set,
    Spawned,
    TripEnded,
    When,
    YearEnded,
)
from limanda.scenarios import Lognormal, Scenario, Uniform
from limanda.sim import Event, reacts_to
from random_fisheries import Draw


@attrs.frozen(kw_only=True)
class Noted(Event):
    """An event in which a script logs what it saw, so that runs can be compared."""

    amount: float | None = None
    words: str | None = None


def last(section):
    """Return the last entity of a mapping such as `world.fleets`."""
    return list(section.values())[-1]


def first_fleet(world):
    return world.fleets["fleet 0"]


def last_ordinary(world):
    """Return the last fleet that has no individual vessels."""
    return [fleet for fleet in world.fleets.values() if not fleet.vessels][-1]


def handle_vessels(world, x):
    """Log the state of one vessel, and then tie it up, untie it, regulate trips or change a setting."""
    fleet = last(world.fleets)
    vessel = fleet.vessels[int(x * 100) % len(fleet.vessels)]
    for seen in (vessel.aboard, vessel.landings, vessel.profit, vessel.days_at_sea, vessel.quota_left("a")):
        world.calendar.emit(Noted(amount=seen, words=f"{vessel.state} {vessel.area} {vessel.trips}"))
    if x < 0.4:
        if vessel.is_tied_up:
            vessel.untie()
        else:
            vessel.tie_up(f"a fine of {x:.2f}")
    elif x < 0.6:
        world.apply(LimitTrips(stock="a", tonnes=x, until=soon(world, x), when_taken="discard"))
    elif x < 0.7:
        world.apply(LimitDays(days=100 * x, until=soon(world, x)))
    elif x < 0.85:
        world.apply(Quota(stock="a", tonnes=40 * x, fleets=fleet.name, by_vessel="equal", tradable=True))
    else:
        world.set(f"fleets.{fleet.name}.trips.patience_days", 50 * x)


def skipper(world):
    """A script that calls `handle_vessels` at random times, and after every seventh trip of one vessel."""
    vessel = world.fleets["boats"].vessels[0]
    vessel.subscribe(
        TripEnded,
        lambda _, trip: (
            trip.trip % 7 or trip.time > 2004.9 or handle_vessels(world, world.random.uniform("trip"))
        ),
    )
    while world.calendar.time < 2004.4:
        yield world.calendar.after(0.01 + world.random.uniform("ashore") / 2)
        handle_vessels(world, world.random.uniform("orders"))


def moody_choice(view):
    """A rule for a vessel's choice of ground, which answers at random with None, a mask or one area."""
    view.memory["asked"] = view.memory.get("asked", 0) + 1
    whim = view.random.uniform("whim")
    last, view.memory["view"] = view.memory.get("view", view), view
    return None if whim < 0.2 else view.open if whim < 0.5 or view.memory["asked"] < 3 else last.best_area


def soon(world, years):
    """Return the time so many years from now, but no later than just before the run ends."""
    return min(world.calendar.time + years, 2004.999)


def look(world, _):
    """Read many values of the stock, fleet, survey and managers, and log each of them."""
    stock, fleet = world.stocks["a"], first_fleet(world)
    cohort, heat = stock.cohorts[-1], world.environment["heat"]
    seen = [
        stock.biomass,
        stock.spawning_biomass,
        stock.biomass_in(last(world.areas).name),
        stock.numbers.sum(),
    ]
    seen += [cohort.numbers, cohort.size_classes[0].biomass, cohort.length, stock.numbers_at_age[-1]]
    seen += [fleet.effort, fleet.catch_of("a"), fleet.is_fishing, last(world.areas).is_open]
    seen += [
        fleet.catch_of("a", counts="dead", days=40),
        fleet.catch_of("a", year=2001),
        world.quota_left("a"),
    ]
    seen += [world.measure("discard_share", stock="a", year_starts="05-10")]
    seen += [world.surveys["s"].index, *(manager.tonnes for manager in world.managers.values())]
    seen += [heat if isinstance(heat, float) else heat[2002], world.random.generator("look").gamma(2)]
    for amount in seen:
        world.calendar.emit(Noted(amount=None if amount is None else float(amount)))


IN_STEP = (
    look,
    look,
    lambda world, x: first_fleet(world).stop(f"a whim of {x:.2f}"),
    lambda world, x: first_fleet(world).resume(),
    lambda world, x: first_fleet(world).resume(),
    lambda world, x: last(world.fleets).stop(),
    lambda world, x: last(world.fleets).resume(),
    lambda world, x: last(world.areas).close(effort="lost" if x < 0.5 else "moved"),
    lambda world, x: last(world.areas).close("for one fleet", fleets=["fleet 0"]),
    lambda world, x: last(world.areas).open(),
    lambda world, x: last(world.areas).open(),
    lambda world, x: setattr(first_fleet(world), "effort", x),
    lambda world, x: setattr(last_ordinary(world), "effort", 0.2 + last_ordinary(world).effort / 2),
    lambda world, x: world.stocks["a"].kill(x / 5, area=last(world.areas).name, reason=f"bad luck {x:.1f}"),
    lambda world, x: world.stocks["a"].cohorts[-1].kill(x / 2),
    lambda world, x: world.stocks["a"].cohorts[int(2 * x)].size_classes[-1].release(50 * x),
    lambda world, x: world.calendar.emit(
        Noted(entity="diary", amount=x, words=f"{x:.1f}" if x < 0.7 else None)
    ),
    lambda world, x: world.set("fleets.fleet 0.catches.a.discard_survival", x),
    lambda world, x: world.set("fleets.fleet 0.catches.a.price", 5 + int(10 * x)),
    lambda world, x: world.set("fleets.fleet 0.allocation.min_difference", x / 2),
    lambda world, x: world.set("stocks.a.maturity.midpoint", 2 + x),
    lambda world, x: world.set("stocks.a.recruitment.floor", 400 * x),
    lambda world, x: world.set("surveys.s.bias", 0.5 + x),
    lambda world, x: world.apply(Close(until=soon(world, x / 3), effort="moved" if x < 0.5 else "lost")),
    lambda world, x: world.apply(Close(until="09-01", areas=last(world.areas).name, reason=f"{x:.2f}")),
    lambda world, x: world.apply(Close(at=soon(world, x), until=soon(world, x) + 0.2, fleets="fleet 0")),
    lambda world, x: world.apply(Quota(stock="a", tonnes=300 * x, carry_over=0.3)),
    lambda world, x: world.apply(Quota(stock="a", tonnes=200 * x, until=soon(world, x))),
    lambda world, x: world.apply(
        Quota(at=soon(world, 0.4), stock="a", tonnes=400 * x, by_quarter=[0.25] * 4)
    ),
    lambda world, x: world.apply(Quota(stock="a", tonnes=90, fleets="fleet 0", when_taken="discard")),
    lambda world, x: world.apply(Quota(stock="a", tonnes=150 * x, borrow=0.2, delay_days=9, payback=1)),
    lambda world, x: world.apply(CapEffort(effort=x / 2, until=soon(world, x))),
    lambda world, x: world.apply(DieOff(stock="a", fraction=x / 4)),
    lambda world, x: world.apply(Release(at=soon(world, x), stock="a", numbers=100 * x)),
    lambda world, x: world.apply(
        Set(key="stocks.a.natural_mortality", factor=0.8 + x / 2, until=soon(world, x))
    ),
    lambda world, x: world.apply(
        Set(key="fleets.fleet 0.catches.a.discard_survival", value=x, until="10-01")
    ),
)
ACTIONS = (
    *IN_STEP,  # The rest may make replicates leave their batch.
    lambda world, x: world.set("fleets.fleet 0.max_effort", 0.2 + x),
    lambda world, x: world.set("environment.heat", 9 + 2 * x),
    lambda world, x: world.set("fleets.fleet 0.decisions_per_year", 1 + int(3 * x)),
    lambda world, x: world.set("stocks.a.spawning_time", 0.6 if x < 0.5 else 0.7),
    lambda world, x: world.set(
        "fleets.fleet 0.catches.a.selectivity", {"curve": "ramp", "start": 0, "full": 1 + int(2 * x)}
    ),
    lambda world, x: world.set("fleets.fleet 0.effort", cautious_effort),
    lambda world, x: world.calendar.year < 2004 and world.apply(Close(at="05-01", until="05-20")),
    lambda world, x: world.apply(Quota(stock="a", numbers=300 * x, year_starts="06-20", carry_over=0.1)),
    lambda world, x: world.apply(Close(when=When(measure="catch", stock="a", above=60), for_days=50)),
    lambda world, x: world.apply(BanDiscards(stock="a", until="12-01")),
)


def errand(world, x):
    """A short process that waits, and then returns `x` or, if `x` is above 0.7, raises an error."""
    yield world.calendar.after(x / 4)
    if x > 0.7:
        raise LookupError(x)
    return x


def borrow(world, x, boat):
    """A process that holds the shared SimPy resource `boat` for a while, unless another pre-empts it."""
    with boat.request(priority=round(3 * x)) as turn:
        yield turn
        yield world.calendar.after(0.1)


def is_low(world, share):
    """Return a condition that holds when the biomass is below a share of what it is now."""
    then = world.stocks["a"].biomass
    return lambda: world.stocks["a"].biomass < share * then - 1e-6


WAITS = (
    lambda world, x, boat: world.calendar.next("quarter"),
    lambda world, x, boat: world.calendar.next("year"),
    lambda world, x, boat: world.calendar.next("03-10" if x < 0.5 else "08-05"),
    lambda world, x, boat: world.calendar.after(0.01 + x / 2),
    lambda world, x, boat: world.calendar.after(days=1 + int(90 * x)),
    lambda world, x, boat: world.calendar.next("week"),
    lambda world, x, boat: world.calendar.at(soon(world, 0.05 + x) + 0.01),
    lambda world, x, boat: world.calendar.next(Spawned, entity="a"),
    lambda world, x, boat: world.calendar.first_of(
        world.calendar.next(QuotaExhausted), world.calendar.next("year")
    ),
    lambda world, x, boat: world.calendar.next(FleetStopped) | world.calendar.after(0.4),
    lambda world, x, boat: world.calendar.next(Recruited) & world.calendar.after(x),
    lambda world, x, boat: world.calendar.first_of(
        world.calendar.when(is_low(world, x)), world.calendar.after(0.7)
    ),
    lambda world, x, boat: world.calendar.start(errand(world, x)),
    lambda world, x, boat: world.calendar.start(borrow(world, x, boat)),
)
HEARD = (Spawned, QuotaExhausted, FleetStopped, AreaClosed, Adjusted, EffortSet, YearEnded)


IS_WRAPPING = ContextVar("is_wrapping", default=False)
"""Whether a replicate's calls go through the `WRAPPERS`. Its script sets this, and its rules see it."""


def in_with_blocks(call):
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(), np.errstate(all="raise"):
        return call()


def in_a_callback_from_c(call):
    return np.frompyfunc(lambda _: [call()], 1, 1)(0)[0]


def in_a_solver(call):
    """Make the call once, while SciPy's compiled root finder is in the middle of its work."""
    results = []

    def distance(x):
        if not results:
            results.append(call())
        return x - 0.5

    assert brentq(distance, 0, 1) == 0.5
    return results[0]


def in_a_thread(call):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(copy_context().run, call).result()


def in_a_try_with_finally(call):
    stdout, sys.stdout = sys.stdout, io.StringIO()
    try:
        return call()
    finally:
        sys.stdout = stdout


WRAPPERS = (in_with_blocks, in_a_callback_from_c, in_a_solver, in_a_thread, in_a_try_with_finally)


def wrapped(random, call):
    """Make a call plainly or, in some fisheries and at random, from inside one of the `WRAPPERS`."""
    choice = int(2 * len(WRAPPERS) * random.uniform("wrapper"))
    if IS_WRAPPING.get() and choice < len(WRAPPERS):
        return WRAPPERS[choice](call)
    return call()


def perhaps(world, action, chance, purpose):
    """Take the action that has this index in `ACTIONS`, with the given chance, and read its outcome."""

    def act():
        ACTIONS[action](world, world.random.uniform(f"how much for {purpose}"))
        return world.stocks["a"].biomass

    if world.random.uniform(purpose) < chance and world.calendar.time < 2004.99:
        if IS_WRAPPING.get():
            world.calendar.emit(Noted(amount=wrapped(world.random, act)))
        else:
            ACTIONS[action](world, world.random.uniform(f"how much for {purpose}"))


def process(world, steps, boat):
    """A script that goes four times through its steps, waiting and then perhaps acting at each.

    A step is an index into `WAITS`, with pairs of an index into `ACTIONS` and that action's chance.
    """
    for _ in range(4):
        for place, (wait, actions) in enumerate(steps):
            try:
                with np.errstate(divide="ignore"):
                    yield WAITS[wait](world, world.random.uniform(f"wait {steps} {place}"), boat)
            except (LookupError, simpy.Interrupt) as error:
                world.calendar.emit(Noted(words=type(error).__name__))
            for action, chance in actions:
                perhaps(world, action, chance, f"deed {steps} {place} {action}")


class Warden:
    """A user's entity that may take one action each 15 June, and whenever stock "a" recruits."""

    def __init__(self, world, action):
        self.simulation, self.action = world, action

    @reacts_to("06-15")
    @reacts_to(Recruited, entity="a")
    def patrol(self, _):
        perhaps(self.simulation, self.action, 0.5, "a patrol")


def script(world, processes, handlers, warden, is_wrapping):
    """Start the processes, subscribe the event handlers, and add the `Warden` if there is one."""
    IS_WRAPPING.set(is_wrapping)
    boat, calls = simpy.PreemptiveResource(world.calendar.env), []

    def handle(action, event):
        calls.append(event)
        if len(calls) < 12:  # An action may set its own handler off again.
            perhaps(world, action, 0.6, f"handler {len(calls)}")

    for steps in processes:
        world.calendar.start(process(world, steps, boat))
    for kind, action in handlers:
        world.calendar.subscribe(HEARD[kind], partial(handle, action))
    if warden is not None:
        world.add(Warden(world, warden))


def cautious_effort(view):
    """An effort rule that uses its memory, a random draw, and the catch that it expected the last time."""
    last, view.memory["view"] = view.memory.get("view", view), view
    view.memory["asked"] = view.memory.get("asked", 0) + 1
    if view.random.uniform("mood") < 0.5:
        return 0.2 + 0.02 * view.memory["asked"]
    return (
        0.3
        if wrapped(view.random, lambda: view.would_catch(0.5) + last.would_catch(0.5)).sum() < 200
        else 0.6
    )


def restless_allocation(view):
    """An allocation rule that follows past catch rates early in the year, and expected earnings later."""
    views = view.memory["views"] = [*view.memory.get("views", [])[-1:], view]
    rates = sum(kept.catch_rates for kept in views)
    if view.time % 1 < 0.4:
        return dict(zip(view.areas, 1 + rates, strict=True))
    return view.shares + 0.1 + np.maximum(wrapped(view.random, lambda: view.would_earn(view.shares)), 0) / 100


def wavering_harvest(seen):
    """A harvest control rule that gives no decision, a share of the biomass, or the catch at some F."""
    whim = seen.index % 1
    if whim < 0.25:
        return None
    if whim < 0.5:
        return 0.2 * seen.biomass
    wrap = (
        WRAPPERS[int(1000 * whim) % len(WRAPPERS)]
        if IS_WRAPPING.get() and whim > 0.75
        else lambda call: call()
    )
    return wrap(lambda: seen.catch_at(0.1 + whim / 3 * (seen.ssb > 100)))


def moody_assessment(records):
    """An assessment that fails, gives a plain number or gives an `Estimate`, depending on the index."""
    whim = records.indices[-1] % 1
    if whim < 0.3:
        return None
    return 3 * records.catches.mean() + 50 if whim < 0.6 else Estimate(ssb=records.indices[-1], recruits=400)


def plateau(spawners):
    """A hockey-stick recruitment function."""
    return 500.0 if spawners > 60 else 8 * spawners


def scripted_fishery(seed, is_wrapping=False):
    """Return the random fishery of a seed, with random scripts, users' rules and uncertain parameters."""
    draw = Draw(seed)
    table, dice, actions = draw.scenario(), draw.dice, draw.pick(IN_STEP, IN_STEP, ACTIONS)

    def any_of(choices):
        """Return a random index into the choices."""
        return int(dice.integers(len(choices)))

    def some(most, make):
        """Return a tuple of between one and `most` results of `make`."""
        return tuple(make() for _ in range(dice.integers(1, most + 1)))

    def step():
        """Draw one step for `process`."""
        return any_of(WAITS), some(3, lambda: (any_of(actions), draw.pick(0.5, 0.5, 1)))

    fleet = draw.fleets["fleet 0"]
    fleet["effort"] = draw.pick(fleet["effort"], fleet["effort"], 0.5, cautious_effort)
    if draw.chance(0.4):
        for other_fleet in draw.fleets.values():
            other_fleet["effort"] = 0.5
    fleet["allocation"] = draw.pick(fleet["allocation"] | {"min_difference": 0.01}, restless_allocation)
    if draw.chance(0.3):
        draw.stocks["a"]["recruitment"] = {"model": "function", "function": plateau, "sigma": 0.5}
    for manager in table["managers"].values():
        manager["rule"] = draw.pick(manager["rule"], wavering_harvest)
        manager["assessment"] = moody_assessment if seed % 3 == 1 else manager["assessment"]
    doubts = (
        Uniform(key="stocks.a.maturity.midpoint", low=2, high=4),
        Lognormal(key="fleets.fleet 0.cost", sigma=0.3, multiply=True),
        Lognormal(key="environment.heat", sigma=0.05, multiply=True),
    )
    handlers = some(2, lambda: (any_of(HEARD), any_of(actions))) if draw.chance(0.5) else ()
    drawn = partial(
        script,
        processes=some(3, lambda: some(3, step)),
        handlers=handlers,
        warden=draw.pick(None, any_of(actions)),
        is_wrapping=is_wrapping,
    )
    table |= {"uncertain": [doubt for doubt in doubts if draw.chance(0.2)]}
    if draw.vessels and draw.chance(0.5):
        table["fleets"]["boats"]["trips"]["choice"] = moody_choice
    scripts = [drawn, skipper] if draw.vessels else [drawn]
    return Scenario.read(table).with_process(*scripts)
