"""Changes each key of random fisheries in turn. The log must change, or the user must be told why not.

The keys come from the fields of the settings classes, so a new one is tried without further work, on the
values in `SAMPLES` that it accepts. Each kind of fishery is tried bare, where many keys lack another that
they need, and full. A key passes if it has an effect in one of a few such fisheries, since a threshold may
not be reached in each. A key that can change during a run must also have its effect when the timeline sets
it. Whenever a key is said to have no effect, the results are checked to be the same.

To save time, a key that many kinds share is tried in the first, and in one in 16 of the others, and
vessels get only their own keys, in full fisheries. Set LIMANDA_FISHERIES to try everything, with that many
sets of seeds.
"""

import os
import re
from contextlib import suppress
from functools import cache, cached_property
from itertools import product
from types import SimpleNamespace
from typing import Literal, NamedTuple, get_args, get_origin, get_type_hints
from zlib import crc32

import attrs
import pytest
from fishery_kinds import FIRST_YEAR, WARMTH, Kind, KindDraw
from polars.testing import assert_frame_equal

from limanda import entities, scenarios
from limanda.entities import Action, CapEffort, Close, Fleet, Set
from limanda.entities.checks.unused.search import find_unused_settings
from limanda.entities.parameters.keys import value_at, walk_settings
from limanda.entities.parameters.settings import Settings, _field_readers, fields_by_key
from limanda.entities.timeline.overrides import CHANGEABLE_SECTIONS
from limanda.scenarios import Scenario
from limanda.sim import InputError
from random_fisheries import random_fishery

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FISHERIES_PER_KIND = 4
RUNS_PER_KEY = 4
IS_LONG_TRIAL = "LIMANDA_FISHERIES" in os.environ
ROUNDS = int(os.environ.get("LIMANDA_FISHERIES", 1))

STOCK, FLEET, MANAGER, ENTRY = "stocks.a", "fleets.main", "managers.m", "timeline.0"
CURVE = f"{FLEET}.catches.a.selectivity"
KINDS = [
    Kind("", action="close", effort="environment"),
    Kind("grid", places="grid"),
    Kind("zones.reserve", action="close"),
    *(Kind(f"zones.{zone}", places="grid", action="close") for zone in ("box", "reef")),
    Kind("ports.east", places="grid", choice="best-known"),
    Kind("ports.east", choice="best-known"),
    Kind(STOCK),
    Kind(STOCK, stock="growth", places="one", recruitment="ricker"),
    Kind(STOCK, stock="logistic", places="grid"),
    Kind(STOCK, stock="logistic"),
    Kind(STOCK, stock="monthly"),
    Kind(STOCK, places="grid"),
    *(
        Kind(f"{STOCK}.recruitment", recruitment=model, places="one")
        for model in ("series", "resampled", "linear", "beverton-holt", "hockey-stick")
    ),
    *(
        Kind(CURVE, curve=curve, stock="growth", places="one")
        for curve in ("ramp", "logistic", "knife-edge", "dome", "power", "table")
    ),
    Kind(FLEET),
    Kind(FLEET, stock="logistic", places="one", allocation="gravity"),
    *(Kind(FLEET, effort=rule) for rule in ("catch-target", "environment", "open-access")),
    *(
        Kind(f"{FLEET}.allocation", allocation=rule)
        for rule in ("equal-cpue", "best-area", "gravity", "logit", "vessels")
    ),
    *(Kind(FLEET, rule="constant-f", sets=sets, allocation="gravity") for sets in ("catch-target", "effort")),
    Kind(FLEET, choice="explore-imitate"),
    *(
        Kind(f"{FLEET}.trips.choice", choice=rule, places="grid")
        for rule in ("explore-imitate", "logit", "random")
    ),
    Kind(f"{FLEET}.trips", choice="best-known", places="grid"),
    Kind("surveys.s", survey="sea"),
    Kind("surveys.s", survey="fleet"),
    Kind("surveys.s", survey="sea", stock="logistic"),
    Kind(MANAGER, rule="constant-catch"),
    *(Kind(MANAGER, rule="constant-f", sets=sets) for sets in ("catch-target", "effort", "advice")),
    *(Kind(f"{MANAGER}.rule", rule=rule, places="one") for rule in ("hockey-stick", "ices", "index-trend")),
    *(Kind(f"{MANAGER}.rule", rule=rule, places="one") for rule in ("rb", "index-smooth")),
    *(Kind(f"{MANAGER}.rule", rule=rule, places="one", stock="growth") for rule in ("rfb", "chr")),
    *(
        Kind(f"{MANAGER}.assessment", rule="constant-catch", places="one", assessment=model)
        for model in ("production", "catch-at-age")
    ),
    *(
        Kind(ENTRY, action=action)
        for action in ("set", "close", "cap-effort", "ban-discards", "quota", "die-off", "release")
    ),
    *(Kind(ENTRY, action=action, stock="logistic") for action in ("die-off", "release")),
    Kind(ENTRY, action="close", effort="catch-target"),
    *(
        Kind(ENTRY, action=action, choice="best-known")
        for action in ("close", "cap-effort", "limit-trips", "limit-days", "quota")
    ),
    *(Kind(ENTRY, action=action, measure="catch") for action in ("close", "quota")),
    *(
        Kind(f"{ENTRY}.when", action="cap-effort", measure=measure)
        for measure in ("catch_rate", "biomass", "index", "environment")
    ),
    *(
        Kind("uncertain.0", uncertain=distribution, places="one")
        for distribution in ("lognormal", "normal", "uniform", "choice", "rows")
    ),
]

MAY_DO_NOTHING = [
    (r"Scenario\.(name|description)|.*\.(unit|reason)", lambda case: True, "It is a label."),
    (r".*\.by", lambda case: case.stock == "ages", "Without growth a curve is by age, and may say so."),
    (r".*\.recruit_areas", lambda case: case.places == "one", "The one area has all the recruits."),
    (r".*\.counts", lambda case: not case.full, "Without discards, the landings are the whole catch."),
    (
        r".*\.announced",
        lambda case: not case.full or case.action == "quota" or case.measure,
        "Only a manager's forecast would look ahead to an entry that is not a yearly season.",
    ),
    (
        r"Quota\.delay_days",
        lambda case: case.choice and case.full,
        "Quota by vessel refuses any delay but 0.",
    ),
    (
        r"Fleet\.decisions_per_year",
        lambda case: case.effort != "open-access" and (case.allocation == "fixed" or case.places == "one"),
        "The fleet does decide so often, and logs that, but its rules give the same each time.",
    ),
    (
        r"Fleet\.recall",
        lambda case: case.full and case.allocation == "fixed" and case.places != "one",
        "It picks the rates that `allocated` logs, and is there for the rules that a sweep puts in.",
    ),
    (r".*\.around", lambda case: not case.full, "Without a sigma, the mean is the median."),
    (
        r"CapEffort\.year_starts",
        lambda case: not (case.full or case.choice),
        "A steady fleet under a steady cap fishes alike, whenever its year starts.",
    ),
    (
        r"Trips\.(patience_days|remembers)",
        lambda case: case.places != "grid",
        "Three grounds that all pay keep no vessel waiting, and fill no memory.",
    ),
    (
        r"Close\.effort",
        lambda case: case.measure and not case.full,
        'A season of unknown length refuses "moved", and "lost" is its default.',
    ),
    (
        r"Chr\.(lc|lengths|length_class)",
        lambda case: True,
        "They only pick the years that give the harvest rate, and may pick the same ones.",
    ),
]
"""The keys that may rightly do nothing: a pattern of class and key, the fisheries where they may, and why."""

NEVER_CHANGED_ALONE = {
    *("stocks", "fleets", "surveys", "managers", "timeline", "uncertain", "grid", "zones", "ports"),
    *("catches", "factors", "processes", "file", "feature"),
}
"""The keys that only hold other settings or scripts, or that name a file to be read into another key."""

TOLD_OR_SEEN = ("effect", "warned", "refused")

BINDING_VALUES = {
    "floor": [1e4],
    "trigger": [1e4],
    "west": [9.75],
    "east": [11.25],
    "south": [54.75],
    "north": [56],
    "cohort": [FIRST_YEAR - 3],
    "rest": ["middle"],
    "borrow": [0.5],
    "density": [[3, 1]],
    "lat": [[55.6, 55.1], 55.1],
    "lon": [[10.9, 10.1], 11.5],
    "patience_days": [3],
    "remembers": [4],
    "friends": [0],
    "outline": ["POLYGON((10 55, 11 55, 11 55.3, 10 55.3, 10 55))"],
    "limit": [2900],
    "max_days": [2],
    "max_fall": [0],
    "max_rise": [0],
    "max_years": [2],
    "seasons": [[0.1, 0.9]],
    "stop_below": [1e4],
    "first_year": [FIRST_YEAR + 2],
    "areas": ["south", ["north", "middle", "south", "far"]],
    "area": ["south"],
    "fleets": ["main"],
    "until": [FIRST_YEAR + 0.5],
    "repealed": [FIRST_YEAR, FIRST_YEAR + 0.5],
    "announced": [FIRST_YEAR + 0.5],
    "last_year": [FIRST_YEAR],
    "year_starts": ["05-01"],
    "key": ["stocks.a.weight.a"],
    "delay_days": [40],
}
"""The values to try first on the keys of these names, as many others would not be reached or be refused."""

SAMPLES = [
    *(0.9, 0.05, 3, 1, 0, 40, 1e4, FIRST_YEAR + 1, FIRST_YEAR + 0.5, True, False),
    *("05-01", "11-15", "b", "other", "main", "t", "wind", "north", "west", "last", "equal"),
    *([0.1, 0.9], [0.7, 0.1, 0.1, 0.1], [3, 4], [3, 3.5, 4, 4.5, 5], [1.3], [0.8, 1.1]),
    *({"north": 0.7, "middle": 0.2, "south": 0.1}, {"main": 0.9, "other": 0.1}, {FIRST_YEAR + 1: 50}),
    *({"main": 1}, {"all": 1}, {"south": {"north": 2}}, {"stocks.a.natural_mortality": [0.7]}),
    WARMTH,
    {"rule": "gravity"},
    {"rule": "random"},
    {"rule": "constant-catch", "tonnes": 30},
    {"model": "constant", "mean": 100},
    {"model": "production", "min_years": 2},
    {"model": "von-bertalanffy", "recruit_length": 1, "k": 0.4, "max_length": 9},
    {"measure": "biomass", "stock": "a", "below": 1},
    {"vessels": 2},
    {"rates": {"north": {"south": 1}}},
    {"lon": [10.4], "lat": [55.4]},
    [{"on": "03-01", "shares": {"north": 1}}],
    {
        "type": "Polygon",
        "coordinates": [[[10.3, 55.3], [10.45, 55.3], [10.45, 55.7], [10.3, 55.7], [10.3, 55.3]]],
    },
]
"""Values to try on any key, after those that come from its type and from its present value."""

WORDS = ("description", "setting", "reason", "key", "rule", "cause", "id")
"""The log's columns that repeat the settings in words or number the events, and so show no effect."""
ANNOUNCEMENTS = (
    "setting_changed",
    "parameter_drawn",
    "regulation_began",
    "regulation_ended",
    "effort_set",
    "allocated",
)
"""The events that say only that a setting was taken up. A fleet logs a decision even if it is the same."""
RESULTS = ("fished", "year_ended", "surveyed", "rule_applied", "vessel_fished")


class Key(NamedTuple):
    """One key of a fishery: the class that it belongs to, its name there, and its dotted key."""

    owner: type
    name: str
    dotted: str


class Fishery:
    """One fishery, with the means to change a key and to see what comes of it."""

    def __init__(self, scenario, seed):
        self.scenario, self.seed = scenario, seed

    def keys(self, part):
        """List the keys within a part. Tables that hold settings are tried through the keys of those."""
        found = []
        for path, item in walk_settings(self.scenario):
            path = path.replace("_grid", "grid")
            is_inside = f"{path}.".startswith(f"{part}.")
            if isinstance(item, Settings) and is_inside and ".catches.b" not in path:
                found += [
                    Key(type(item), name, f"{path}.{name}".lstrip("."))
                    for name, value in fields_by_key(item).items()
                    if isinstance(value, Settings) or not holds_settings(value)
                ]
        return found

    def log_of(self, scenario):
        return scenario.run(seed=self.seed, detail="events", progress=False).log

    @cached_property
    def log(self):
        return self.log_of(self.scenario)

    def changed(self, key, value, *, on_timeline=False):
        if on_timeline:
            return self.scenario.with_timeline(Set(at=FIRST_YEAR + 0.1, key=key.dotted, value=value))
        return self.scenario.with_settings({key.dotted: value})

    def accepts(self, key, value):
        with suppress(InputError):
            return bool(self.changed(key, value))
        return False

    def outcome(self, key, value, *, on_timeline):
        """Say what comes of a value: "effect", "warned", "refused" or "nothing"."""
        try:
            changed = self.changed(key, value, on_timeline=on_timeline)
            log = self.log_of(changed)
        except InputError:
            return "refused"

        names = {key.dotted, f"timeline.{len(self.scenario.timeline)}"}
        for unused in find_unused_settings(changed):
            if any(f"{name}.".startswith(f"{unused.key}.") for name in names):
                if on_timeline and not unused.scope:
                    assert are_alike(log, self.log, RESULTS), unused
                elif not unused.scope:
                    self.assert_is_unused(changed, unused.key)
                return "warned"
        return "nothing" if are_alike(log, self.log) else "effect"

    def verdict(self, key, *, on_timeline=False):
        """Try values on a key until one has an effect or is warned of, and give the best outcome."""
        outcomes = []
        for value in values_for(key, self.scenario):
            outcomes.append(self.outcome(key, value, on_timeline=on_timeline))
            if outcomes[-1] in ("effect", "warned"):
                return outcomes[-1]
            if outcomes.count("nothing") == RUNS_PER_KEY:
                break
        return "nothing" if "nothing" in outcomes else "refused"

    def assert_is_unused(self, scenario, key):
        """Assert that the results are the same without a key. A fleet's effort gets a number instead."""
        without = scenario.with_settings(
            {key: 0.123 if re.fullmatch(r"fleets\.[^.]*\.effort", key) else None}
        )
        assert are_alike(self.log_of(scenario), self.log_of(without), RESULTS), key


def holds_settings(value):
    return any(isinstance(item, Settings) for _, item in walk_settings(value))


def are_alike(one, other, kinds=None):
    """Whether two logs have the same events of some kinds or of all, but for the last digits of a solver."""
    for kind in kinds or dict.fromkeys([*RESULTS, *one.kinds, *other.kinds]):
        if kind in ANNOUNCEMENTS:
            continue
        tables = [log.of(kind).drop(WORDS, strict=False) for log in (one, other)]
        try:
            assert_frame_equal(*tables, rel_tol=1e-6, abs_tol=1e-7)
        except AssertionError:
            return False
    return True


def scaled(value, factor):
    """Multiply all the numbers in a value, and keep whole numbers whole."""
    if isinstance(value, dict):
        return {name: scaled(item, factor) for name, item in value.items()}
    if isinstance(value, list):
        return [scaled(item, factor) for item in value]
    return type(value)(value * factor) if type(value) in (int, float) else value


def literals(hint):
    """List the values that an annotation spells out."""
    hint = getattr(hint, "__value__", hint)
    if get_origin(hint) is Literal:
        return [
            value for item in get_args(hint) for value in ([item] if type(item) is str else literals(item))
        ]
    return [value for item in get_args(hint) for value in literals(item)]


def values_for(key, scenario):
    """List the other values that a key's own reader takes, with the likeliest to have an effect first."""
    try:
        present = value_at(scenario, key.dotted)
    except InputError:
        present = None
    near = [scaled(present, factor) for factor in (0.5, 2, 0.98)]
    if isinstance(present, list) and present and type(present[-1]) is int:
        near.insert(0, [*present[:-1], present[-1] + 1])
    of_type = literals(get_type_hints(key.owner).get(key.name))
    values = [*BINDING_VALUES.get(key.name, ()), *of_type, *near, *SAMPLES]
    read = next(reader for _, name, reader, _ in _field_readers(key.owner) if name == key.name)
    tried = [present]
    for value in values:
        with suppress(InputError):
            read(value)
            if value is not None and value not in tried:
                tried.append(value)
    return tried[1:]


def fisheries_of(kind, *, full, first_seed=0):
    for seed in range(first_seed, first_seed + FISHERIES_PER_KIND):
        table = KindDraw(kind, seed, full=full).scenario()
        yield Fishery(Scenario.read(table), seed)


def declaring_class(cls, name):
    return next(base for base in reversed(cls.__mro__) if name in keys_of(base))


def identity(key, kind):
    """What makes a key new: the class that declares it and, if they treat it in their own way, vessels."""
    declaring = declaring_class(key.owner, key.name)
    is_special = declaring in (Fleet, Close, CapEffort) or key.name in ("by_vessel", "tradable")
    return declaring, key.name, bool(kind.choice) and is_special


def keys_of(cls):
    return [field.alias for field in attrs.fields(cls)] if attrs.has(cls) else []


@cache
def first_kinds(full):
    """Give the first kind of fishery that has each key, by the key's `identity`."""
    kinds = {}
    for kind in KINDS:
        for key in next(fisheries_of(kind, full=full)).keys(kind.part):
            if not may_do_nothing(key, kind, full=full):
                kinds.setdefault(identity(key, kind), kind)
    return kinds


def is_sampled(key, kind, *, full):
    """Whether a short trial tries a key in a kind of fishery: the first that has it, or one of a few more."""
    is_drawn = not kind.choice and crc32(f"{kind} {full} {key.dotted}".encode()) % 16 == 0
    return is_drawn or first_kinds(full).get(identity(key, kind), kind) == kind


def may_do_nothing(key, kind, *, full):
    case = SimpleNamespace(**kind._asdict(), full=full)
    name = f"{key.owner.__name__}.{key.name}"
    return any(re.fullmatch(pattern, name) and applies(case) for pattern, applies, _ in MAY_DO_NOTHING)


@pytest.mark.slow
@pytest.mark.parametrize("first_seed", range(0, ROUNDS * FISHERIES_PER_KIND, FISHERIES_PER_KIND))
@pytest.mark.parametrize(
    ("kind", "full"),
    [
        pytest.param(kind, full, id=f"{kind}-{'full' if full else 'bare'}")
        for kind, full in product(KINDS, (False, True))
        if full or IS_LONG_TRIAL or not kind.choice
    ],
)
def test_each_key_changes_the_log_or_the_user_is_told_why_not(kind, full, first_seed):
    verdicts = {}
    for fishery in fisheries_of(kind, full=full, first_seed=first_seed):
        for key in fishery.keys(kind.part):
            if kind.choice and key.name in keys_of(Action):
                continue  # Vessels fish for too short a run to show the dates of an entry.
            if not (IS_LONG_TRIAL or is_sampled(key, kind, full=full)):
                continue
            can_be_set = full and key.dotted.startswith(CHANGEABLE_SECTIONS) and "." in key.dotted
            can_be_set &= IS_LONG_TRIAL or not kind.choice
            for on_timeline in (False, True) if can_be_set else (False,):
                case = key.dotted, "on the timeline" if on_timeline else "as given"
                is_settled = verdicts.get(case) in TOLD_OR_SEEN
                if not (is_settled or may_do_nothing(key, kind, full=full)):
                    verdicts[case] = fishery.verdict(key, on_timeline=on_timeline)
    silent = [(*case, verdict) for case, verdict in verdicts.items() if verdict not in TOLD_OR_SEEN]
    assert not silent, str(silent)


@pytest.mark.slow
def test_every_key_of_every_class_is_given_another_value_in_some_fishery():
    public = [getattr(package, name) for package in (entities, scenarios) for name in package.__all__]
    classes = [cls for cls in public if isinstance(cls, type) and issubclass(cls, Settings)]
    # Base classes are tried through their subclasses, and what a function does is the user's affair.
    concrete = [cls for cls in classes if cls.tag != "function" and (cls.tag or not cls.tag_key)]
    untried = {(declaring_class(cls, name), name) for cls in concrete for name in keys_of(cls)}
    for kind, full in product(KINDS, (True, False)):
        for fishery in fisheries_of(kind, full=full):
            for key in fishery.keys(kind.part):
                declared = declaring_class(key.owner, key.name), key.name
                if declared in untried and any(
                    fishery.accepts(key, value) for value in values_for(key, fishery.scenario)
                ):
                    untried.remove(declared)
    assert [(cls.__name__, name) for cls, name in untried if name not in NEVER_CHANGED_ALONE] == []


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 12 * ROUNDS if IS_LONG_TRIAL else 4))
def test_what_is_said_to_have_no_effect_can_be_left_out_of_any_fishery(seed):
    fishery = Fishery(random_fishery(seed, vessels=False), seed)
    for unused in find_unused_settings(fishery.scenario):
        if not unused.scope:
            fishery.assert_is_unused(fishery.scenario, unused.key)
