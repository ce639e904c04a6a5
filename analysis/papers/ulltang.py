"""Reproduces Ulltang 1983: the gain from a larger mesh for Arcto-Norwegian cod, when the fleet can move.

In the paper (FiskDir. Skr. Ser. HavUnders. 17), young cod live in area A and old cod in area B, and effort
moves until catch per unit of effort (CPUE) is equal in both. A larger mesh therefore also moves effort to the
old fish, which the traditional assessment of a mesh change leaves out. The checks cover the paper's
equilibria, the traditional method, and a 20-year simulation with random recruitment.
"""

from __future__ import annotations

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
"""The number of replicates against which the paper's single random simulation is judged."""
_SELECTIVITY_KEY = "fleets.trawl.catches.cod.selectivity"
_SELECTION_PATTERNS = {
    name: ([0] * shift + [0.3, 0.6, 0.9] + [1] * 10)[:13] for shift, name in enumerate("abc")
}
"""Selectivity at ages 3 to 15 of the meshes a, b and c. Each starts to catch a year later than the last."""
_UNPUBLISHED_DRAW_REASON = "neither the paper's draw of recruitment nor its first stock is printed"

_TABLE_1_COLUMNS = ("E_A", "C_A", "C_B", "C_T", "(C/E)_A", "(C/E)_B", "C_T/Cmax", "S/Sv")
"""The paper's headings, where E is effort, C is catch, A and B are the areas, and T is their total.

Cmax is the highest catch, and S/Sv is spawning stock biomass (SSB) as a share of the unfished SSB.
"""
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
"""The equilibria, by catchability in area A, total effort and selection pattern.

A second row holds the paper's figures in brackets, for which effort stays split as under selection a.
"""
_TABLE_2 = {
    1: (-31.7, -38.7, -24.5, -0.6, 5.8, 6.2, 5.8, -11.6, 20.8, 57.9),
    4: (-31.2, -38.0, -35.3, -28.2, -21.1, 10.6, 46.0, 25.0, 47.2, 26.8),
    7: (-49.0, -50.9, -18.7, 8.6, 13.3, 30.3, 17.4, 48.1, 78.6, 117.0),
    10: (-35.5, -38.2, -27.4, -16.5, 37.5, 65.6, 110.0, 64.5, 37.0, 24.5),
    13: (-37.6, -16.0, 8.2, 29.6, 14.7, 11.1, 12.0, 49.5),
}
"""The percentage change in catch in each year after a switch from selection a to c, by the year of switch."""
_TABLE_2_TRADITIONAL = (-41.8, -32.8, -16.1, -6.3, 4.8, 12.6, 18.3, 22.4, 25.1, 26.9)
"""The percentage change in catch in each year after that switch, by the traditional method."""


def reproduce(checks: PaperChecks) -> Figure:
    """Add the verdicts on the paper to `checks`, and redraw its Figures 1 to 5."""
    figure, axes = style.create_panels(6, columns=2)
    _draw_yield_curves(axes[0])
    _draw_catch_rates(axes[1])
    _check_equilibria(checks)
    traditional = _check_traditional_method(checks)
    _check_simulation(checks, traditional, axes[2:])
    return figure


def _two_area_scenario(q_a: float, effort: float, selection: str, share_a: float | None = None) -> Scenario:
    """Build the paper's equilibrium model, with young fish in area A and old fish in area B all year.

    `q_a` is the catchability in A. `share_a` fixes A's share of the effort. Without `share_a`, effort moves
    until CPUE is equal in both areas.
    """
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


def _draw_yield_curves(ax: Axes) -> None:
    """Draw yield per recruit against F for each selection pattern, and for fishing in B alone (Figure 1)."""
    scenarios = {
        f"Selection {selection}": _two_area_scenario(q_a=1.2, effort=1, selection=selection, share_a=0.5)
        for selection in _SELECTION_PATTERNS
    }
    scenarios["No fishing in A"] = _two_area_scenario(q_a=1.2, effort=0.5, selection="a", share_a=0)
    lines = {}
    for name, scenario in scenarios.items():
        curve = yield_curve(scenario)
        # Each fished area has an effort of 0.5 and a catchability of 1.2, which make an F of 0.6.
        lines[name] = (0.6 * curve["effort_multiple"], curve["yield_per_recruit"])
    draw_lines(
        ax, "Figure 1: yield per recruit", "F in the fished areas (per year)", "Yield (kg per recruit)", lines
    )
    ax.set_xlim(0, 1.2)


def _draw_catch_rates(ax: Axes) -> None:
    """Draw each area's CPUE as a fixed total effort is shifted from B to A (Figure 2)."""
    shares = np.linspace(0, 1, 7)
    lines = {}
    for selection in "ac":
        scenarios = (
            _two_area_scenario(q_a=1.2, effort=0.5, selection=selection, share_a=share) for share in shares
        )
        catch_rates = np.array([effort_split(scenario)["catch_rate"] for scenario in scenarios])
        for index, area in enumerate("AB"):
            lines[f"{area}, selection {selection}"] = (0.6 * shares, catch_rates[:, index])
    draw_lines(
        ax,
        "Figure 2: catch per effort",
        "F in A (per year), with 0.6 in all",
        "Catch rate (kg per recruit and effort)",
        lines,
    )


def _check_equilibria(checks: PaperChecks) -> None:
    """Check the highest yield per recruit, Cmax, and every figure of Table 1."""
    # With all effort in B, yield is level over the table's range of F. It rises again only at a far higher F.
    all_in_b = _two_area_scenario(q_a=1.2, effort=1, selection="a", share_a=0)
    max_catch = float(effort_split(all_in_b)["landings"].sum())
    checks.check_value("Cmax, kg per recruit", 1.64, max_catch, absolute=0.025)

    for (q_a, effort, selection), rows in _TABLE_1.items():
        # The figures in brackets keep the split of effort that is printed for selection a.
        printed_effort_in_a = _TABLE_1[q_a, effort, "a"][0][0] or 0
        for share_a, published_row in zip((None, printed_effort_in_a / effort), rows, strict=False):
            split = effort_split(_two_area_scenario(q_a, effort, selection, share_a))
            total_catch = float(split["landings"].sum())
            our_row = (
                split["effort"][0],
                *split["landings"],
                total_catch,
                *split["catch_rate"],
                total_catch / max_catch,
                split["spawning_ratio"][0],
            )
            brackets = "" if share_a is None else " in brackets"
            for column, published, ours in zip(_TABLE_1_COLUMNS, published_row, our_row, strict=True):
                if published is None:
                    continue
                item = f"Table 1: q_A {q_a}, E {effort}, {selection}{brackets}, {column}"
                if tight_tolerance := {"E_A": 0.006, "S/Sv": 0.005}.get(column):
                    checks.check_value(item, published, ours, absolute=tight_tolerance)
                else:
                    checks.check_value(item, published, ours, absolute=0.025, relative=0.01)


def _check_traditional_method(checks: PaperChecks) -> MeshAssessment:
    """Check the paper's three yields per recruit and its traditional mesh assessment, and return that.

    The paper has three patterns of F at age. Pattern 1 is for selection a, pattern 2 is for selection c with
    the fleet where it was, and pattern 3 is for selection c after the fleet has moved.
    """
    cod = load("cod")
    old_mesh, new_mesh = _SELECTION_PATTERNS["a"], _SELECTION_PATTERNS["c"]
    result = mesh_assessment(cod, [0.137, 0.274, 0.410, 0.456, 0.456] + [0.338] * 8, old_mesh, new_mesh)
    moved = mesh_assessment(cod, [0, 0, 0.087, 0.173, 0.260] + [0.670] * 8, new_mesh, new_mesh).before
    for pattern, published, ours in ((1, 1.054, result.before), (2, 1.370, result.after), (3, 1.472, moved)):
        checks.check_value(f"Yield per recruit with pattern {pattern}, kg", published, ours, absolute=0.0005)
    checks.check_value("Gain by the traditional method, %", 30.0, result.gain, absolute=0.05)
    checks.check_value("Gain with the fleet moved, %", 39.7, 100 * (moved / result.before - 1), absolute=0.05)
    why = "the printed value breaks the smooth run of its column, and looks like a misprint"
    changes = zip(_TABLE_2_TRADITIONAL, result.course["change"], strict=True)
    for year, (published, ours) in enumerate(changes, 1):
        checks.check_value(
            f"Table 2: traditional method, year {year}, % change", published, ours, absolute=0.15, why=why
        )
    return result


def _check_simulation(checks: PaperChecks, traditional: MeshAssessment, axes: list[Axes]) -> None:
    """Check the paper's 20-year simulation against the spread of our replicates, and draw Figures 3 to 5.

    All runs share one seed, so a replicate meets the same year classes under either mesh.
    """

    def run_with_switch_in(year: int) -> Run:
        switch = Set(at=2000 + year, key=_SELECTIVITY_KEY, value=_SELECTION_PATTERNS["c"])
        return load("cod").with_timeline(switch).run(replicates=DRAWS, seed=1)

    def catch(run: Run) -> Array:
        """Return the catch in tonnes over (replicate, year)."""
        return run.annual["catch"].to_numpy().reshape(DRAWS, -1)

    old_mesh = load("cod").run(replicates=DRAWS, seed=1)
    new_mesh_from = {year: run_with_switch_in(year) for year in _TABLE_2}
    runs = {"Selection a": old_mesh, "Selection c": new_mesh_from[1]}
    effort_in_a = {
        name: run.fleets.filter(area="A")["effort"].to_numpy().reshape(DRAWS, -1)
        for name, run in runs.items()
    }
    for (name, effort), published in zip(effort_in_a.items(), (0.412, 0.085), strict=True):
        checks.check_within_draws(
            f"Mean E_A, {name.lower()}", published, effort.mean(1), _UNPUBLISHED_DRAW_REASON
        )
    late_catch_with_new_mesh = catch(new_mesh_from[1])[:, 10:].sum(1)
    for item, published, years in (
        ("years 11-20", 56.2, slice(10, 20)),
        ("a taken two years earlier", 43.2, slice(8, 18)),
    ):
        gain = 100 * (late_catch_with_new_mesh / catch(old_mesh)[:, years].sum(1) - 1)
        checks.check_within_draws(f"Gain of c over a, {item}, %", published, gain, _UNPUBLISHED_DRAW_REASON)
    # The percentage change in catch over (replicate, year), for up to ten years from each switch.
    changes = {
        year: 100 * (catch(run) / catch(old_mesh) - 1)[:, year - 1 : year + 9]
        for year, run in new_mesh_from.items()
    }
    for year, published_changes in _TABLE_2.items():
        for years_after, published in enumerate(published_changes):
            checks.check_within_draws(
                f"Table 2: change in year {year}, year {years_after + 1} after, %",
                published,
                changes[year][:, years_after],
                _UNPUBLISHED_DRAW_REASON,
            )

    elapsed_years = np.arange(1, 21)
    x_label = "Years since the start"
    draw_lines(
        axes[0],
        "Figure 3: recruitment in one draw",
        x_label,
        "Recruits (thousands)",
        {"Age 3": (elapsed_years, old_mesh.annual["recruits"][:20])},
    )
    draw_lines(
        axes[1],
        "Figure 3: effort in area A",
        x_label,
        "Effort (of 0.5 in the half-year)",
        {name: (elapsed_years, effort[0]) for name, effort in effort_in_a.items()},
    )
    draw_lines(
        axes[2],
        "Figure 4: total catch",
        x_label,
        "Catch (t)",
        {name: (elapsed_years, catch(run)[0]) for name, run in runs.items()},
    )
    lines = {
        "The fleet moves (median)": (elapsed_years[:10], np.median(changes[1], 0)),
        "Traditional method": (elapsed_years[:10], traditional.course["change"]),
    }
    draw_lines(
        axes[3],
        "Figure 5 and Table 2: selection c against a",
        "Years since the change",
        "Change in catch (%)",
        lines,
        from_zero=False,
    )
