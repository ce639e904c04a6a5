"""Small random fisheries of a chosen kind, in which every part has something to do.

Those of `random_fisheries.py` may have no fish or no effort, and then most keys rightly do nothing. Here the
fish are plenty, the fleets fish hard, and the limits are tight. A `Kind` fixes the part that is under test,
and the seed draws the numbers and the rest.
"""

from typing import NamedTuple

from random_fisheries import Draw

FIRST_YEAR = 2001
WARMTH = {"series": "heat", "slope": 0.15, "reference": 10}


class Kind(NamedTuple):
    """A kind of fishery. Each field but the first names a choice in the like-named method of `KindDraw`."""

    part: str
    """The dotted key of the part whose keys are to be tried, or "" for the keys of the top level alone."""
    stock: str = "ages"
    places: str = "several"
    recruitment: str = "constant"
    curve: str = "ramp"
    effort: str = "fixed"
    allocation: str = "fixed"
    choice: str | None = None
    survey: str | None = None
    rule: str | None = None
    sets: str = "quota"
    assessment: str | None = None
    action: str | None = None
    measure: str | None = None
    uncertain: str | None = None

    def __str__(self):
        chosen = [value for name, value in self._asdict().items() if value != self._field_defaults.get(name)]
        return "-".join(filter(None, chosen)) or "top"


class KindDraw(Draw):
    """The random choices that make one fishery of a kind.

    A `full` one gives the optional keys on which others depend, such as `sigma` for `autocorrelation`.
    Any other has little but the required keys.
    """

    def __init__(self, kind, seed, *, full):
        super().__init__(seed, vessels=False)
        self.kind, self.full = kind, full
        self.areas = ["all"] if kind.places == "one" else ["north", "middle", "south"]
        needs_years = kind.rule in ("rb", "rfb", "chr", "index-smooth")
        self.last_year = FIRST_YEAR + (6 if needs_years else 4 if kind.assessment else 2)
        if kind.choice:
            self.last_year = FIRST_YEAR + (kind.action == "quota")  # Vessels are slow.

    def extra(self, **keys):
        """Return the keys in a full fishery, and none in any other."""
        return keys if self.full else {}

    def about(self, number):
        """Draw a number within a fifth of the one given."""
        return number * self.dice.uniform(0.8, 1.2)

    def uneven(self):
        """Draw a share for each area, none of which is zero."""
        weights = self.dice.permutation(len(self.areas)) + self.dice.uniform(1, 2, len(self.areas))
        return dict(zip(self.areas, (weights / weights.sum()).tolist(), strict=True))

    def scenario(self):
        """Draw the settings of the whole scenario, as a dictionary for `Scenario.read`."""
        kind = self.kind
        years = range(FIRST_YEAR - 6, self.last_year + 2)
        table = self.places() | {
            "years": (FIRST_YEAR, self.last_year),
            "environment": {
                name: {year: self.dice.uniform(8, 12) for year in years} for name in ("heat", "wind")
            },
            "stocks": {"a": self.lively_stock()},
            "fleets": {"main": self.main_fleet()},
            "timeline": [self.action()] if kind.action else [],
            "uncertain": [self.uncertain()] if kind.uncertain else [],
        }
        if kind.part != "stocks.a":
            table["stocks"]["b"] = {"biomass": 900, "r": 0.5, "carrying_capacity": 1000} | self.placed()
            table["fleets"]["other"] = {"effort": 0.1, "catches": {"a": {}, "b": {}}}
            if kind.choice or (kind.sets != "quota" and kind.part != "managers.m"):
                table["fleets"]["other"]["catches"] = {"b": {}}
        if kind.choice and kind.action not in (None, "quota"):
            table["fleets"]["other"] = self.main_fleet()  # Any effect must then be on vessels.
        if kind.rule or kind.survey or kind.measure in ("index", "mean_length"):
            table["surveys"] = {"s": self.survey(), "t": {"stock": "a", "on": "09-01", "sample_size": 30}}
            if not self.is_by_age:
                del table["surveys"]["t"]["sample_size"]
        if kind.rule:
            table["managers"] = {"m": self.lively_manager()}
        if self.full and kind.part == "fleets.main":
            quota = {"at": self.last_year, "action": "quota", "fleets": ["main"]}
            for stock, tonnes in ({"a": 110, "b": 60} if kind.choice else {"a": 55, "b": 15}).items():
                table["timeline"].append(quota | {"stock": stock, "tonnes": tonnes})
        return table

    @property
    def is_by_age(self):
        return self.kind.stock in ("ages", "growth")

    @property
    def has_bycatch(self):
        return self.full and self.kind.part != "stocks.a"

    def places(self):
        """Draw the areas or the grid, with ports if there are vessels."""
        kind = self.kind
        if kind.places == "grid":
            places = self.grid()
            places["grid"]["land"] = None
            places["zones"] |= {
                "reef": {"outline": "POLYGON((10 55, 10.5 55, 10.5 55.5, 10 55.5, 10 55))"},
                "box": {"west": 10.25, "east": 10.75, "south": 55.25, "north": 55.5},
            }
            return places if kind.choice else places | {"ports": {}}
        places = {"areas": self.areas}
        if kind.choice and self.full:
            places["ports"] = {
                name: {"distances": {area: self.about(80) for area in self.areas}}
                for name in ("east", "west")
            }
        if kind.part == "zones.reserve":
            places["zones"] = {"reserve": {"areas": ["north"]}}
        return places

    def placed(self):
        """Draw the key that places a stock's fish, if it needs one."""
        return {"recruit_areas": self.uneven()} if self.kind.places != "one" else {}

    def lively_stock(self):
        """Draw the stock "a"."""
        kind = self.kind
        stock = self.placed()
        if self.full and kind.part == "stocks.a" and kind.places == "several":
            stock["distribution"] = [{"on": "07-01", "shares": {"north": 0.2}, "rest": "south"}]
            stock["mixing"] = {"rates": {"south": {"middle": self.about(1)}}}
        if self.full and kind.part == "stocks.a" and kind.places == "grid":
            positions = {"lon": [10.1, 10.9], "lat": [55.1, 55.6], "density": [1, 3], "radius": 60}
            stock = {"positions": positions, "diffusion": self.about(500)}
        if kind.stock == "logistic":
            return stock | {"biomass": self.about(1500), "r": self.about(0.6), "carrying_capacity": 2500}
        if kind.stock == "monthly":
            coefficients = self.extra(growth=0.06, spawning_stress=0.02, exploitable_decline=0.5)
            return stock | {"biomass": self.about(1500), "predation_rate": 0.03} | coefficients

        growth = {"model": "von-bertalanffy", "recruit_length": 2, "k": self.about(0.3), "max_length": 8}
        growth |= self.extra(size_classes=[0.3, 0.7], max_length_sd=1, environment=WARMTH)
        if self.full and self.seed % 2:
            growth |= {"max_length": None, "max_length_sd": None, "max_lengths": [7, 9]}
        youngest = 2 if self.full else 1
        return stock | {
            "ages": [youngest, youngest + 4],
            "numbers": self.about(300),
            "natural_mortality": self.about(0.25),
            "weight": {"curve": "power", "a": 0.2, "b": 1.3},
            "maturity": {"curve": "logistic", "midpoint": 3, "slope": 1},
            "recruitment": self.lively_recruitment(),
            "growth": growth if kind.stock == "growth" else None,
            **self.extra(spawning_time="04-01", fecundity=3),
        }

    def lively_recruitment(self):
        """Draw the recruitment of the stock "a"."""
        name = self.kind.recruitment
        keys = {
            "constant": {"mean": self.about(500)},
            "series": {"values": self.about(500)},
            "resampled": {"values": self.dice.uniform(100, 900, 40).tolist()},
            "linear": {"slope": self.about(0.6)},
            "beverton-holt": {"steepness": 0.7, "r0": 600} if self.full else {"a": 700, "b": 200},
            "ricker": {"a": self.about(2), "b": 1e-3},
            "hockey-stick": {"plateau": 800, "breakpoint": self.about(2000)},
        }[name]
        noise = {} if name == "resampled" else {"sigma": 0.3}
        return {"model": name} | keys | self.extra(environment=WARMTH, **noise)

    def main_fleet(self):
        """Draw the fleet "main", which has vessels if the kind names their `choice`."""
        kind = self.kind
        curve = {
            "ramp": {"start": 0, "full": self.about(5)},
            "logistic": {"midpoint": 3} | ({"full": 5} if self.full else {"slope": 1}),
            "knife-edge": {"start": 3.5},
            "dome": {"peak": 3.5, "left": 1, "right": 2},
            "power": {"a": 0.2, "b": 0.8},
            "table": {"sizes": [0.5, 8.5], "values": [0.1, 1]},
        }[kind.curve]
        gear = {"selectivity": {"curve": kind.curve} | curve} if self.is_by_age else {}
        gear |= self.extra(landed_fraction=self.about(0.6), discard_survival=0.4, price=10)
        fleet = {"catches": {"a": gear} | ({"b": {"price": 30}} if self.has_bycatch else {})}
        if kind.choice:
            for vessel_gear in fleet["catches"].values():
                vessel_gear["catchability"] = 2e-4 if kind.places == "grid" else 5e-4
            choice = {"rule": kind.choice} | ({} if kind.choice == "random" else {"explore": 0.4})
            trips = {"vessels": 4, "choice": choice, "max_days": 12, "rest_days": 15}
            trips |= {"port": "east"} if self.full or kind.places == "grid" else {}
            return fleet | {"trips": trips} | self.extra(cost=self.about(0.1))

        effort = {
            "fixed": self.about(0.8),
            "catch-target": {"rule": "catch-target", "stock": "a", "tonnes": self.about(60)},
            "environment": {"rule": "environment", "scale": self.about(0.8), "factors": [WARMTH]},
            "open-access": {"rule": "open-access", "initial": self.about(0.8)},
        }[kind.effort]
        if kind.effort == "open-access":
            gear["price"], fleet["cost"] = 10, 500
        fleet |= self.extra(decisions_per_year=2, cost={area: self.about(300) for area in self.areas})
        allocation = {"rule": kind.allocation}
        if self.full and kind.allocation == "fixed" and kind.part == "fleets.main" and self.areas[1:]:
            first, later = self.uneven(), self.uneven()
            allocation["shares"] = {area: {FIRST_YEAR: first[area], "later": later[area]} for area in first}
        return fleet | {"effort": effort, "allocation": allocation}

    def survey(self):
        """Draw the survey "s", which is at sea unless the kind says "fleet"."""
        survey = {"stock": "a", "on": self.pick("01-01", "06-10")} | self.extra(sigma=0.1)
        kind = self.kind
        if kind.rule in ("rfb", "chr") or kind.assessment == "catch-at-age" or kind.measure == "mean_length":
            survey["sample_size"] = 200
        return survey | ({"fleet": "main"} if kind.survey == "fleet" else {})

    def lively_manager(self):
        """Draw the manager "m"."""
        kind = self.kind
        lengths = {"lref": 2, "lc": 1.5} if self.full else {"linf": 4}
        # The limits on change hold only above the trigger, and each only on its own side.
        trend = ({}, {"trigger": 10, "multiplier": 3}, {"trigger": 10, "multiplier": 0.1}, {})[self.seed % 4]
        rule = {
            "constant-f": {"f": self.about(0.15)},
            "constant-catch": {"tonnes": self.ample_then_tight()},
            "hockey-stick": {"trigger": 3000} | ({"tonnes": 200} if self.full else {"f": 0.3}),
            "ices": {"f": 0.2, "trigger": 3000},
            "rb": trend,
            "rfb": lengths | (trend or {"k": 0.3}),
            "chr": {"harvest_rate": 0.1} if self.seed % 4 == 3 else lengths | trend,
        }.get(kind.rule, {})
        manager = {"stock": "a", "rule": {"rule": kind.rule} | rule, "sets": kind.sets}
        if self.full or kind.rule != "constant-catch" or kind.assessment:
            manager["survey"] = "s"
        if kind.sets == "catch-target" and kind.part == "managers.m":
            manager["by_fleet"] = {"main": 0.7, "other": 0.3}
        if kind.assessment:
            prior = self.extra(r=0.5) if kind.assessment == "production" else {}
            manager["assessment"] = {"model": kind.assessment, "min_years": 2} | prior
        if kind.part == "managers.m":
            manager |= self.extra(max_change=0.05)
            manager |= self.extra(implementation_sigma=0.2) if kind.sets != "advice" else {}
            manager |= self.lively_terms() if kind.sets == "quota" else {}
        return manager

    def ample_then_tight(self):
        """Draw a quota by year that the fleets take early. In a bare fishery, its first year is ample."""
        tight = self.about(40 if self.kind.choice else 100)
        ample = tight if self.full else 10 * tight
        return {FIRST_YEAR - 1: ample, FIRST_YEAR: ample, "later": tight}

    def lively_terms(self):
        """Draw a quota's optional terms, with a first share that is ample and others that are not."""
        if self.kind.choice:
            return self.extra(by_vessel=[0.7, 0.1, 0.1, 0.1])
        return self.extra(by_quarter=[0.9, 0.04, 0.03, 0.03], delay_days=10)

    def action(self):
        """Draw the first entry of the timeline."""
        kind = self.kind
        section, _, zone = kind.part.partition(".")
        amount = "numbers" if self.seed % 4 == 3 and not kind.choice else "tonnes"
        keys = {
            "set": {"key": "stocks.a.natural_mortality"} | ({"factor": 2} if self.full else {"value": 0.6}),
            "close": {"areas": zone} if section == "zones" else self.extra(areas=self.areas[:1]),
            "cap-effort": {"effort": {2000: 0.1, 2001: 0.2, "later": 0.4} if self.full else 0.3},
            "limit-trips": {"stock": "a", "tonnes": 0.3},
            "limit-days": {"days": 60},
            "ban-discards": {"stock": "a"},
            "quota": {"stock": "a", amount: self.ample_then_tight()} | self.lively_terms(),
            "die-off": {"stock": "a", "fraction": self.about(0.3)},
            "release": {"stock": "a", "numbers" if self.is_by_age else "biomass": self.about(100)},
        }[kind.action]
        if kind.action == "cap-effort" and kind.choice:
            keys["effort"] = self.about(200)
        entry = {"action": kind.action, "at": FIRST_YEAR + (0 if kind.action == "quota" else 0.25)} | keys
        if kind.measure:
            return entry | {"when": self.condition()} | self.extra(for_days=40)
        if kind.action not in ("die-off", "release", "quota"):
            entry |= self.extra(until=FIRST_YEAR + 0.75)
        return entry | (self.extra(yearly=True) if kind.action != "quota" else {})

    def condition(self):
        """Draw a condition that comes to hold during the run."""
        measure = self.kind.measure
        keys = {
            "catch": {"above": self.about(50), "stock": "a"},
            "catch_rate": {"below": self.about(1e4), "stock": "a", "every": "month"} | self.extra(days=30),
            "biomass": {"above": self.about(800), "stock": "a", "every": "month"},
            "index": {"above": self.about(100), "survey": "s"},
            "environment": {"above": 10, "series": "heat", "every": "month"},
        }[measure]
        return {"measure": measure} | keys

    def uncertain(self):
        """Draw the one uncertain parameter."""
        key = "stocks.a.natural_mortality"
        keys = {
            "lognormal": {"key": key, "sigma": 0.3, "median": 0.3},
            "normal": {"key": key, "mean": 0.4, "sd": 0.05},
            "uniform": {"key": key, "low": 0.2, "high": 0.5},
            "choice": {"key": key, "values": [0.2, 0.3]},
            "rows": {"values": {key: [0.2, 0.3]}},
        }[self.kind.uncertain]
        return {"distribution": self.kind.uncertain} | keys
