"""Users' plain scripts and rules, each with the scenario that it is timed against."""

from limanda.entities import Close, Fleet, Gear, Quota, QuotaExhausted, Spawned
from limanda.scenarios import load


def protect_spawners(fishery):
    """The README's script, which stops the fleet from 1 March until spawning if the SSB is low."""
    stock, trawl = fishery.stocks["yellowtail"], fishery.fleets["trawl"]
    while True:
        yield fishery.calendar.next("03-01")
        if stock.spawning_biomass < 12_000:
            trawl.stop(reason="few spawners")
            yield fishery.calendar.next(Spawned)
            trawl.resume()


def each_january(act):
    """Return a script that calls `act` with the fishery and its SSB on each 1 January."""

    def script(fishery):
        while True:
            yield fishery.calendar.next("01-01")
            act(fishery, fishery.stocks["fish"].spawning_biomass)

    return script


def set_effort(fishery, spawners):
    """Halve the fleet's usual effort when the SSB is low."""
    fishery.fleets["trawl"].effort = 0.3 if spawners > 8e5 else 0.15


def set_quota(fishery, spawners):
    """Apply a quota of 12% of the SSB."""
    fishery.apply(Quota(stock="fish", tonnes=0.12 * spawners))


def close_the_spring(fishery, spawners):
    """Close the fishery until 1 May when the SSB is low."""
    if spawners < 8e5:
        fishery.apply(Close(until="05-01"))


def rest_the_nets(fishery):
    """A script that stops the nets for a while each time that the trawlers' quota runs out."""
    nets = fishery.fleets["nets"]
    while True:
        yield fishery.calendar.next(QuotaExhausted)
        nets.stop(reason="the trawlers have taken their quota")
        yield fishery.calendar.after(0.05)
        nets.resume()


def follow_the_leaders(view):
    """An allocation rule that moves most effort to the areas with nearly the best catch rate."""
    good = view.catch_rates >= 0.8 * view.catch_rates.max()
    return 0.3 * view.shares + 0.7 * good / good.sum()


def own_f(seen):
    """A harvest control rule that reduces F in proportion when the SSB is below 20,000 tonnes."""
    return seen.catch_at(0.45 * min(1.0, seen.ssb / 20_000))


def workloads(ten_ages):
    """Return each workload's name, scenario, baseline scenario, and highest allowed ratio of their times.

    The baseline is the scenario without the user's code. A ratio of None means that there is no target.
    """
    flounder, managed = load("yellowtail"), load("yellowtail-managed")
    cod = load("cod", {"fleets.trawl.allocation": "gravity"})
    race = ten_ages.with_settings(
        {"fleets.trawl.effort": 0.6, "fleets.nets": Fleet(effort=0.05, catches={"fish": Gear()})}
    ).with_timeline(Quota(at=2003, stock="fish", tonnes=1.1e5, fleets="trawl"))
    return [
        ("the README's script", flounder.with_process(protect_spawners), flounder, 3),
        (
            "a script that sets effort each year",
            ten_ages.with_process(each_january(set_effort)),
            ten_ages,
            15,
        ),
        ("a script on its own quota's clock", race.with_process(rest_the_nets), race, 6),
        ("an allocation rule", cod.with_settings({"fleets.trawl.allocation": follow_the_leaders}), cod, 12),
        (
            "a harvest rule with its own F",
            managed.with_settings({"managers.council.rule": own_f}),
            managed,
            3,
        ),
        ("yellowtail-managed over yellowtail", managed, flounder, 5),
        (
            "a script that applies a quota each year",
            ten_ages.with_process(each_january(set_quota)),
            ten_ages,
            None,
        ),
        (
            "a script that closes some seasons",
            ten_ages.with_process(each_january(close_the_spring)),
            ten_ages,
            None,
        ),
    ]
