"""An assessment's values on the ages of its estimates, with a note of everything that is assumed."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from attrs import define, field

from limanda.scenarios.assessment.inventory import ROLES, take_inventory
from limanda.scenarios.assessment.lowestoft import ByYearAndAge, read_by_year_and_age
from limanda.sim.batch import Array, ratio
from limanda.sim.errors import InputError

_NEEDED = {
    "numbers": "estimates of stock numbers at age",
    "f": "estimates of F at age",
    "natural-mortality": "natural mortality",
    "maturity": "maturity",
}
_SHARES = ("maturity", "landed-fraction", "f-before-spawning", "m-before-spawning")


@define(eq=False)
class Assessment:
    tables: dict[str, ByYearAndAge]
    found: list[str]
    assumed: list[str] = field(factory=list, init=False)
    ages: range = field(init=False)
    years: range = field(init=False)
    """Those with both numbers and some F."""

    @classmethod
    def read(cls, path: Path, named: Mapping[str, str | Path], decimal: str | None) -> "Assessment":
        files, unused = take_inventory(path, named)
        missing = {role: what for role, what in _NEEDED.items() if role not in files}
        if not files.keys() & {"stock-weight", "catch-weight"}:
            missing["stock-weight"] = "weights at age"
        if missing:
            raise InputError(
                f"{path} has no {' and no '.join(missing.values())}. "
                + (
                    "Lowestoft inputs do not hold the estimates; they are the output of an assessment model. "
                    * bool(missing.keys() & {"numbers", "f"})
                )
                + f"Supply {'them' if len(missing) > 1 else 'it'} as Lowestoft files or "
                "as tables by year and age, with " + " ".join(f"--file {role}=FILE" for role in missing)
            )
        tables = {role: read_by_year_and_age(files[role], decimal) for role in ROLES if role in files}
        for role, table in tables.items():
            wrong = r"\((g|gr)\)|\bgrams\b" if role.endswith("weight") else r"\bmillions\b"
            if re.search(wrong, table.title, re.IGNORECASE) and (
                role == "numbers" or role.endswith("weight")
            ):
                raise InputError(
                    f"{table.path} says {table.title!r}; convert weights to kg, and numbers to thousands"
                )
        found = [
            f"{role}: {each.path.name}{f'; {each.remark}' if each.remark else ''}"
            for role, each in tables.items()
        ]
        return cls(tables, found + [f"not used: {', '.join(each.name for each in unused)}"] * bool(unused))

    def __attrs_post_init__(self) -> None:
        numbers, f = self.tables["numbers"], self.tables["f"]
        if not (numbers.years and numbers.ages and f.years and f.ages):
            raise InputError(f"{numbers.path} and {f.path} must each have a value for every year and age")
        if numbers.ages != f.ages or len(f.ages) < 2:
            raise InputError(
                f"{numbers.path} has ages {numbers.ages[0]} to {numbers.ages[-1]}, "
                f"and {f.path} {f.ages[0]} to "
                f"{f.ages[-1]}; expected the same two or more"
            )
        fished = [
            year
            for year, row in zip(f.years, f.values, strict=True)
            if year in numbers.years and (row > 0).any()
        ]
        if not fished:
            raise InputError(f"{numbers.path} and {f.path} share no year with an F above 0")
        self.ages, self.years = f.ages, range(max(f.years[0], numbers.years[0]), fished[-1] + 1)
        if numbers.years[-1] > fished[-1]:
            self.assume(f"There is no F after {fished[-1]}, so the numbers after that year are not used.")

    def assume(self, assumption: str) -> None:
        if assumption not in self.assumed:
            self.assumed.append(assumption)

    def values(self, role: str, years: range) -> Array:
        """Over (year, age). Older ages than the estimates have are folded into the last."""
        table = self.tables[role]
        high = 1 if role in _SHARES else np.inf
        if table.ages is None or table.ages[-1] <= self.ages[-1]:
            return table.take(years, self.ages, high)
        values, older = table.take(years, self.ages, high).copy(), range(self.ages[-1], table.ages[-1] + 1)
        catch = self.tables.get("catch-numbers")
        if role.endswith("numbers"):
            values[:, -1] = table.take(years, older).sum(1)
        elif catch is None or catch.ages is None or catch.ages[-1] < older[-1]:
            self.assume(
                f"Without catch numbers to weight them by, inputs for ages above {older[0]} are not used."
            )
        else:
            self.assume(f"Inputs for ages {older[0]} and up are averaged, weighted by the numbers caught.")
            caught = catch.take(years, older)
            values[:, -1] = ratio(
                (table.take(years, older, high) * caught).sum(1), caught.sum(1), values[:, -1]
            )
        return values

    def either(self, role: str, other: str, years: range) -> Array:
        if role not in self.tables:
            self.assume(f"There is no file of {role}, so {other} stands in for it.")
        return self.values(role if role in self.tables else other, years)

    def landed_fraction(self, years: range) -> Array | None:
        if "landed-fraction" in self.tables:
            return self.values("landed-fraction", years)
        parts = {
            part: self.values(f"{part}-numbers", years)
            for part in ("catch", "landings", "discards")
            if f"{part}-numbers" in self.tables
        }
        if len(parts) > 1:
            self.assume(
                f"The landed fraction comes from the numbers of {' and '.join(parts)}; with no catch it is 1."
            )
            landed = parts["landings"] if "landings" in parts else parts["catch"] - parts["discards"]
            share = ratio(landed, landed + parts["discards"] if "discards" in parts else parts["catch"], 1.0)
            if share.max() > 1.001 or share.min() < -0.001:
                raise InputError("more fish are landed or discarded than the catch numbers hold")
            return np.asarray(np.clip(share, 0, 1))
        self.assume("There is no landed fraction, so the whole catch counts as landings.")
        return None

    def before_spawning(self, role: str, years: range) -> Array:
        if role in self.tables:
            return self.values(role, years)
        self.assume(f"There is no file of {role}, so it is taken as 0.")
        return np.zeros((len(years), len(self.ages)))

    def ssb(self, years: range) -> Array:
        mortality = self.values("f", years) * self.before_spawning("f-before-spawning", years)
        mortality += self.values("natural-mortality", years) * self.before_spawning(
            "m-before-spawning", years
        )
        mature = self.values("numbers", years) * np.exp(-mortality) * self.values("maturity", years)
        return np.asarray((mature * self.either("stock-weight", "catch-weight", years)).sum(1))
