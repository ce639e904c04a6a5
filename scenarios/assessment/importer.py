"""Writes the scenario that carries an assessment forward."""

import json
import re
import textwrap
import tomllib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from limanda.entities.parameters.errors import SettingError, under
from limanda.entities.parameters.keys import to_table
from limanda.entities.parameters.numbers import Within
from limanda.scenarios.assessment.assessment import Assessment
from limanda.scenarios.assessment.recruitment_fit import fit_recruitment
from limanda.scenarios.files.text import write_new
from limanda.scenarios.scenario import Scenario
from limanda.sim.batch import Array

YEARS_AHEAD = 20
_COMMENTS = {
    "numbers": "Thousands on the first 1 January: the survivors, and the expected recruits.",
    "weight": "kg.",
    "spawning_time": "Part of the year.",
    "recruitment": "Set sigma to 0 for a run without random deviations.",
    "effort": "In one area, effort is Fbar. This is the mean of the years averaged.",
    "selectivity": "F at age, for an Fbar of 1.",
}


def import_assessment(
    path: str | Path,
    out: str | Path,
    *,
    average_years: int | None = None,
    fbar_ages: tuple[int, int] | None = None,
    recruitment: str = "geometric-mean",
    plus_group: bool = True,
    files: Mapping[str, str | Path] | None = None,
    stock: str | None = None,
    decimal: str | None = None,
) -> str:
    """Write a commented scenario file from a Lowestoft index file or folder.

    Gives what was found and assumed.

    `average_years` is 3 unless given.
    `recruitment` may also be "beverton-holt" or "ricker". `files` names, by kind, any that cannot be told.
    """
    source = Assessment.read(Path(path).expanduser(), files or {}, decimal)
    ages, last = source.ages, source.years[-1]
    with under("average_years"):
        recent = source.years[
            -3 if average_years is None else -Within(1, len(source.years), whole=True)(average_years) :
        ]
    source.assume("Numbers are thousands, and weights kg.")
    span = f"the means of {recent[0]} to {last}" if len(recent) > 1 else f"those of {last}"
    source.assume(f"Biology and selectivity are {span}.")
    _note_weightless(source, recent)
    source.assume(f"Age {ages[-1]} is {'' if plus_group else 'not '}a plus group.")
    f = source.values("f", recent).mean(0)
    fbar_ages = _fbar_ages(source, f, fbar_ages)
    fbar = f[fbar_ages[0] - ages[0] : fbar_ages[1] + 1 - ages[0]].mean()
    if fbar <= 0:
        raise SettingError(f"F is 0 at ages {fbar_ages[0]} to {fbar_ages[1]}", "fbar_ages")
    source.assume(f"The run goes from {last + 1} for {YEARS_AHEAD} years, at the recent Fbar of {fbar:.4g}.")

    name = stock or re.sub(r"[^\w-]+", "-", Path(out).stem)
    fish = {"ages": [ages[0], ages[-1]], "plus_group": plus_group, "fbar_ages": fbar_ages}
    fish |= _biology(source, recent) | _first_year(source, recruitment, plus_group)
    tables: dict[str, Mapping[str, object]] = {
        f"stocks.{_key(name)}": fish,
        "fleets.fleet": {"effort": fbar},
        f"fleets.fleet.catches.{_key(name)}": {"selectivity": f / fbar} | _gear(source, recent),
    }
    report = "\n".join(["Found:", *_bullets(source.found), "Assumed:", *_bullets(source.assumed)])
    lines = [*(f"# {line}" for line in report.splitlines()), f"years = [{last + 1}, {last + YEARS_AHEAD}]"]
    for title, table in tables.items():
        lines += ["", f"[{title}]"]
        lines += [
            f"{key} = {_toml(value)}{f'  # {_COMMENTS[key]}' if key in _COMMENTS else ''}"
            for key, value in table.items()
        ]
    text = "\n".join(lines) + "\n"
    with under(f"{path} gives a scenario that cannot run, at"):
        Scenario.read(tomllib.loads(text))
    write_new(Path(out), text)
    return report


def _fbar_ages(source: Assessment, f: Array, given: tuple[int, int] | None) -> tuple[int, int]:
    ages = source.ages
    if unfished := [
        str(age)
        for age, rate in zip(ages[1:-1], f[1:-1], strict=True)
        if rate == 0 and f[: age - ages[0]].any()
    ]:
        source.assume(
            f"F is 0 at age {', '.join(unfished)}, though younger fish are caught. That is kept; check it."
        )
    if given is not None:
        if not ages[0] <= given[0] <= given[1] <= ages[-1]:
            raise SettingError(
                f"expected a range within {ages[0]} to {ages[-1]}, got {list(given)}", "fbar_ages"
            )
        return given
    first = last = int(np.argmax(f >= f.max() / 2))
    while last + 2 < len(f) and f[last + 1] >= f.max() / 2:
        last += 1
    source.assume(f"Fbar is over ages {ages[first]} to {ages[last]}, where F is at least half its highest.")
    return ages[first], ages[last]


def _note_weightless(source: Assessment, recent: range) -> None:
    weights = source.either("stock-weight", "catch-weight", recent)
    if weightless := [str(age) for age, each in zip(source.ages, weights.T, strict=True) if not each.all()]:
        source.assume(
            f"The weight at age {', '.join(weightless)} is 0 in a year that is used. That is kept; check it."
        )


def _biology(source: Assessment, recent: range) -> dict[str, object]:
    before = np.stack([source.before_spawning(f"{part}-before-spawning", recent) for part in "fm"])
    time = min(before.mean(), 0.999)
    if np.abs(before - time).max() > 1e-9:
        source.assume(
            f"Spawning is on one date, {time:.4g} into the year: the mean part of F and M before it."
        )
    return {
        "natural_mortality": source.values("natural-mortality", recent).mean(0),
        "weight": source.either("stock-weight", "catch-weight", recent).mean(0),
        "maturity": source.values("maturity", recent).mean(0),
        "spawning_time": time,
    }


def _first_year(source: Assessment, recruitment: str, plus_group: bool) -> dict[str, object]:
    final, lag, model = source.years[-1:], source.ages[0], fit_recruitment(source, recruitment)
    mortality = source.values("f", final) + source.values("natural-mortality", final)
    survivors = (source.values("numbers", final) * np.exp(-mortality))[0]
    numbers = np.append(0.0, survivors[:-1])
    numbers[-1] += survivors[-1] * plus_group
    earlier: dict[str, object] = {}
    if model.driver is None:
        numbers[0] = model.expected(0.0, 0)
    elif lag:
        spawned = source.ssb(source.years[-lag:])
        numbers[0] = model.expected(spawned[0], 0)
        earlier = {"earlier_ssb": dict(zip(map(str, source.years[-lag:]), spawned, strict=True))}
    return {"numbers": numbers, "recruitment": to_table(model)} | earlier


def _gear(source: Assessment, recent: range) -> dict[str, object]:
    landed, caught = source.landed_fraction(recent), source.either("catch-weight", "stock-weight", recent)
    if landed is None:
        return {"landings_weight": caught.mean(0)}
    stand_in = "catch-weight" if "catch-weight" in source.tables else "stock-weight"
    gear = {"landed_fraction": landed.mean(0)}
    for role, share in (("landings-weight", landed), ("discards-weight", 1 - landed)):
        # A year in which none of an age were landed, or discarded, says nothing of their weight.
        weights = source.either(role, stand_in, recent)
        gear[role.replace("-", "_")] = np.average(weights, axis=0, weights=share + 1e-12)
    source.assume("Discards all die. Landed and discarded weights are averaged by their shares of the catch.")
    return gear


def _bullets(items: list[str]) -> list[str]:
    printable = ("".join(each if each.isprintable() else "?" for each in item) for item in items)
    return [textwrap.fill(item, 106, initial_indent="- ", subsequent_indent="  ") for item in printable]


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value) if isinstance(value, str | bool) else f"{value:.9g}"
