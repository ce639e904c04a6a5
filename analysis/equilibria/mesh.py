"""Where effort settles, and what a new mesh is worth if it does not move (Ulltang 1983)."""

from collections.abc import Sequence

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


def effort_split(scenario: Scenario, *, stock: str | None = None) -> pl.DataFrame:
    """The equilibrium for one recruit, with a row for each fleet and area.

    `landings`, `discards` and `catch_rate` are kg per recruit. `spawning_ratio` is for the whole stock.
    """
    state = SteadyFishery.from_scenario(scenario, stock).run_to_equilibrium(np.array([1.0, 0.0]))
    fished, unfished = state.totals["ssb"]
    rows = state.fleets.filter(multiple=1).drop("multiple").with_columns(pl.col("revenue") / 1000)
    return rows.with_columns(spawning_ratio=pl.lit(fished / unfished if unfished else None, pl.Float64))


@frozen
class MeshAssessment:
    """Yield per recruit in kg `before` and long `after` the change, and its `course` by year."""

    f_at_age: tuple[float, ...]
    """With the new mesh."""
    before: float
    after: float
    course: pl.DataFrame
    """`year` since the change, `yield_per_recruit`, and its `change` in percent."""

    @property
    def gain(self) -> float:
        """The long-term gain, in percent."""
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
    """The traditional method: F at age changes as the selectivity does, and the fleet stays where it is.

    The stock's biology comes from the scenario. It starts in equilibrium, and all that is caught is yield.
    """
    steady = SteadyFishery.from_scenario(scenario, stock, fished=False)
    ages = steady.stock.age_range
    given = {"f_at_age": f_at_age, "old": old, "new": new}
    f, before, after = (_read_non_negative_array(name, values, len(ages)) for name, values in given.items())
    if not f.any() or np.any((before == 0) & ((after > 0) | (f > 0))):
        raise InputError(
            "the method needs some F, and the old mesh must catch every age that F or the new one does"
        )
    changed = tuple((f * safe_divide(after, before)).tolist())
    with errors_under_key("years"):
        NumberInRange(1, _YEARS_TO_EQUILIBRIUM, is_integer=True)(years)
    one_area = replace_fields(steady.stock, distribution=(), mixing=None, recruit_areas=None)
    if by_area := [key for key, value in walk_settings(one_area) if isinstance(value, dict)]:
        raise InputError(f"the traditional method knows no areas, but {by_area[0]} differs by area")
    change = Set(at=_YEARS_TO_EQUILIBRIUM + 1, key="fleets.all.catches.fish.selectivity", value=changed)
    fleets = {"all": Fleet(effort=1, catches={"fish": Gear(selectivity=f)})}
    parts = evolve(steady, stock_name="fish", stock=one_area).stock_and_environment
    rest = {"years": (1, 2 * _YEARS_TO_EQUILIBRIUM), "fleets": fleets, "timeline": [change]}
    run = Scenario.read(parts | rest).run(detail="yearly")
    catch = run.annual["catch"].to_numpy()[_YEARS_TO_EQUILIBRIUM - 1 :]
    course = pl.DataFrame({"year": range(1, years + 1), "yield_per_recruit": catch[1 : years + 1]})
    return MeshAssessment(
        changed,
        float(catch[0]),
        float(catch[-1]),
        course.with_columns(change=100 * (pl.col("yield_per_recruit") / catch[0] - 1)),
    )


def estimate_catchability(f: Sequence[float], effort: Sequence[float]) -> tuple[float, float | None]:
    """q in F = q x effort by least squares, and its standard error. Use one area's fully selected F."""
    fs, efforts = _read_non_negative_array("f", f, len(f)), _read_non_negative_array("effort", effort, len(f))
    if not efforts.any():
        raise InputError("effort: expected at least one value above 0")
    q = float(fs @ efforts / (efforts @ efforts))
    if len(fs) == 1:
        return q, None
    return q, float(np.sqrt(np.sum((fs - q * efforts) ** 2) / (len(fs) - 1) / (efforts @ efforts)))


def _read_non_negative_array(name: str, values: Sequence[float], count: int) -> Array:
    with errors_under_key(name):
        if len(values) != count:
            raise InputError(f"expected {count} values, got {len(values)}")
        return np.array(list(read_each(enumerate(values), NumberInRange(0)).values()))
