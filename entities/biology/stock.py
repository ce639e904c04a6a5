"""The settings of a stock, which is described either by age and size or as one biomass.

Each table under a scenario's `stocks` is read as a `Stock` or, if it has `biomass` and no `ages`, as a
`BiomassStock`. Both take the keys of `BaseStock`, which say where the fish are and how they move. The classes
in `limanda.entities.populations` simulate the fish from these settings.
"""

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
    "constant_predation",
    "predation_rate",
    "growth",
    "spawning_stress",
    "growth_compensation",
    "stress_compensation",
    "exploitable_share",
    "exploitable_decline",
    "sex_products",
}
"""The keys of a `BiomassStock` that do not go with logistic growth."""


def _read_biomass(value: object) -> object:
    """Read a first biomass: a positive number, or a table by area with some fish in it."""
    if not isinstance(value, Mapping):
        return reader_for(Positive)(value)
    by_area = reader_for(Mapping[str, NonNegative])(value)
    if not np.all(sum(by_area.values())):
        raise SettingError("expected some fish in at least one area")
    return by_area


@settings
class BaseStock(Settings):
    """The base class of both kinds of stock, with the keys that say where the fish are and how they move.

    Unless the first year's fish are given by area, they are placed by the `distribution` in force, or else by
    `recruit_areas`.

    Parameters
    ----------
    distribution
        Yearly migrations, each of which shares the fish out among the areas on a date.
    mixing
        Gradual movement between areas.
    recruit_areas
        The shares in which recruits settle, by area or zone. The default is the `distribution` in force or,
        on a grid, an even density.
    positions
        On a grid, in place of `recruit_areas`: the positions and densities at which fish were found.
    diffusion
        On a grid, how fast fish spread to neighbouring cells, in square km a year.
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
        """Build a stock from a table: a `BiomassStock` if it has `biomass` and no `ages`, else a `Stock`."""
        if cls is not BaseStock or isinstance(value, BaseStock):
            return super().read(value)
        as_biomass = isinstance(value, Mapping) and "biomass" in value and "ages" not in value
        return (BiomassStock if as_biomass else Stock).read(value)

    @property
    def age_range(self) -> range:
        """All the stock's ages, which are none for a biomass stock."""
        return range(0)

    @property
    def grows(self) -> bool:
        """Whether the fish have lengths, which follow a growth model."""
        return False


@settings
class Stock(BaseStock):
    """A fish stock that is structured by age and, if it has `growth`, by length and size class.

    A key that is "by age" takes a number, a list, a curve, or a table of these by year or by area. The keys
    of `BaseStock`, such as `distribution` and `mixing`, say where the fish are and how they move.

    Spawning stock biomass (SSB) is the biomass of the mature fish at `spawning_time`. To count SSB as an
    assessment does, give `spawning_weight`, `f_before_spawning` and `m_before_spawning`.

    Parameters
    ----------
    ages
        The first and the last age. Recruits enter at the first.
    numbers
        Thousands of fish by age on the first 1 January, recruits included.
    natural_mortality
        The instantaneous rate M per year, by age.
    weight
        The weight of a fish in kg, by age.
    maturity
        The fraction of the fish that are mature, by age.
    recruitment
        A stock-recruitment model, or a function from spawners to thousands of recruits.
    plus_group
        Whether the last age also holds all older fish. If not, fish that pass it leave the model.
    fbar_ages
        The first and the last of the ages over which F is averaged to give Fbar. The default is all ages.
    spawning_time
        The yearly date of spawning, such as `"04-01"` or 0.25. The default is 1 January.
    growth
        A model of growth in length. With one, curves are of length unless they say otherwise.
    fecundity
        Eggs per mature female, by age. It is needed if recruitment depends on eggs.
    female_share
        The fraction of the mature fish that lay eggs.
    earlier_ssb
        Tonnes of SSB in the years before the run, as a number or by year, for the recruits that were spawned
        then. The default is the first year's SSB.
    known_recruits
        Thousands of recruits by year of entry, which replace the model's in the years listed.
    spawning_weight
        The kg that a mature fish adds to SSB, by age. The default is `weight`.
    f_before_spawning, m_before_spawning
        The fractions of the year's F and M after which SSB is counted, by age. The default is what has passed
        by `spawning_time`.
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
        """Refuse ages out of order, and keys that need another key or do not fit the ages."""
        super()._check()
        first, last = self.ages
        age_count = last - first + 1
        if age_count < (2 if self.plus_group else 1):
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
        if self.growth and self.growth.lengths and len(self.growth.lengths) != age_count:
            got = len(self.growth.lengths)
            raise SettingError(f"expected {age_count} values, one for each age, got {got}", "growth.lengths")

    @property
    def age_range(self) -> range:
        return range(self.ages[0], self.ages[1] + 1)

    @property
    def grows(self) -> bool:
        return self.growth is not None

    def recruits_known_in(self, year: int) -> float | None:
        """The thousands of recruits that `known_recruits` gives for a year of entry, or else None."""
        return self.known_recruits.get(str(year)) if self.known_recruits else None


@settings
class BiomassStock(BaseStock):
    """A stock without ages, which is one biomass in each area.

    With `r` and `carrying_capacity` (K), the stock follows the logistic or Schaefer surplus production model
    in each area: dB/dt = r B (1 - B / K) - F B.

    Otherwise the stock follows the monthly model of Laevastu and Marasco 1983, B' = B exp(g - c - s - f).
    Here g is growth, s is spawning stress mortality, and f is the month's fishing mortality. Predators take C
    = constant_predation + predation_rate B, so that c = -ln(1 - C / B). The keys from `constant_predation` on
    belong to this model, and its coefficients are per month.

    The keys of `BaseStock`, such as `distribution` and `mixing`, say where the fish are and how they move.

    Parameters
    ----------
    biomass
        The biomass at the start of the run, which may be by area.
    unit
        The name of the unit of biomass and catch.
    r
        The intrinsic rate of increase per year, which may be by area or year.
    carrying_capacity
        The unfished biomass K, which may be by area or year. One number for all areas is spread as the first
        biomass is.
    constant_predation
        The biomass that predators take each month, whatever the size of the stock.
    predation_rate
        The fraction of the biomass that predators take each month, on top of that.
    growth, spawning_stress
        The coefficients g and s. Give both or neither. Without them, g - s balances predation at the first
        biomass, and s has no lower bound.
    growth_compensation
        Fishing raises growth to g + growth_compensation f.
    stress_compensation
        Fishing lowers spawning stress to s - stress_compensation f.
    exploitable_share
        The fraction of the unfished biomass that is exploitable.
    exploitable_decline
        Fishing lowers that fraction to exploitable_share - exploitable_decline f.
    sex_products
        At each year's end, the biomass loses this fraction times the relative fall in the exploitable share.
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
        """Refuse a mixture of the two models' keys, half of a pair of keys, or a stock that cannot last."""
        super()._check()
        if (self.r is None) != (self.carrying_capacity is None):
            raise SettingError(
                "missing; logistic growth needs both r and carrying_capacity",
                "r" if self.r is None else "carrying_capacity",
            )
        if self.r is not None:
            for key, _ in non_default_fields(self):
                if key in _MONTHLY_MODEL_KEYS:
                    raise SettingError("belongs to the monthly model, and does not go with r", key)
        if self.carrying_capacity is not None:
            total_capacity = sum(cast(Any, leaf_values(self.carrying_capacity)))
            if not np.all(total_capacity):
                raise SettingError("expected more than 0", "carrying_capacity")
        if (self.growth is None) != (self.spawning_stress is None):
            raise SettingError("give both growth and spawning_stress, or neither")
        first_predation = self.constant_predation + self.predation_rate * self._initial_biomass
        if np.any(first_predation >= self._initial_biomass):
            raise SettingError(
                "predation would take the whole first biomass in a month", "constant_predation"
            )

    @property
    def _initial_biomass(self) -> float:
        """The first biomass of all areas together."""
        return sum(self.biomass.values()) if isinstance(self.biomass, Mapping) else self.biomass
