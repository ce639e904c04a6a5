"""Assesses a change of mesh size, with and without movement of the fleet (Ulltang 1983).

`effort_split` finds the equilibrium by area when effort is free to move. `mesh_assessment` is the traditional
method, in which effort stays where it is. `estimate_catchability` gives an area's catchability from data.
"""

from collections.abc import Sequence, Sized

import numpy as np
import polars as pl
from attrs import evolve, frozen

from limanda.entities import Fleet, Gear, Set
from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.keys import walk_settings
from limanda.entities.parameters.numbers import NumberInRange, read_each
from limanda.entities.parameters.settings import replace_fields
from limanda.scenarios import Scenario
from limanda.scenarios.equilibrium.steady_state import SteadyFishery
from limanda.sim import InputError
from limanda.sim.batch import Array, safe_divide

_YEARS_TO_EQUILIBRIUM = 300
"""The years that `mesh_assessment` simulates under each mesh."""


def effort_split(scenario: Scenario, *, stock: str | None = None) -> pl.DataFrame:
    """Find where effort settles at equilibrium, and what each fleet then catches in each area.

    Parameters
    ----------
    scenario
        The scenario that holds the stock and its fleets.
    stock
        The name of the stock. It may be left out if there is only one.

    Returns
    -------
    DataFrame
        A row for each `fleet` and `area`, with its `effort`. `landings`, `discards` and `revenue` are for one
        recruit, with weights in kg, and `catch_rate` is kg per recruit and unit of effort. `spawning_ratio`
        is the whole stock's spawning biomass as a share of the unfished one.
    """
    state = SteadyFishery.from_scenario(scenario, stock).run_to_equilibrium(np.array([1.0, 0.0]))
    fished_ssb, unfished_ssb = state.totals["ssb"]
    rows = state.fleets.filter(multiple=1).drop("multiple").with_columns(pl.col("revenue") / 1000)
    return rows.with_columns(
        spawning_ratio=pl.lit(fished_ssb / unfished_ssb if unfished_ssb else None, pl.Float64)
    )


@frozen
class MeshAssessment:
    """The effect of a new mesh on yield per recruit, as `mesh_assessment` returns it."""

    f_at_age: tuple[float, ...]
    """Fishing mortality at each age with the new mesh, per year."""
    before: float
    """The equilibrium yield with the old mesh, in kg per recruit."""
    after: float
    """The equilibrium yield with the new mesh, in kg per recruit."""
    course: pl.DataFrame
    """A row for each `year` since the change, with `yield_per_recruit` and its `change` in percent."""

    @property
    def gain(self) -> float:
        """The long-term gain in yield per recruit, in percent."""
        return 100 * (self.after / self.before - 1)


def mesh_assessment(
    scenario: Scenario,
    f_at_age: Sequence[float],
    old: Sequence[float],
    new: Sequence[float],
    *,
    years: int = 10,
    stock: str | None = None,
) -> MeshAssessment:
    """Assess a new mesh by the traditional method, which assumes that the fleet stays where it is.

    F at each age is multiplied by the new selectivity over the old. The stock starts in equilibrium, and all
    that is caught counts as yield.

    Parameters
    ----------
    scenario
        The scenario that gives the stock's biology. Its fleets are not used.
    f_at_age
        Fishing mortality at each age with the old mesh, per year.
    old, new
        The selectivity at each age of the old mesh and of the new one.
    years
        How many years after the change to list in `course`, up to 300.
    stock
        The name of the stock. It may be left out if there is only one.

    Returns
    -------
    MeshAssessment
        Yield per recruit before and after the change, the yearly `course` between them, and the `gain`.
    """
    steady = SteadyFishery.from_scenario(scenario, stock, fished=False)
    age_count = len(steady.stock.age_range)
    old_f = _read_non_negative_array("f_at_age", f_at_age, age_count)
    old_selectivity = _read_non_negative_array("old", old, age_count)
    new_selectivity = _read_non_negative_array("new", new, age_count)
    if not old_f.any() or np.any((old_selectivity == 0) & ((new_selectivity > 0) | (old_f > 0))):
        raise InputError(
            "the method needs some F, and the old mesh must catch every age that F or the new one does"
        )
    new_f = tuple((old_f * safe_divide(new_selectivity, old_selectivity)).tolist())
    with errors_under_key("years"):
        NumberInRange(1, _YEARS_TO_EQUILIBRIUM, is_integer=True)(years)
    one_area = replace_fields(steady.stock, distribution=(), mixing=None, recruit_areas=None)
    if by_area := [key for key, value in walk_settings(one_area) if isinstance(value, dict)]:
        raise InputError(f"the traditional method knows no areas, but {by_area[0]} differs by area")

    # One fleet has an effort of 1, so its selectivity is the F at age. The mesh changes halfway through.
    change = Set(at=_YEARS_TO_EQUILIBRIUM + 1, key="fleets.all.catches.fish.selectivity", value=new_f)
    fleets = {"all": Fleet(effort=1, catches={"fish": Gear(selectivity=old_f)})}
    biology = evolve(steady, stock_name="fish", stock=one_area).stock_and_environment
    fishing = {"years": (1, 2 * _YEARS_TO_EQUILIBRIUM), "fleets": fleets, "timeline": [change]}
    run = Scenario.read(biology | fishing).run(detail="yearly")
    # The series starts with the old mesh's last year. With 1,000 recruits a year, tonnes are kg per recruit.
    catch = run.annual["catch"].to_numpy()[_YEARS_TO_EQUILIBRIUM - 1 :]
    course = pl.DataFrame({"year": range(1, years + 1), "yield_per_recruit": catch[1 : years + 1]})
    return MeshAssessment(
        f_at_age=new_f,
        before=float(catch[0]),
        after=float(catch[-1]),
        course=course.with_columns(change=100 * (pl.col("yield_per_recruit") / catch[0] - 1)),
    )


def estimate_catchability(f: Sequence[float], effort: Sequence[float]) -> tuple[float, float | None]:
    """Estimate the catchability q in F = q x effort, by least squares.

    Parameters
    ----------
    f
        The fully selected fishing mortality in one area, per year, in each of several years.
    effort
        The effort in that area in the same years.

    Returns
    -------
    tuple
        q, and its standard error. The error is None if there is only one year.
    """
    fs = _read_non_negative_array("f", f, np.size(f))
    efforts = _read_non_negative_array("effort", effort, len(fs))
    if not efforts.any():
        raise InputError("effort: expected at least one value above 0")
    q = float(fs @ efforts / (efforts @ efforts))
    if len(fs) == 1:
        return q, None
    residual_variance = np.sum((fs - q * efforts) ** 2) / (len(fs) - 1)
    return q, float(np.sqrt(residual_variance / (efforts @ efforts)))


def _read_non_negative_array(name: str, values: Sequence[float], count: int) -> Array:
    """Check that the argument called `name` has `count` numbers of 0 or more, and return them."""
    with errors_under_key(name):
        if not isinstance(values, Sized):
            raise InputError(f"expected a list of numbers, got {values!r}")
        if len(values) != count:
            raise InputError(f"expected {count} values, got {len(values)}")
        return np.array(list(read_each(enumerate(values), NumberInRange(0)).values()))
