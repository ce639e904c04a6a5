"""Ulltang 1983: mesh size when the fleet can move."""

from typing import TYPE_CHECKING

import numpy as np

from limanda.analysis.equilibria.mesh import MeshAssessment, effort_split, mesh_assessment
from limanda.analysis.equilibria.reference_points import yield_curve
from limanda.analysis.papers.findings import PaperChecks, draw_lines
from limanda.analysis.plots import style
from limanda.entities import FixedShares, Set
from limanda.scenarios import Run, Scenario, load
from limanda.sim.batch import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DRAWS = 2000
_SELECTIVITY_KEY = "fleets.trawl.catches.cod.selectivity"
_SELECTION_PATTERNS = {
    name: ([0] * shift + [0.3, 0.6, 0.9] + [1] * 10)[:13] for shift, name in enumerate("abc")
}
_UNPUBLISHED_DRAW_REASON = "neither the paper's draw of recruitment nor its first stock is printed"

_TABLE_1_COLUMNS = ("E_A", "C_A", "C_B", "C_T", "(C/E)_A", "(C/E)_B", "C_T/Cmax", "S/Sv")
# By q_A, total effort and selection. A second row holds the figures in brackets, which keep a's split.
_TABLE_1: dict[tuple[float, float, str], list[tuple[float | None, ...]]] = {
    (1.2, 1, "a"): [(1, 0.79, 0, 0.79, 0.79, 0.22, 0.482, 0.010)],
    (1.2, 1, "b"): [(1, 0.95, 0, 0.95, 0.95, 0.75, 0.579, 0.035)],
    (1.2, 1, "c"): [
        (0.775, 0.96, 0.28, 1.24, 1.24, 1.24, 0.756, 0.065),
        (None, 1.03, 0, 1.03, 1.03, 2.49, 0.628, 0.115),
    ],
    (1.2, 0.5, "a"): [(0.425, 0.80, 0.14, 0.94, 1.87, 1.87, 0.573, 0.090)],
    (1.2, 0.5, "b"): [
        (0.217, 0.58, 0.75, 1.33, 2.67, 2.67, 0.811, 0.144),
        (None, 0.82, 0.23, 1.05, 1.92, 3.12, 0.640, 0.148),
    ],
    (1.2, 0.5, "c"): [
        (0, 0, 1.63, 1.63, 2.68, 3.26, 1.0, 0.199),
        (None, 0.73, 0.39, 1.12, 1.71, 5.20, 0.683, 0.251),
    ],
    (0.6, 1, "a"): [(0.708, 0.76, 0.31, 1.07, 1.07, 1.07, 0.652, 0.058)],
    (0.6, 1, "b"): [
        (0.383, 0.54, 0.85, 1.39, 1.39, 1.39, 0.848, 0.089),
        (None, 0.76, 0.48, 1.24, 1.08, 1.65, 0.756, 0.090),
    ],
    (0.6, 1, "c"): [
        (0, 0, 1.64, 1.64, 1.34, 1.64, 1.0, 0.127),
        (None, 0.65, 0.73, 1.38, 0.92, 2.50, 0.841, 0.136),
    ],
    (0.6, 0.5, "a"): [(0, 0, 1.63, 1.63, 2.42, 3.26, 1.0, 0.199)],
    (0.6, 0.5, "b"): [(0, 0, 1.63, 1.63, 1.94, 3.26, 1.0, 0.199)],
    (0.6, 0.5, "c"): [(0, 0, 1.63, 1.63, 1.34, 3.26, 1.0, 0.199)],
}
_TABLE_2 = {
    1: (-31.7, -38.7, -24.5, -0.6, 5.8, 6.2, 5.8, -11.6, 20.8, 57.9),
    4: (-31.2, -38.0, -35.3, -28.2, -21.1, 10.6, 46.0, 25.0, 47.2, 26.8),
    7: (-49.0, -50.9, -18.7, 8.6, 13.3, 30.3, 17.4, 48.1, 78.6, 117.0),
    10: (-35.5, -38.2, -27.4, -16.5, 37.5, 65.6, 110.0, 64.5, 37.0, 24.5),
    13: (-37.6, -16.0, 8.2, 29.6, 14.7, 11.1, 12.0, 49.5),
}
_TABLE_2_TRADITIONAL = (-41.8, -32.8, -16.1, -6.3, 4.8, 12.6, 18.3, 22.4, 25.1, 26.9)


def reproduce(found: PaperChecks) -> Figure:
    figure, axes = style.create_panels(6, 2)
    _check_equilibria(found, axes[0], axes[1])
    _check_simulation(found, _check_traditional_method(found), axes[2:])
    return figure


def _two_area_scenario(q_a: float, effort: float, selection: str, share_a: float | None = None) -> Scenario:
    """Young fish in A and old ones in B, all year."""
    changes: dict[str, object] = {
        "areas": ["A", "B"],
        "stocks.cod.distribution.1": None,
        "fleets.trawl.effort": effort,
        "fleets.trawl.decisions_per_year": 1,
        "fleets.trawl.catches.cod.catchability": {"A": q_a, "B": 1.2},
        _SELECTIVITY_KEY: _SELECTION_PATTERNS[selection],
    }
    if share_a is not None:
        changes["fleets.trawl.allocation"] = FixedShares(shares={"A": share_a, "B": 1 - share_a})
    return load("cod", changes)


def _check_equilibria(found: PaperChecks, curves_ax: Axes, split_ax: Axes) -> None:
    curves = {
        f"Selection {name}": yield_curve(_two_area_scenario(1.2, 1, name, 0.5))
        for name in _SELECTION_PATTERNS
    }
    curves["No fishing in A"] = yield_curve(_two_area_scenario(1.2, 0.5, "a", 0))
    # With all effort in B the curve is level over the table's range. Only at a far higher F does it
    # rise again.
    most = float(effort_split(_two_area_scenario(1.2, 1, "a", 0))["landings"].sum())
    found.check_value("Cmax, kg per recruit", 1.64, most, absolute=0.025)
    lines = {
        name: (0.6 * each["effort_multiple"], each["yield_per_recruit"]) for name, each in curves.items()
    }
    draw_lines(
        curves_ax,
        "Figure 1: yield per recruit",
        "F in the fished areas (per year)",
        "Yield (kg per recruit)",
        lines,
    )
    curves_ax.set_xlim(0, 1.2)

    for (q_a, effort, selection), rows in _TABLE_1.items():
        # The brackets keep the split as it is printed for selection a.
        for share_a, published in zip(
            (None, (_TABLE_1[q_a, effort, "a"][0][0] or 0) / effort), rows, strict=False
        ):
            split = effort_split(_two_area_scenario(q_a, effort, selection, share_a))
            total = float(split["landings"].sum())
            ours = (
                split["effort"][0],
                *split["landings"],
                total,
                *split["catch_rate"],
                total / most,
                split["spawning_ratio"][0],
            )
            for column, theirs, value in zip(_TABLE_1_COLUMNS, published, ours, strict=True):
                if theirs is not None:
                    item = (
                        f"Table 1: q_A {q_a}, E {effort}, "
                        f"{selection}{'' if share_a is None else ' in brackets'}, {column}"
                    )
                    tight = {"E_A": 0.006, "S/Sv": 0.005}.get(column)
                    found.check_value(
                        item, theirs, value, absolute=tight or 0.025, relative=0 if tight else 0.01
                    )

    shares = np.linspace(0, 1, 7)
    rates = {
        name: np.array(
            [effort_split(_two_area_scenario(1.2, 0.5, name, each))["catch_rate"] for each in shares]
        )
        for name in "ac"
    }
    by_area = {
        f"{area}, selection {name}": (0.6 * shares, each[:, at])
        for name, each in rates.items()
        for at, area in enumerate("AB")
    }
    draw_lines(
        split_ax,
        "Figure 2: catch per effort",
        "F in A (per year), with 0.6 in all",
        "Catch rate (kg per recruit and effort)",
        by_area,
    )


def _check_traditional_method(found: PaperChecks) -> MeshAssessment:
    cod, a, c = load("cod"), _SELECTION_PATTERNS["a"], _SELECTION_PATTERNS["c"]
    result = mesh_assessment(cod, [0.137, 0.274, 0.410, 0.456, 0.456] + [0.338] * 8, a, c)
    moved = mesh_assessment(cod, [0, 0, 0.087, 0.173, 0.260] + [0.670] * 8, c, c).before
    for pattern, published, ours in ((1, 1.054, result.before), (2, 1.370, result.after), (3, 1.472, moved)):
        found.check_value(f"Yield per recruit with pattern {pattern}, kg", published, ours, absolute=0.0005)
    found.check_value("Gain by the traditional method, %", 30.0, result.gain, absolute=0.05)
    found.check_value("Gain with the fleet moved, %", 39.7, 100 * (moved / result.before - 1), absolute=0.05)
    for year, (published, ours) in enumerate(
        zip(_TABLE_2_TRADITIONAL, result.course["change"], strict=True), 1
    ):
        why = "the printed value breaks the smooth run of its column, and looks like a misprint"
        found.check_value(
            f"Table 2: traditional method, year {year}, % change", published, ours, absolute=0.15, why=why
        )
    return result


def _check_simulation(found: PaperChecks, traditional: MeshAssessment, axes: list[Axes]) -> None:
    def changed_in(year: int) -> Run:
        change = Set(at=2000 + year, key=_SELECTIVITY_KEY, value=_SELECTION_PATTERNS["c"])
        return load("cod").with_timeline(change).run(replicates=DRAWS, seed=1)

    def catch(run: Run) -> Array:
        return run.annual["catch"].to_numpy().reshape(DRAWS, -1)

    old, new = load("cod").run(replicates=DRAWS, seed=1), {year: changed_in(year) for year in _TABLE_2}
    runs = {"Selection a": old, "Selection c": new[1]}
    in_a = {
        name: run.fleets.filter(area="A")["effort"].to_numpy().reshape(DRAWS, -1)
        for name, run in runs.items()
    }
    for (name, effort), published in zip(in_a.items(), (0.412, 0.085), strict=True):
        found.check_within_draws(
            f"Mean E_A, {name.lower()}", published, effort.mean(1), _UNPUBLISHED_DRAW_REASON
        )
    for item, published, years in (
        ("years 11-20", 56.2, slice(10, 20)),
        ("a taken two years earlier", 43.2, slice(8, 18)),
    ):
        gain = 100 * (catch(new[1])[:, 10:].sum(1) / catch(old)[:, years].sum(1) - 1)
        found.check_within_draws(f"Gain of c over a, {item}, %", published, gain, _UNPUBLISHED_DRAW_REASON)
    changes = {year: 100 * (catch(run) / catch(old) - 1)[:, year - 1 : year + 9] for year, run in new.items()}
    for year, column in _TABLE_2.items():
        for after, published in enumerate(column):
            found.check_within_draws(
                f"Table 2: change in year {year}, year {after + 1} after, %",
                published,
                changes[year][:, after],
                _UNPUBLISHED_DRAW_REASON,
            )

    since = np.arange(1, 21)
    x = "Years since the start"
    draw_lines(
        axes[0],
        "Figure 3: recruitment in one draw",
        x,
        "Recruits (thousands)",
        {"Age 3": (since, old.annual["recruits"][:20])},
    )
    draw_lines(
        axes[1],
        "Figure 3: effort in area A",
        x,
        "Effort (of 0.5 in the half-year)",
        {name: (since, each[0]) for name, each in in_a.items()},
    )
    draw_lines(
        axes[2],
        "Figure 4: total catch",
        x,
        "Catch (t)",
        {name: (since, catch(run)[0]) for name, run in runs.items()},
    )
    lines = {
        "The fleet moves (median)": (since[:10], np.median(changes[1], 0)),
        "Traditional method": (since[:10], traditional.course["change"]),
    }
    draw_lines(
        axes[3],
        "Figure 5 and Table 2: selection c against a",
        "Years since the change",
        "Change in catch (%)",
        lines,
        from_zero=False,
    )
