"""A made-up assessed stock with two fleets, and functions that write it in each format that can be imported.

The arrays are by year and age. tests/data/r/make.R writes the files in R's formats.
"""

import shutil
from itertools import product
from pathlib import Path

import numpy as np

from limanda.scenarios import import_assessment, load

YEARS, AGES = range(2011, 2017), range(1, 5)
_T = np.arange(6)[:, None]
_ONES = np.ones((6, 4))
M, MATURE = _ONES * [0.4, 0.3, 0.2, 0.2], _ONES * [0, 0.4, 0.9, 1]
WEIGHT = (1 + 0.02 * _T) * [0.1, 0.4, 0.9, 1.5]
TRAWL, NET = (0.2 + 0.05 * _T) * [0.2, 0.7, 1, 1], _ONES * [0, 0.01, 0.05, 0.1]
KEPT, F = _ONES * [0.2, 0.7, 1, 1], TRAWL + NET


def numbers(f=F, m=M, first=(9000, 5000, 2500, 1800), recruits=(12000, 7000, 10000, 8000, 11000)):
    """Return the numbers by year and age that follow from these mortalities and recruits."""
    rows = [np.array(first, float)]
    for young, z in zip(recruits, f + m, strict=False):
        left = rows[-1] * np.exp(-z)
        rows.append(np.array([young, *left[:-2], left[-2:].sum()]))
    return np.array(rows)


N = numbers()
LIVED = N * (1 - np.exp(-F - M)) / (F + M)
LANDED, DISCARDED = LIVED * (TRAWL * KEPT + NET), LIVED * TRAWL * (1 - KEPT)
SSB = (N * np.exp(-0.25 * (F + M)) * MATURE * WEIGHT).sum(1)
LANDINGS = (LANDED * 1.2 * WEIGHT).sum(1)
CATCH = LANDINGS + (DISCARDED * 0.8 * WEIGHT).sum(1)
TAF = {
    "output/natage": N,
    "output/fatage": F,
    "data/natmort": M,
    "data/maturity": MATURE,
    "data/wstock": WEIGHT,
    "data/wlandings": 1.2 * WEIGHT,
    "data/wdiscards": 0.8 * WEIGHT,
    "data/latage": LANDED,
    "data/datage": DISCARDED,
    "data/propf": 0.25 * _ONES,
    "data/propm": 0.25 * _ONES,
    "output/summary": {"SSB": SSB, "Catch": CATCH, "Fbar": F[:, 1:3].mean(1)},
}
SLOTS = {
    "stock.n": N,
    "harvest": F,
    "m": M,
    "mat": MATURE,
    "stock.wt": WEIGHT,
    "catch.n": LANDED + DISCARDED,
    "catch.wt": WEIGHT * (1.2 * LANDED + 0.8 * DISCARDED) / (LANDED + DISCARDED),
    "harvest.spwn": 0.25 * _ONES,
    "m.spwn": 0.25 * _ONES,
}


def imported(source, **options):
    """Import an assessment, and return its scenario and the importer's report as one line."""
    Path("dab.toml").unlink(missing_ok=True)
    report = import_assessment(source, "dab.toml", **options)
    return load("dab.toml"), " ".join(report.split())


def history(scenario, column):
    """Run a scenario to the last assessed year, and return one column of its annual table."""
    return scenario.with_settings({"years": [scenario.years[0], YEARS[-1]]}).run().annual[column].to_numpy()


def write(path, rows, separator=","):
    """Write rows as delimited text, and return the path."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text("".join(separator.join(map(str, row)) + "\n" for row in rows))
    return Path(path)


def wide(values):
    """Return the rows of a table with a row for each year, from an array by year and age or named columns."""
    if isinstance(values, dict):
        headers, values = list(values), np.column_stack(list(values.values()))
    else:
        headers = [*range(1, values.shape[1]), f"{values.shape[1]}+"]
    return [["Year", *headers], *([2011 + at, *row] for at, row in enumerate(values.tolist()))]


def long(values, *labels):
    """Return the rows of a table with a row for each year and age. Each row starts with the `labels`."""
    return [[*labels, year, age, values[year - 2011, age - 1]] for year, age in product(YEARS, AGES)]


def taf(folder="taf", changes=None):
    """Write the stock as a folder of ICES TAF tables, and return the folder.

    `changes` maps a table's name to other values, or to None to leave the table out.
    """
    for name, values in (TAF | (changes or {})).items():
        if values is not None:
            write(Path(folder, f"{name}.csv"), wide(values))
    return Path(folder)


def lowestoft_set(folder):
    """Write the stock as Lowestoft files, and return the path of their index file."""
    names = ["la", "dab_cn", "dab_cw", "dab_sw", "dab_nm", "dab_mo", "dab_pf", "dab_pm"]
    tables = [LANDINGS[:, None], SLOTS["catch.n"], SLOTS["catch.wt"], WEIGHT, M, MATURE, *[0.25 * _ONES] * 2]
    for code, (name, values) in enumerate(zip([*names, "n", "f"], [*tables, N, F], strict=True), 1):
        head = [["Dab"], [1, code], [2011, 2016], [1, 4], [1 if code > 1 else 5]]
        write(Path(folder, f"{name}.dat"), head + values.tolist(), " ")
    return write(Path(folder, "index.dat"), [["Dab"], [1], *([f"{name}.dat"] for name in names)])


def frame(path, parts=None):
    """Write the stock as the data frame of an FLStock, and return the path.

    `parts` maps each (unit, season, iteration) to its slots.
    """
    rows = [
        row
        for labels, slots in (parts or {("unique", "all", 1): SLOTS}).items()
        for slot, values in slots.items()
        for row in long(values, slot, *labels)
    ]
    return write(path, [["slot", "unit", "season", "iter", "year", "age", "data"], *rows])


def synthesis(path):
    """Write the stock as a Stock Synthesis report, and return the path.

    There are two sexes. The females are 60% of the fish, and only they spawn.
    """

    def section(keyword, header, rows):
        return [[], [keyword, "report:1"], [header, *range(5)], *rows]

    def by_sex(labels, values, shares=(1, 1)):
        return [
            [*labels(sex, year), 0, *(share * row)]
            for year, row in zip(YEARS, values, strict=True)
            for sex, share in enumerate(shares, 1)
        ]

    sexes, fleets = (0.6, 0.4), {1: (TRAWL, WEIGHT * (0.8 + 0.4 * KEPT)), 2: (NET, 1.2 * WEIGHT)}
    tonnes = [(LIVED * f * weight).sum(1) for f, weight in fleets.values() for _ in ("dead", "retained")]
    rows = [
        ["#V3.30.20;_Stock_Synthesis"],
        ["#_KeyWords_of_tables"],
        ["Y 14 TIME_SERIES"],
        [],
        ["DEFINITIONS"],
    ]
    rows += [["Season_Durations: 1"], ["Spawn_month: 4"], ["annF_MSY 0.21 0.01"], ["F_for_ages_2_3"], []]
    rows += [["TIME_SERIES"], ["Area Yr Era Seas SpawnBio dead(B):_1 retain(B):_1 dead(B):_2 retain(B):_2"]]
    rows += [[1, year, "TIME", 1, *row] for year, *row in zip(YEARS, SSB, *tonnes, strict=True)]
    opening = by_sex(lambda sex, year: [1, sex, sex, year, 1, "B", "TIME"], N, sexes)
    middle = by_sex(lambda sex, year: [1, sex, sex, year, 1, "M", "TIME"], N * np.exp(-(F + M) / 2), sexes)
    rows += section("NUMBERS_AT_AGE", "Area Sex Morph Yr Seas Beg/Mid Era", opening + middle)
    caught, factors = [], by_sex(lambda sex, year: ["Fecund NA", year, 1, sex], MATURE * WEIGHT / 0.6, [1])
    for fleet, (f, weight) in fleets.items():
        caught += by_sex(lambda sex, year, at=fleet: [1, at, sex, year, 1, "dead TIME"], LIVED * f, sexes)
        factors += by_sex(lambda sex, year, at=fleet: ["bodywt", at, year, 1, sex], weight)
    rows += section("CATCH_AT_AGE", "Area Fleet Morph Yr Seas Type Era", caught)
    rows += section("AGE_SELEX", "Factor Fleet Yr Seas Morph", factors)
    rows += section("MEAN_BODY_WT(Begin)", "Morph Yr Seas", by_sex(lambda sex, year: [sex, year, 1], WEIGHT))
    return write(path, [*rows, [], ["#_end"]], " ")


def agepro(folder, **changes):
    """Write an AGEPRO projection of 2011 to 2013 from two bootstrap rows, and return its input file.

    Each keyword replaces the lines of the block of that name.
    """

    def by_age(values):
        return [[0, 0], values[0], [0.1] * 4]

    blocks = {
        "GENERAL": [[2011, 2013, 1, 4, 10, 1, 1, 0, 99]],
        "BOOTSTRAP": [[2, 1000], ["C:\\runs\\DAB.BSN"]],
        "STOCK_WEIGHT": by_age(WEIGHT),
        "SSB_WEIGHT": [[-1, 0]],
        "MEAN_WEIGHT": by_age(1.2 * WEIGHT),
        "CATCH_WEIGHT": [[-3, 0]],
        "NATMORT": by_age(M),
        "BIOLOGICAL": [[0], [0.25], [0.25]],
        "MATURITY": by_age(MATURE),
        "FISHERY": by_age(KEPT),
        "RECRUIT": [[1000, 1000, 50], [3], [1], [1], [1], [2], [6000, 14000]],
        "HARVEST": [[0, 1, 0], [0.3, 900, 0.1]],
    } | changes
    write(Path(folder, "dab.bsn"), [0.5 * N[0], 1.5 * N[0]], "  ")
    rows = [row for keyword, lines in blocks.items() for row in ([f"[{keyword}]"], *lines)]
    return write(Path(folder, "dab.inp"), [["AGEPRO VERSION 4.25"], *rows], "  ")


def _from_r(name):
    """Return a function that copies one file of tests/data/r into a folder and returns the copy's path."""

    def copy(folder):
        Path(folder).mkdir(exist_ok=True)
        return Path(shutil.copy(Path(__file__).parents[1] / "data/r" / name, folder))

    return copy


FORMATS = {
    "taf": taf,
    "lowestoft": lowestoft_set,
    "frame": lambda folder: frame(Path(folder, "dab.csv")),
    "flstock": _from_r("flstock.rds"),
    "sam": _from_r("sam.RData"),
    "asap": _from_r("asap.rdat"),
    "wham": _from_r("wham.rds"),
    "old wham": _from_r("wham-old.rds"),
    "wham with regions": _from_r("wham-regions.rds"),
    "synthesis": lambda folder: synthesis(Path(folder, "Report.sso")),
}
"""Each writes the stock into a folder, and gives the path to import."""
several_stocks = _from_r("flstocks.RData")
