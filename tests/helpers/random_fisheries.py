"""Whole fisheries drawn at random from every feature, for the property tests.

Add each new feature here. A seed's fishery depends on the order of the draws, so adding or moving a draw
changes the fisheries that the tests meet.
"""

import os
from itertools import pairwise

import numpy as np

from limanda.scenarios import Scenario

YEARS = (2001, 2004)
RECRUITS = 500.0
EVERY_SO_MANY = int(os.environ.get("LIMANDA_VESSELS_EVERY", 16))
EVERY_RULE = ("fixed", "equal-cpue", "equal-cpue", "best-area", "gravity", "logit", "vessels")


def has_vessels(seed):
    """Return whether this seed's fishery has vessels. By default one in 16 does, because they are slow."""
    return seed % EVERY_SO_MANY == 4 % EVERY_SO_MANY


def random_fishery(seed, **limits):
    """Return the scenario of a seed. The keywords are those of `Draw`."""
    return Scenario.read(Draw(seed, **limits).scenario())


def random_procedure(seed):
    """Return a scenario of eight years that always has a manager, and never has vessels."""
    draw = Draw(seed, vessels=False)
    table = draw.scenario()
    return Scenario.read(draw.with_procedure(table | {"managers": {"m": draw.manager()}}, long=True))


class Draw:
    """The random choices that make one fishery, of up to two stocks, four areas and three fleets.

    `scenario` returns the settings of the whole fishery, and most other methods draw one part of them.

    With `known`, all that a manager assumes is true: surveys are exact, recruitment and the environment are
    constant, nothing happens to the fish unannounced, and there is always a manager who aims at an F. With
    `steady` there is no timeline or manager, and the fleets' rules have an equilibrium. `rules` lists the
    allocation rules to pick from.

    With `vessels` there are fleets of vessels too. By default `has_vessels` decides. Half of the fisheries
    with vessels lie on a grid, with zones for areas.
    """

    def __init__(self, seed, *, known=False, steady=False, rules=EVERY_RULE, vessels=None):
        self.dice, self.known, self.steady, self.rules = np.random.default_rng(seed), known, steady, rules
        self.calm, self.seed = known or steady, seed
        self.areas = [f"area {number}" for number in self.dice.permutation(self.pick(1, 2, 4))]
        self.stocks = {name: self.stock() for name in self.pick(["a"], ["a", "b"])}
        self.fleets = {f"fleet {number}": self.fleet() for number in range(self.pick(1, 2, 3))}
        self.vessels = not steady and (has_vessels(seed) if vessels is None else vessels)

    def scenario(self):
        """Draw the settings of the whole scenario, as a dictionary for `Scenario.read`."""
        heat = {year: self.dice.uniform(9, 12) for year in range(YEARS[0] - 5, YEARS[1] + 1)}
        table = {
            "years": YEARS,
            "areas": self.areas,
            "environment": {"heat": self.dice.uniform(9, 12) if self.calm else heat},
            "stocks": self.stocks,
            "fleets": self.fleets,
        }
        if self.steady:
            return table
        survey = {"stock": "a", "on": self.pick("01-01", "02-15", "06-10", "half-year")}
        survey |= (
            {} if self.known else {"sigma": 0.2, "bias": self.pick(1, 0.7), "sample_size": self.pick(0, 20)}
        )
        port = {"stock": "a", "fleet": "fleet 0", "on": "half-year", "sample_size": self.pick(0, 10)}
        surveys = {"s": survey} | ({"port": port} if self.chance(0.3) else {})
        managers = {"m": self.manager()} if self.known or self.chance(0.5) else {}
        rows = {"distribution": "rows", "values": {"stocks.a.numbers.1": [50, 800, 300]}}
        table |= {"uncertain": self.pick([], [], [], [rows])}
        table |= {"surveys": surveys, "managers": managers, "timeline": self.timeline()}
        table = self.with_vessels(table) if self.vessels else table
        return self.with_procedure(table) if managers and not self.known else table

    def with_procedure(self, table, *, long=False):
        """Add autocorrelated errors, an assessment and another harvest control rule to a scenario's settings.

        Rules that look far back need a `long` run, of eight years. The draws come from a separate generator.
        """
        usual, self.dice = self.dice, np.random.default_rng([self.seed, long])
        survey, manager = table["surveys"]["s"], table["managers"]["m"]
        survey |= {"autocorrelation": self.pick(0, 0.6), "power": self.pick(1, 1, 0.5)}
        if manager.get("implementation_sigma"):
            manager["implementation_autocorrelation"] = self.pick(0, 0.5)
        production = {"model": "production", "initial": self.pick(1, "free"), "r": self.pick(None, 0.5)}
        by_age = {
            "model": "catch-at-age",
            "max_years": self.pick(None, 4),
            "natural_mortality": self.pick(None, 0.3),
        }
        model = self.pick(None, production | {"continuous": self.chance(0.3)}, by_age, by_age)
        manager["assessment"] = model and model | {"min_years": self.pick(1, 2)}
        rules = [manager["rule"], {"rule": "ices", "f": 0.4, "trigger": self.pick(200, 900), "limit": 200}]
        rules += [{"rule": "chr", "harvest_rate": 0.2, "trigger": 300}]
        if long:
            table |= {"years": (YEARS[0], YEARS[0] + 7), "environment": {"heat": 10.5}}
            lengths = {
                "linf": 8,
                "lengths": "port" if table["surveys"].get("port", {}).get("sample_size") else None,
            }
            by_length = [{"rule": "rfb", "k": 0.3} | lengths, {"rule": "chr", "lref": 2} | lengths]
            rules += ["rb", "index-smooth"]
            if self.stocks["a"]["growth"]:
                rules += by_length * 2
        manager["rule"] = self.pick(*rules)
        if model is by_age or long:
            survey["sample_size"] = 20
        self.dice = usual
        return table

    def with_vessels(self, table):
        """Add ports, fleets of vessels, their regulations and perhaps a grid to a scenario's settings."""
        table |= (
            self.grid() if self.chance(0.5) else {"ports": {name: self.port() for name in ("east", "west")}}
        )
        if "grid" in table:
            del table["areas"]
            self.stocks["a"]["diffusion"] = self.pick(0, 3000)
        if "b" in self.stocks and self.chance(0.6):
            logistic = {
                "biomass": 500,
                "r": 0.8,
                "carrying_capacity": 900,
                "recruit_areas": self.shares(self.areas),
            }
            self.stocks["b"] = logistic | ({"diffusion": 1000} if "grid" in table else {})
            for fleet in self.fleets.values():
                fleet["catches"] = fleet["catches"] | ({"b": {"price": 5}} if "b" in fleet["catches"] else {})
            for entry in table["timeline"]:
                if entry.get("stock") == "b" and "numbers" in entry:
                    entry["tonnes"] = entry.pop("numbers")
        boats = {name: self.boats() for name in self.pick(["boats"], ["boats", "skiffs"])}
        for terms in (*table["timeline"], *table["managers"].values()):
            if terms.get("by_fleet") and "fleets" not in terms:
                terms["by_fleet"] = self.shares([*self.fleets, *boats], 0)
        if table["managers"].get("m", {}).get("sets") == "effort" and self.chance(0.5):
            table["managers"]["m"] |= {"fleets": ["boats"], "by_fleet": None}
        elif "m" in table["managers"] and "sets" not in table["managers"]["m"] and self.chance(0.5):
            table["managers"]["m"] |= {"by_fleet": None, "delay_days": None} | self.own_quota(boats)
        for manager in table["managers"].values():
            manager["first_year"] = YEARS[1] - 1  # Each forecast goes through a year of days.
        table["fleets"] = self.fleets | boats
        table["timeline"] += self.on_vessels(boats)
        return table

    def grid(self):
        """Draw a grid with a zone for each area, two ports and perhaps an island."""
        island = [[[10.3, 55.3], [10.45, 55.3], [10.45, 55.7], [10.3, 55.7], [10.3, 55.3]]]
        grid = {"west": 10, "east": 11, "south": 55, "north": 55.75, "cell": 0.25}
        edges = np.linspace(10, 11, len(self.areas) + 1)
        boxes = ({"west": a, "east": b, "south": 55, "north": 56} for a, b in pairwise(edges))
        return {
            "grid": grid | {"land": self.pick(None, {"type": "Polygon", "coordinates": island})},
            "zones": dict(zip(self.areas, boxes, strict=True)),
            "ports": {"east": {"lon": 11.1, "lat": 55.5}, "west": {"lon": 9.5, "lat": 55.6}},
        }

    def port(self):
        """Draw a port's distance to each area."""
        return {"distances": {area: self.pick(0, 40, 300) for area in self.areas}}

    def boats(self):
        """Draw the settings of a fleet of vessels."""
        count, gear = self.pick(1, 3, 6), self.fleet()["catches"]["a"]
        gear |= {"catchability": self.pick(2e-4, 1e-3), "price": self.pick(10, {2001: 10, "later": 20}, 1)}
        plain = {"catchability": 5e-4, "price": 5, "landed_fraction": 0.8, "discard_survival": 0.5}

        def per_vessel(*choices):
            """Pick one value for all the vessels, or a list with a value for each vessel."""
            return self.pick(self.pick(*choices), [self.pick(*choices) for _ in range(count)])

        trips = {
            "vessels": count,
            "port": per_vessel("east", "west"),
            "speed": per_vessel(8, 18),
            "hold": per_vessel(0.5, 2, 1000),
            "max_days": per_vessel(2.5, 6),
            "rest_days": per_vessel(0.2, 1, 4),
            "steaming_cost": per_vessel(0, 0.002),
            "fishing_cost": per_vessel(0, 0.1),
            "power": per_vessel(1, 0.6),
            "patience_days": 40,
            "choice": self.pick("explore-imitate", "best-known", "logit", "random"),
        }
        return {
            "trips": trips,
            "catches": {"a": gear} | ({"b": plain} if "b" in self.stocks and self.chance(0.7) else {}),
            "cost": {area: self.dice.uniform(0, 0.5) for area in self.areas},
            "fixed_cost": self.pick(0, 5),
            "max_effort": self.pick(None, None, 100 * count),
            "stops_at": self.pick("first", "first", "last", "a"),
        }

    def own_quota(self, boats):
        """Draw the terms that split a quota among the vessels of these fleets, perhaps as ITQs."""
        uneven = self.shares(list(boats), 0)
        return {"fleets": list(boats), "by_vessel": self.pick("equal", uneven), "tradable": self.chance(0.6)}

    def on_vessels(self, boats):
        """Draw the timeline entries that apply to vessels."""
        limit = {"action": "limit-trips", "stock": "a", "tonnes": self.pick(0.2, 1)}
        limit |= {"when_taken": self.pick("return", "discard")}
        quota = {"at": self.pick(2001, 2001.6), "action": "quota", "stock": "a", "tonnes": self.pick(10, 80)}
        quota |= self.terms() | {"by_fleet": None, "delay_days": None} | self.fishing_year()
        entries = [
            limit | self.pick({"at": 2001.5, "until": 2003.25}, self.trigger()),
            {"at": 2002, "action": "limit-days", "days": self.pick(30, 120)} | self.fishing_year(),
            quota | self.own_quota(boats) | {"when_taken": self.pick("stop", "stop", "discard")},
            {"at": 2003.4, "action": "set", "key": "fleets.boats.trips.speed", "factor": 0.5},
        ]
        return [entry for entry in entries if self.chance(0.5)]

    def pick(self, *choices):
        """Return one of the choices at random. Repeat a choice to make it likelier."""
        return choices[self.dice.integers(len(choices))]

    def chance(self, of):
        """Return True with the given probability."""
        return self.dice.random() < of

    def shares(self, names, empty=0.3):
        """Draw a share for each name, summing to 1. `empty` is roughly the chance that a share is zero."""
        weights = self.dice.random(len(names)) * (self.dice.random(len(names)) > empty)
        weights[self.dice.integers(len(names))] += 0.1
        return dict(zip(names, weights / weights.sum(), strict=True))

    def warmth(self):
        """Draw an effect of the environmental series "heat", or None."""
        return self.pick(None, {"series": "heat", "slope": 0.15, "reference": 10, "lag": self.pick(0, 1)})

    def stock(self):
        """Draw the settings of an age-structured stock."""
        first, count, areas = self.pick(0, 1, 3), self.pick(2, 5), self.areas
        growth = {
            "model": "von-bertalanffy",
            "recruit_length": 1,
            "k": 0.4,
            "max_length": 8,
            "max_length_sd": 1,
        }
        growth |= {"seasons": [0, 1], "size_classes": [0.3, 0.7], "environment": self.warmth()}
        numbers = self.dice.uniform(0, 1000, count) * (1 if self.calm else self.pick(1, 1, 1, 0))
        recruitment = self.recruitment()
        if self.known:
            numbers[0] = 0 if first == 0 and recruitment["model"] != "constant" else RECRUITS
        mixing = {"rates": {areas[0]: {areas[-1]: 1.5}}, "steps_per_year": 2}
        spawning = self.pick(0, 0.37, "02-15", "11-30")
        return self.as_assessed(spawning) | {
            "ages": [first, first + count - 1],
            "plus_group": self.pick(True, False),
            "numbers": numbers,
            "natural_mortality": self.dice.uniform(0.1, 0.6, count)
            * (1 if self.steady else self.pick(1, 1, 0)),
            "weight": {"curve": "table", "sizes": [0, 8], "values": [0.1, 3]},
            "maturity": {"curve": "logistic", "midpoint": 3, "slope": 1},
            "spawning_time": spawning,
            "growth": self.pick(None, None, growth),
            "recruitment": recruitment,
            "recruit_areas": self.shares(areas),
            "distribution": self.pick([], [{"on": "07-01", "shares": self.shares(areas)}]),
            "mixing": self.pick(None, mixing) if areas[1:] else None,
        }

    def as_assessed(self, spawning):
        """Draw the settings that an imported stock may have: known recruits, or how its SSB is counted."""
        known = {2002: RECRUITS if self.calm else 900.0, 2003: RECRUITS}
        counted = {"spawning_weight": {2001: 1.5, "later": 1.0}, "m_before_spawning": 0.6}
        counted |= {"f_before_spawning": 0.2} if spawning else {}
        return self.pick({}, {}, counted, {"known_recruits": known})

    def recruitment(self):
        """Draw the settings of a recruitment model."""
        constant = {"model": "constant", "mean": RECRUITS}
        if self.known:
            return self.pick(constant, {"model": "hockey-stick", "plateau": RECRUITS, "breakpoint": 1e-9})
        model = self.pick(
            constant, {"model": "ricker", "a": 2, "b": 1e-3}, {"model": "beverton-holt", "a": 700, "b": 40}
        )
        if self.steady:
            return model | {"environment": self.warmth()}
        resampled = {"model": "resampled", "values": [100, 900, 400], "autocorrelation": 0.4}
        varied = self.pick(model | {"sigma": 0.5}, model | {"residuals": [-0.5, 0, 0.7]}, resampled)
        return varied | {"environment": self.warmth()}

    def fleet(self):
        """Draw the settings of a fleet without individual vessels."""
        ramp = {"curve": "ramp", "start": -1, "full": self.dice.uniform(1, 6)}
        gear = {
            "catchability": self.pick(1, {area: self.dice.uniform(0.5, 1.5) for area in self.areas}),
            "selectivity": self.pick(ramp, ramp, {"curve": "knife-edge", "start": 1}),
            "landed_fraction": self.pick(
                self.dice.random(), {"curve": "table", "sizes": [0, 2], "values": [0.3, 1], "steps": True}
            ),
            "discard_survival": self.dice.random(),
            "price": 10,
        }
        rule = {
            "rule": self.pick(*self.rules),
            "measure": self.pick("catch", "profit"),
            "loyalty": self.pick(0, 0.4),
        }
        target = {"rule": "catch-target", "stock": "a", "tonnes": self.dice.uniform(0, 150)}
        effort = self.pick(
            0, 0.3, 1.0, 2.0, target, target | {"per": "period"}, {"rule": "open-access", "initial": 0.2}
        )
        stocks = self.pick(["a"], list(self.stocks))
        if self.steady:
            effort, rule["measure"] = self.pick(0.3, 1.0, 4.0), self.pick("catch", "revenue")
            stocks = stocks if rule["rule"] == "fixed" else ["a"]
        return {
            "effort": effort,
            "max_effort": self.pick(3, 3, None),
            "seasons": self.pick([1], [2, 0, 1]),
            "decisions_per_year": self.pick(1, 2, 3),
            "recall": self.pick("last-period", "last-year"),
            "cost": {area: self.dice.uniform(1, 1000) for area in self.areas},
            "fixed_cost": self.pick(0, 0, 100),
            "stops_at": self.pick("first", "first", "last", stocks[-1]),
            "allocation": rule,
            "catches": dict.fromkeys(stocks, gear),
        }

    def terms(self):
        """Draw the terms of a quota: its split, what it counts, and what may be borrowed or carried over."""
        split = {"by_area": self.shares(self.areas)}, {"by_fleet": self.shares(list(self.fleets), 0)}
        quarters = {"by_quarter": [0.25] * 4, "roll_over": self.chance(0.5)}
        terms = self.pick({}, {}, *split, quarters, {"pooled_years": 2})
        terms |= self.pick({}, {}, {"borrow": 0.1}, {"delay_days": 20, "payback": self.pick(0, 1, 1.5)})
        return terms | {"counts": self.pick("catch", "landings", "dead"), "carry_over": self.pick(0, 0.2)}

    def fishing_year(self):
        """Draw the start of a fishing year, or no setting. Some start before spawning, and some after it."""
        return self.pick({}, {}, {"year_starts": self.pick("02-01", "05-10", "12-01")})

    def trigger(self):
        """Draw the condition and timing of a triggered action.

        The thresholds are such that many triggers fire, but not in every replicate at once.
        """
        area, tonnes = self.pick(*self.areas), self.dice.uniform(1, 150)
        condition = self.pick(
            {"measure": self.pick("catch", "landings", "discards"), "above": tonnes} | self.fishing_year(),
            {"measure": "catch", "areas": [area], "above": tonnes / 10, "days": 30, "every": "week"},
            {
                "measure": "discard_share",
                "fleets": ["fleet 0"],
                "above": self.dice.random(),
                "every": "month",
            },
            {"measure": "catch_rate", "below": 5 * tonnes, "days": 60, "every": "month"},
            {"measure": self.pick("biomass", "ssb"), "below": 10 * tonnes, "every": ["03-03", "09-09"]},
            {"measure": "index", "survey": "s", "below": 10 * tonnes},
        )
        warm = {"measure": "environment", "series": "heat", "above": 10.5, "every": "01-01"}
        return {
            "at": self.pick(2001, 2002.1),
            "when": self.pick(*[condition | {"stock": "a"}] * 7, warm),
            "delay_days": self.pick(None, 3.5),
            "for_days": self.pick(None, 45),
        }

    def triggered(self):
        """Draw up to two timeline entries that have triggers."""
        actions = [
            {"action": "close"},
            {"action": "close", "areas": self.areas[-1]},
            {"action": "cap-effort", "effort": 0.2},
            {"action": "ban-discards", "stock": "a"},
            {"action": "quota", "stock": "a", "tonnes": self.dice.uniform(0, 200), "borrow": 0.1},
            {"action": "set", "key": "fleets.fleet 0.catches.a.discard_survival", "value": 0.9},
            {"action": "release", "stock": "a", "numbers": 20, "age": self.stocks["a"]["ages"][1]},
        ]
        return [self.pick(*actions) | self.trigger() for _ in range(self.pick(0, 0, 1, 2))]

    def manager(self):
        """Draw the settings of a manager of stock "a"."""
        on, starts = self.pick(("01-01", None), ("10-01", "01-01"), ("02-15", None), ("02-15", "07-01"))
        manager = {"stock": "a", "survey": "s", "on": on, "starts": starts, "lag": self.pick(0, 0, 1)}
        rules = [{"rule": "constant-f", "f": self.pick(0.1, 0.3, 0.6)}]
        if not self.known:
            rules += [{"rule": "hockey-stick", "trigger": 500, "f": 0.4}, "index-trend"]
            manager |= {"implementation_sigma": self.pick(0, 0.2), "every": self.pick(1, 1, 2)}
            manager |= self.pick({}, {}, {"on": [on, "08-20"]})
        manager |= {"rule": self.pick(*rules)}
        manager |= self.pick({}, {}, {}, {"max_change": 0.3, "max_change_above": self.pick(None, 300)})
        if year := self.fishing_year():
            manager |= year | {"starts": starts and year["year_starts"]}
        if self.chance(0.45):
            return manager | self.terms()
        if not self.known and self.chance(0.15):
            return manager | {"sets": "advice", "implementation_sigma": 0}
        fleets, sets = self.pick(list(self.fleets), ["fleet 0"]), self.pick("catch-target", "effort")
        return manager | {"sets": sets, "fleets": fleets, "by_fleet": self.shares(fleets, 0)}

    def timeline(self):
        """Draw a timeline of quotas, closures and other actions, some of them triggered."""
        quota = {"at": 2001, "action": "quota", "stock": self.pick(*self.fleets["fleet 0"]["catches"])}
        quota |= {self.pick("tonnes", "tonnes", "numbers"): self.dice.uniform(0, 600)} | self.fishing_year()
        quota |= {"when_taken": self.pick("stop", "stop", "discard")}
        cap = {"at": 2003.3, "until": 2004.4, "action": "cap-effort"} | self.fishing_year()
        uptake = {"measure": "quota_taken", "stock": quota["stock"], "above": 0.7}
        announced = {"announced": YEARS[0]} if self.known else {}
        closure, oldest = (
            {"action": "close", "effort": self.pick("moved", "lost")},
            self.stocks["a"]["ages"][1],
        )
        entries = [
            quota | (self.terms() if quota["stock"] == "a" else {}),
            closure | {"at": "03-10", "until": "08-05", "areas": self.areas[0]},
            closure | {"at": 2002.2, "until": 2002.6, "effort": self.pick("moved", "lost")},
            {
                "at": 2002.45,
                "action": "die-off",
                "stock": "a",
                "fraction": self.pick(0.3, 0.9 if self.known else 1),
            }
            | announced,
            {"at": 2003.1, "action": "release", "stock": "a", "numbers": 200, "age": oldest},
            {"at": 2002.7, "action": "ban-discards", "stock": "a"},
            cap | {"effort": {2002: 0.4, 2003: 0.5, 2004: 0.6}},
            {"at": 2003.55, "action": "set", "key": "fleets.fleet 0.catches.a.catchability", "factor": 0.8},
            {
                "at": 2003.2,
                "until": 2003.9,
                "action": "set",
                "key": "stocks.a.natural_mortality",
                "factor": 1.2,
            }
            | announced,
        ]
        chosen = [entry for entry in entries if self.chance(0.35)]
        if entries[0] in chosen and self.chance(0.3):
            chosen.append({"at": 2001, "action": "cap-effort", "effort": 0.3, "when": uptake})
        return chosen + self.triggered()
