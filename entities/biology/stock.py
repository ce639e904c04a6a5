"""What a stock is: by age and size, or as one biomass."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, cast

import numpy as np

from limanda.entities.biology.growth import Growth
from limanda.entities.biology.movement import Distribution, Mixing
from limanda.entities.biology.recruitment import Recruitment
from limanda.entities.geography.places import Positions
from limanda.entities.parameters.errors import SettingError
from limanda.entities.parameters.limits import MAX_AGES
from limanda.entities.parameters.numbers import NonNegative, NumberInRange, Positive, Proportion
from limanda.entities.parameters.readers import reader_for
from limanda.entities.parameters.settings import (
    RuleOrFunction,
    Settings,
    default_rule,
    non_default_fields,
    settings,
)
from limanda.entities.parameters.values import (
    ByAge,
    DateInYear,
    NumberOrTable,
    ShareByAge,
    ValueReader,
    leaf_values,
)
from limanda.sim.batch import Array, Number
from limanda.sim.clock import to_yearly_date

type Age = Annotated[int, NumberInRange(0, MAX_AGES, is_integer=True)]
_MONTHLY_MODEL_KEYS = {
    *("constant_predation", "predation_rate", "growth", "spawning_stress", "growth_compensation"),
    *("stress_compensation", "exploitable_share", "exploitable_decline", "sex_products"),
}


def _read_biomass(value: object) -> object:
    if not isinstance(value, Mapping):
        return reader_for(Positive)(value)
    by_area = reader_for(Mapping[str, NonNegative])(value)
    if not np.all(sum(by_area.values())):
        raise SettingError("expected some fish in at least one area")
    return by_area


@settings
class BaseStock(Settings):
    """What both kinds of stock have: where the fish are, and how they move.

    Recruits settle in `recruit_areas`, or else as the `distribution` in force has it. The first year's fish
    are placed by that distribution, or else by `recruit_areas`, unless they are given by area. On a grid,
    `positions` may stand for `recruit_areas`, the default is an even density, and fish spread to neighbouring
    cells by `diffusion`, in km2 a year.
    """

    distribution: Sequence[Distribution] = ()
    mixing: Mixing | None = None
    recruit_areas: Mapping[str, Proportion] | None = None
    positions: Positions | None = None
    diffusion: NonNegative = 0.0

    def _check(self) -> None:
        if self.positions is not None and self.recruit_areas is not None:
            raise SettingError("give either this or recruit_areas", "positions")

    @classmethod
    def read(cls, value: object) -> Any:
        if cls is not BaseStock or isinstance(value, BaseStock):
            return super().read(value)
        as_biomass = isinstance(value, Mapping) and "biomass" in value and "ages" not in value
        return (BiomassStock if as_biomass else Stock).read(value)

    @property
    def age_range(self) -> range:
        return range(0)

    @property
    def grows(self) -> bool:
        return False


@settings
class Stock(BaseStock):
    """A stock by age and, if it has `growth`, by length and size class.

    `numbers` are thousands on the first 1 January, recruits included. `weight` is kg, `natural_mortality`
    per year, and `fecundity` eggs per mature female. `earlier_ssb` stands in for spawning before the run,
    and `known_recruits` for the model in the years of entry that it lists.

    Spawning biomass is that of the mature fish at `spawning_time`. To count it as an assessment does, give
    their `spawning_weight`, and the parts of the year's F and M that come before spawning.
    """

    ages: tuple[Age, Age]
    numbers: ByAge
    natural_mortality: ByAge
    weight: ByAge
    maturity: ShareByAge
    recruitment: RuleOrFunction[Recruitment, Callable[[Any], Number]]
    plus_group: bool = False
    fbar_ages: tuple[Age, Age] | None = None
    spawning_time: DateInYear = 0.0
    growth: RuleOrFunction[Growth | None, Callable[[Array, Array], Array]] = default_rule(None)
    fecundity: ByAge | None = None
    female_share: Proportion = 0.5
    earlier_ssb: NumberOrTable | None = None
    known_recruits: Mapping[Any, NonNegative] | None = None
    spawning_weight: ByAge | None = None
    f_before_spawning: ShareByAge | None = None
    m_before_spawning: ShareByAge | None = None

    def _check(self) -> None:
        super()._check()
        first, last = self.ages
        if last < first + self.plus_group:
            problem = "a plus group needs two ages or more" if first == last else "the first age comes first"
            raise SettingError(f"{problem}, got [{first}, {last}]", "ages")
        if self.fbar_ages and not first <= self.fbar_ages[0] <= self.fbar_ages[1] <= last:
            raise SettingError(
                f"expected a range within {first} to {last}, got {list(self.fbar_ages)}", "fbar_ages"
            )
        if self.recruitment.driver == "eggs" and self.fecundity is None:
            raise SettingError("missing; recruitment depends on eggs", "fecundity")
        for year in self.known_recruits or ():
            if not year.isdecimal():
                raise SettingError(f"expected a year, got {year!r}", "known_recruits")
        if self.f_before_spawning is not None and not to_yearly_date(self.spawning_time).offset:
            raise SettingError("needs a spawning_time after 1 January, to know F by", "f_before_spawning")
        if self.growth and self.growth.lengths and len(self.growth.lengths) != last - first + 1:
            got = len(self.growth.lengths)
            raise SettingError(
                f"expected {last - first + 1} values, one for each age, got {got}", "growth.lengths"
            )

    @property
    def age_range(self) -> range:
        return range(self.ages[0], self.ages[1] + 1)

    @property
    def grows(self) -> bool:
        return self.growth is not None

    def recruits_known_in(self, year: int) -> float | None:
        return self.known_recruits.get(str(year)) if self.known_recruits else None


@settings
class BiomassStock(BaseStock):
    """A stock without ages. Its first `biomass` may be by area.

    With `r` a year and a `carrying_capacity` it grows logistically in each area. The capacity is by area, or
    else spread as the first biomass is. The rest is Laevastu and Marasco 1983, with coefficients per month:

    B' = B exp(g - c - s - f), where predation takes C = constant_predation + predation_rate B, so that
    c = -ln(1 - C / B). Fishing raises growth to g + growth_compensation f, and lowers spawning stress to
    s - stress_compensation f. Without `growth` and `spawning_stress`, g - s balances predation at the first
    biomass, and s has no lower bound.

    The exploitable share is exploitable_share - exploitable_decline f. At each year's end the biomass loses
    `sex_products` times the relative fall in that share.
    """

    biomass: Annotated[float | Mapping[str, float], _read_biomass]
    unit: str = "t"
    r: Annotated[float | Mapping[Any, Any], ValueReader(NumberInRange(0, 100), by_age=False)] | None = None
    carrying_capacity: NumberOrTable | None = None
    constant_predation: NonNegative = 0.0
    predation_rate: Proportion = 0.0
    growth: Annotated[float, NumberInRange(0, 10)] | None = None
    spawning_stress: NonNegative | None = None
    growth_compensation: NonNegative = 0.0
    stress_compensation: NonNegative = 0.0
    exploitable_share: Annotated[float, NumberInRange(0, 1, excludes_low=True)] = 1.0
    exploitable_decline: NonNegative = 0.0
    sex_products: Proportion = 0.0

    def _check(self) -> None:
        super()._check()
        if (self.r is None) != (self.carrying_capacity is None):
            raise SettingError(
                "missing; logistic growth needs both r and carrying_capacity",
                "r" if self.r is None else "carrying_capacity",
            )
        for key, _ in non_default_fields(self) if self.r is not None else ():
            if key in _MONTHLY_MODEL_KEYS:
                raise SettingError("belongs to the monthly model, and does not go with r", key)
        if self.carrying_capacity is not None and not np.all(
            sum(cast(Any, leaf_values(self.carrying_capacity)))
        ):
            raise SettingError("expected more than 0", "carrying_capacity")
        if (self.growth is None) != (self.spawning_stress is None):
            raise SettingError("give both growth and spawning_stress, or neither")
        if np.any(
            self.constant_predation + self.predation_rate * self._initial_biomass >= self._initial_biomass
        ):
            raise SettingError(
                "predation would take the whole first biomass in a month", "constant_predation"
            )

    @property
    def _initial_biomass(self) -> float:
        return sum(self.biomass.values()) if isinstance(self.biomass, Mapping) else self.biomass
