"""Checks each stock, fleet, survey and manager against the rest of the model.

`ModelChecker` has one check for each kind of entity. It raises a `SettingError` with the key at fault, and
warns of settings that are legal but probably mistakes. `require_known` checks a name, and is used across the
package.
"""

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import cast

import numpy as np
from attrs import evolve, frozen

from limanda.entities.assessment.models import AssessmentModel, CatchAtAge
from limanda.entities.behaviour.allocation import FixedShares
from limanda.entities.behaviour.effort import CatchTarget, EffortRule, EnvironmentalEffort, OpenAccess
from limanda.entities.biology.movement import shares_by_area
from limanda.entities.biology.recruitment import RecruitmentSeries, ResampledRecruitment, ResamplingValues
from limanda.entities.biology.stock import BaseStock, BiomassStock, Stock
from limanda.entities.checks.size import check_size
from limanda.entities.checks.vessels import check_individual_quotas, check_trips
from limanda.entities.fleet import Fleet
from limanda.entities.management.empirical_rules import LengthBasedRule
from limanda.entities.management.harvest_rules import ConstantCatch
from limanda.entities.management.manager import Manager
from limanda.entities.management.survey import Survey
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.curves import Curve
from limanda.entities.parameters.environment import Factor
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.keys import ENTITY_SECTIONS
from limanda.entities.parameters.limits import MAX_AREAS
from limanda.entities.parameters.names import NO_AREAS, Areas
from limanda.entities.parameters.numbers import require_sum_of_one
from limanda.entities.parameters.rule_answers import name_of_rule
from limanda.entities.parameters.settings import Settings, non_default_fields
from limanda.entities.parameters.values import (
    ParameterValue,
    RequiredCoverage,
    ValueContext,
    leaf_values,
    value_in_year,
)
from limanda.entities.populations.lengths import StockLengths
from limanda.entities.quotas.terms import QuotaTerms
from limanda.entities.timeline.overrides import EntitySettings
from limanda.sim.batch import as_array
from limanda.sim.clock import TICKS_PER_YEAR, next_yearly_tick
from limanda.sim.errors import unknown_name_message

_GEAR_KEYS_BY_AGE = (
    "selectivity",
    "landed_fraction",
    "discard_survival",
    "landings_weight",
    "discards_weight",
    "price",
)
"""The keys of a fleet's gear whose values may depend on age or length."""
_STOCK_KEYS_BY_AGE = (
    "natural_mortality",
    "weight",
    "maturity",
    "fecundity",
    "spawning_weight",
    "f_before_spawning",
    "m_before_spawning",
)
"""The keys of a stock whose values may depend on age or length."""
_PROPORTION_KEYS = (
    "maturity",
    "landed_fraction",
    "discard_survival",
    "f_before_spawning",
    "m_before_spawning",
)
"""The keys by age whose values must lie between 0 and 1."""
_EXCLUSIVE_CONTROL_LABELS = {"catch-target": "a catch target", "effort": "the effort"}
"""The values of a manager's `sets` that only one manager may have for a fleet, as errors word them."""


def require_known(what: str, names: Iterable[str] | str | None, known: Collection[str], key: str) -> None:
    """Raise a `SettingError` under `key`, with a suggestion, for the first of `names` that is not `known`.

    `what` is the kind of thing that is named, such as "fleet". `names` may be one name, several or None.
    """
    if isinstance(names, str):
        names = [names]
    for name in names or ():
        if name not in known:
            choices = known.place_names if isinstance(known, Areas) else known
            raise SettingError(unknown_name_message(what, name, choices), key)


def _check_quota_split(what: str, parts: Collection[str], named: Sequence[str] | None, known: Areas) -> None:
    """Check that the parts of a quota cover each fleet or area that the quota binds, exactly once.

    Parameters
    ----------
    what
        What the quota is split by: "fleet" or "area".
    parts
        The names in its `by_fleet` or `by_area`.
    named
        The fleets or areas that the quota is restricted to, or None for all.
    known
        All the names that there are. Fleets too come as `Areas`, for the sake of its `mask` method.
    """
    key = f"by_{what}"
    is_bound = known.mask(named)
    is_covered = known.mask(())
    for name in parts:
        if named and (name not in known or (known.mask([name]) & ~is_bound).any()):
            raise SettingError(f"{name!r} is not among its {what}s: {', '.join(named)}", key)
        require_known(what, name, known, key)
        in_part = known.mask([name])
        overlap = is_covered & in_part
        if overlap.any():
            raise SettingError(f"{name!r} overlaps another part, as in {known[overlap.argmax()]!r}", key)
        is_covered |= in_part
    is_missing = is_bound & ~is_covered
    if is_missing.any():
        raise SettingError(
            f"no share for {known[is_missing.argmax()]!r}; give it one, or leave it out with {what}s = [...]",
            key,
        )


def _has_price(fleet: Fleet) -> bool:
    return any(gear.price is not None for gear in fleet.catches.values())


def _has_costs(fleet: Fleet) -> bool:
    return any(np.all(as_array(cost)) for cost in (fleet.cost, fleet.fixed_cost))


def _needs_biomass(manager: Manager) -> bool:
    """Whether a manager has no assessment, and so needs its survey to give an absolute biomass.

    A user's function may need one too, but that shows only when the function asks for it.
    """
    needs_biomass = (
        manager.rule.needs_biomass or manager.sets == "effort" or manager.max_change_above is not None
    )
    return needs_biomass and manager.assessment is None


@frozen
class ModelChecker:
    """Checks the settings of entities against a model, for the years in which they will be in force.

    Errors name the key at fault. Each `errors_under_key` block adds a part to that key, so that a message
    begins with the whole path, such as `fleets.trawl.catches.cod.selectivity`.
    """

    model: ModelSettings
    years: range
    """The years that tables by year must cover: the whole run, or the years that a change lasts for."""

    def check_all(self) -> None:
        """Check the size of the model, and then every entity in it."""
        check_size(self.model)
        for section in ("environment", *ENTITY_SECTIONS):
            for name, entity in getattr(self.model, section).items():
                self.check_entity(section, name, entity)

    def check_entity(self, section: str, name: str, entity: EntitySettings) -> None:
        """Check one stock, fleet, survey, manager or environmental series, in a section such as "fleets"."""
        with errors_under_key(section):
            if not name or '"' in name:
                raise SettingError(f"expected a name without double quotes, got {name!r}")
            if not isinstance(entity, Settings):
                # The years that a series must cover are checked with whatever uses it.
                RequiredCoverage(range(0)).check(entity, name)
            with errors_under_key(name):
                match entity:
                    case BaseStock():
                        self._check_stock(entity)
                    case Fleet():
                        self._check_fleet(entity)
                    case Survey():
                        self._check_survey(entity)
                    case Manager():
                        self._check_manager(name, entity)

    def check_quota_terms(self, terms: QuotaTerms) -> list[str]:
        """Check the terms of a quota, and return the names of the fleets that it binds."""
        fleets = self.require_fleets_catching(terms.stock, terms.fleets)
        require_known("area", terms.areas, self.model._areas, "areas")
        if terms.in_numbers and not self.model.stocks[terms.stock].age_range:
            raise SettingError(f"{terms.stock} is a biomass stock, without numbers; give tonnes", "numbers")
        if terms.by_fleet:
            known_fleets = Areas(self.model.fleets if terms.fleets else fleets)
            _check_quota_split("fleet", terms.by_fleet, terms.fleets, known_fleets)
        if terms.by_area:
            _check_quota_split("area", terms.by_area, terms.areas, self.model._areas)
        if terms.by_vessel is not None:
            check_individual_quotas(terms, {name: self.model.fleets[name] for name in fleets})
        return fleets

    def require_vessels(self, fleets: Collection[str], *, all_of: bool) -> None:
        """Check that at least one of some fleets has vessels with trips, or with `all_of`, that all do."""
        without_trips = [name for name in fleets if not self.model.fleets[name].trips]
        if len(without_trips) == len(fleets) or (all_of and without_trips):
            subject = f"{without_trips[0]!r} has" if without_trips else "the scenario has"
            raise SettingError(f"it is for fleets with trips, and {subject} none", "fleets")

    def require_fleets_catching(self, stock: str, names: Iterable[str] | None) -> list[str]:
        """Check that the named fleets catch a stock, and return them. With None, return all that catch it."""
        require_known("stock", stock, self.model.stocks, "stock")
        require_known("fleet", names, self.model.fleets, "fleets")
        catching = [name for name, fleet in self.model.fleets.items() if stock in fleet.catches]
        if not_catching := [name for name in names or () if name not in catching]:
            raise SettingError(f"{not_catching[0]!r} does not catch {stock}", "fleets")
        if not catching:
            raise SettingError(f"no fleet catches {stock}", "stock")
        return list(names or catching)

    def _check_stock(self, stock: BaseStock) -> None:
        """Check that a stock's values cover its years, ages and areas, and that its fish have a place."""
        areas = self.model._areas
        coverage = self._required_coverage(stock)
        without_areas = evolve(coverage, areas=NO_AREAS)
        # With a grid or zones, an amount of fish may leave out some areas, which are then empty. Without
        # them, an area that is left out is taken for a mistake.
        for_amounts = evolve(coverage, is_additive=True, needed_areas=() if areas.zones else None)
        if isinstance(stock, Stock):
            first_year = self.model.years[0]
            evolve(for_amounts, years=range(first_year, first_year + 1)).check(stock.numbers, "numbers")
            if stock.growth:
                without_areas.check(getattr(stock.growth, "k", None), "growth.k")
                self._check_environmental_factor(stock.growth.environment, self.years, "growth.environment")
            for key in _STOCK_KEYS_BY_AGE:
                self._check_value_by_age(stock, coverage, getattr(stock, key), key)
            self._check_recruitment(stock)
        is_placed = bool(stock.distribution) or stock.recruit_areas is not None
        if isinstance(stock, BiomassStock):
            if isinstance(stock.biomass, Mapping):
                require_known("area", stock.biomass, areas, "biomass")
            for_amounts.check(stock.biomass, "biomass")
            for_amounts.check(stock.carrying_capacity, "carrying_capacity")
            coverage.check(stock.r, "r")
            context = self._value_context(stock)
            if context.is_by_area(stock.biomass) or context.is_by_area(stock.carrying_capacity):
                is_placed = True
        if len(areas) > 1 and not is_placed and self.model._grid is None:
            raise SettingError("missing; with several areas, give this or a distribution", "recruit_areas")
        self._check_grid_settings(stock)
        self._check_movement(stock, without_areas)

    def _check_movement(self, stock: BaseStock, coverage: RequiredCoverage) -> None:
        """Check a stock's `recruit_areas`, seasonal distributions and rates of mixing between areas."""
        areas = self.model._areas
        if stock.recruit_areas is not None:
            require_known("area", stock.recruit_areas, areas, "recruit_areas")
            with errors_under_key("recruit_areas"):
                shares_by_area(stock.recruit_areas, self._value_context(stock))
        for position, distribution in enumerate(stock.distribution):
            with errors_under_key(f"distribution.{position}"):
                require_known("area", distribution.rest, areas, "rest")
                require_known("area", distribution.shares, areas, "shares")
                if any(other.on == distribution.on for other in stock.distribution[:position]):
                    raise SettingError("another distribution has this date", "on")
                with errors_under_key("shares"):
                    for area, share in distribution.shares.items():
                        coverage.check(share, area)
                    distribution.by_area(self._value_context(stock))
        if not stock.mixing:
            return
        for origin, rates in stock.mixing.rates.items():
            require_known("area", [origin, *rates], areas, "mixing.rates")
            for destination, rate in rates.items():
                key = f"mixing.rates.{origin}.{destination}"
                if destination == origin:
                    raise SettingError("give only the rates to other areas", key)
                coverage.check(rate, key)

    def _check_grid_settings(self, stock: BaseStock) -> None:
        """Check the keys of a stock that need a grid, or that a large grid rules out."""
        sea_grid = self.model._geography.sea_grid
        if sea_grid is None:
            for key, _ in non_default_fields(stock):
                if key in ("diffusion", "positions"):
                    raise SettingError("needs a grid; named areas have recruit_areas and mixing", key)
        if stock.mixing and len(self.model.areas) > MAX_AREAS:
            raise SettingError(f"is for up to {MAX_AREAS:,} areas; on a larger grid, use diffusion", "mixing")
        if sea_grid and stock.positions:
            with errors_under_key("positions"):
                sea_grid.shares_from_positions(stock.positions)
            if outside := sea_grid.count_positions_outside(stock.positions):
                count = len(stock.positions.lon)
                warnings.warn(
                    f"positions: {outside:,} of {count:,} are on land or off the grid", stacklevel=1
                )

    def _check_recruitment(self, stock: Stock) -> None:
        """Check that the tables behind recruitment cover the years in which recruits enter or are born."""
        recruitment = stock.recruitment
        first_year = self.model.years[0]
        recruit_age = stock.ages[0]
        # The first year's recruits are among the initial numbers, unless they have yet to be spawned.
        is_spawned_in_first_year = recruit_age == 0 and recruitment.driver is not None
        first_entry_year = first_year if is_spawned_in_first_year else first_year + 1
        entry_years = range(max(self.years.start, first_entry_year), self.years.stop)
        birth_years = range(entry_years.start - recruit_age, entry_years.stop - recruit_age)

        self._check_environmental_factor(recruitment.environment, birth_years, "recruitment.environment")
        coverage = RequiredCoverage(entry_years)
        coverage.check(_year_keys_only(recruitment.residuals), "recruitment.residuals")
        if isinstance(recruitment, ResampledRecruitment):
            coverage.check(_year_keys_only(recruitment.values), "recruitment.values")
        if isinstance(recruitment, RecruitmentSeries):
            coverage.check(recruitment.values, "recruitment.values")
        years_before_run = range(birth_years.start, min(birth_years.stop, first_year))
        RequiredCoverage(years_before_run).check(stock.earlier_ssb, "earlier_ssb")

    def _check_fleet(self, fleet: Fleet) -> None:
        """Check a fleet's areas, costs, gear and trips, and then its rules for effort and allocation."""
        areas = self.model._areas
        by_year = RequiredCoverage(self.years)
        by_area = RequiredCoverage(self.years, areas, needed_areas=fleet.areas)
        require_known("area", fleet.areas, areas, "areas")
        require_known("stock", fleet.catches, self.model.stocks, "catches")
        by_area.check(fleet.cost, "cost")
        by_year.check(fleet.max_effort, "max_effort")
        by_year.check(fleet.fixed_cost, "fixed_cost")
        require_known("choice", fleet.stops_at, ["first", "last", *fleet.catches], "stops_at")
        for name, gear in fleet.catches.items():
            stock = self.model.stocks[name]
            by_age = evolve(self._required_coverage(stock), needed_areas=fleet.areas)
            with errors_under_key(f"catches.{name}"):
                by_area.check(gear.catchability, "catchability")
                for key in _GEAR_KEYS_BY_AGE:
                    self._check_value_by_age(stock, by_age, getattr(gear, key), key)
            for key in ("landings_weight", "discards_weight"):
                if not stock.age_range and getattr(gear, key) is not None:
                    warnings.warn(
                        f"catches.{name}.{key}: a biomass stock has no fish to weigh, so this multiplies "
                        "the tonnes that are logged. Leave it out, unless that is meant",
                        stacklevel=1,
                    )
        if fleet.trips:
            with errors_under_key("trips"):
                check_trips(fleet, fleet.trips, self.model._geography)
        self._check_effort(fleet)
        self._check_allocation(fleet)

    def _check_effort(self, fleet: Fleet) -> None:
        """Check the table or rule that says how much a fleet fishes."""
        effort = fleet.effort
        by_year = RequiredCoverage(self.years)
        if isinstance(effort, CatchTarget):
            require_known("stock", effort.stock, fleet.catches, "effort.stock")
            by_year.check(effort.tonnes, "effort.tonnes")
        elif isinstance(effort, EnvironmentalEffort):
            for position, factor in enumerate(effort.factors):
                self._check_environmental_factor(factor, self.years, f"effort.factors.{position}")
        elif isinstance(effort, OpenAccess) and not (_has_price(fleet) and _has_costs(fleet)):
            raise SettingError("open access follows profit, so the fleet needs a cost and a price", "effort")
        elif isinstance(effort, Mapping):
            by_year.check(effort, "effort")

    def _check_allocation(self, fleet: Fleet) -> None:
        """Check the rule that says where a fleet fishes. Fixed shares must add up to 1 in every year."""
        allocation = fleet.allocation
        if allocation.measure != "catch" and not _has_price(fleet):
            raise SettingError(
                f"{allocation.measure} needs a price in the fleet's catches", "allocation.measure"
            )
        if not isinstance(allocation, FixedShares) or allocation.shares is None:
            return
        areas = self.model._areas
        can_fish = areas.mask(fleet.areas)
        fishable_places = [place for place in areas.place_names if can_fish[areas.positions(place)].all()]
        require_known("area", allocation.shares, fishable_places, "allocation.shares")
        for area, share in allocation.shares.items():
            RequiredCoverage(self.years).check(share, f"allocation.shares.{area}")
        shares = allocation.shares.values()
        varies_by_year = any(isinstance(share, dict) for share in shares)
        years = self.years if varies_by_year else self.years[:1]
        for year in years:
            require_sum_of_one((value_in_year(share, year) for share in shares), "allocation.shares")

    def _check_survey(self, survey: Survey) -> None:
        """Check the names in a survey, and that its selectivity and sample suit the stock."""
        require_known("stock", survey.stock, self.model.stocks, "stock")
        require_known("area", survey.areas, self.model._areas, "areas")
        require_known("fleet", survey.fleet, self.model.fleets, "fleet")
        if survey.fleet and survey.stock not in self.model.fleets[survey.fleet].catches:
            raise SettingError(f"{survey.fleet!r} does not catch {survey.stock}", "fleet")
        stock = self.model.stocks[survey.stock]
        coverage = evolve(self._required_coverage(stock), needed_areas=survey.areas)
        self._check_value_by_age(stock, coverage, survey.selectivity, "selectivity")
        if survey.sample_size and not stock.age_range:
            raise SettingError("a biomass stock has no ages or lengths to sample", "sample_size")

    def _check_manager(self, name: str, manager: Manager) -> None:
        """Check that a manager has the data that it needs, can control its fleets, and will ever decide."""
        fleet_names = self.check_quota_terms(manager)
        require_known("survey", manager.survey, self.model.surveys, "survey")
        survey = self.model.surveys[manager.survey] if manager.survey else None
        if survey and survey.stock != manager.stock:
            raise SettingError(
                f"{manager.survey!r} is a survey of {survey.stock}, not of {manager.stock}", "survey"
            )
        lacks_fleet_shares = len(fleet_names) > 1 and manager.by_fleet is None
        if manager.sets == "catch-target" and lacks_fleet_shares:
            raise SettingError("missing; a catch target for several fleets needs their shares", "by_fleet")
        if survey and survey.fleet and _needs_biomass(manager):
            raise SettingError(
                f"{manager.survey!r} samples a fleet's catch, and so gives no biomass to decide from "
                "without an assessment",
                "survey",
            )
        fleets = [self.model.fleets[fleet_name] for fleet_name in fleet_names]
        if manager.sets == "catch-target" and any(fleet.trips for fleet in fleets):
            raise SettingError("vessels decide their own effort, so set them a quota or an effort", "sets")
        has_effort_rules = any(fleet.trips or isinstance(fleet.effort, EffortRule) for fleet in fleets)
        if manager.sets == "effort" and has_effort_rules and lacks_fleet_shares:
            raise SettingError("missing; a fleet whose own effort is a rule needs a share", "by_fleet")
        if manager.sets in _EXCLUSIVE_CONTROL_LABELS:
            self._require_sole_control(name, fleet_names)

        last_year = self.model.years[1]
        if manager.first_year and manager.first_year > last_year:
            raise SettingError(
                f"the run ends in {last_year}, so the manager would never decide", "first_year"
            )

        if isinstance(manager.rule, LengthBasedRule) and manager.rule.uses_lengths:
            self._check_length_based_rule(manager, manager.rule)
        if manager.assessment:
            self._check_assessment(manager, manager.assessment)
        if isinstance(manager.rule, ConstantCatch):
            # The first decision may be for a fishing year that began in the calendar year before.
            first_meeting_year = max(self.years.start, manager.first_year or 0)
            meeting = next_yearly_tick(manager.meetings, first_meeting_year * TICKS_PER_YEAR)
            first_decided_year = manager.year.year_at(manager.takes_effect(meeting))
            years = range(min(first_meeting_year, first_decided_year), self.years.stop)
            RequiredCoverage(years).check(manager.rule.tonnes, "rule.tonnes")

    def _require_sole_control(self, name: str, fleet_names: Collection[str]) -> None:
        """Check that no manager but the one named sets effort or a catch target for any of some fleets."""
        for other_name, other in self.model.managers.items():
            if other.sets not in _EXCLUSIVE_CONTROL_LABELS:
                continue
            shared = set(self.require_fleets_catching(other.stock, other.fleets)) & set(fleet_names)
            if other_name != name and shared:
                raise SettingError(
                    f"{other_name!r} sets {_EXCLUSIVE_CONTROL_LABELS[other.sets]} "
                    f"for {min(shared)!r} too; use quotas",
                    "sets",
                )

    def _check_length_based_rule(self, manager: Manager, rule: LengthBasedRule) -> None:
        """Check that a survey measures lengths for the rule, and warn if the rule seems in another unit."""
        survey_name = rule.lengths or cast(str, manager.survey)
        require_known("survey", survey_name, self.model.surveys, "rule.lengths")
        survey, stock = self.model.surveys[survey_name], self.model.stocks[manager.stock]
        if not stock.grows:
            raise SettingError(
                f"the {name_of_rule(rule)} rule needs lengths, and {manager.stock} has no growth", "rule"
            )
        if survey.stock != manager.stock or not survey.sample_size:
            raise SettingError(
                f"{survey_name!r} measures no {manager.stock}; name a survey that has a sample_size",
                "rule.lengths",
            )
        lengths = as_array(self._value_context(stock).lengths)
        shortest, longest = lengths.min(), lengths.max()
        for key in ("linf", "lc", "lref"):
            value = getattr(rule, key)
            if value is None:
                continue
            is_far_too_long = value > 3 * longest
            is_far_too_short = (value > 0) & (value < shortest / 3)
            if np.any(is_far_too_long | is_far_too_short):
                span = f"{shortest:.4g} to {longest:.4g}"
                warnings.warn(f"rule.{key}: the fish run from {span}; is it in that unit?", stacklevel=1)

    def _check_assessment(self, manager: Manager, assessment: AssessmentModel) -> None:
        """Check that a catch-at-age model gets ages."""
        survey, stock = self.model.surveys[cast(str, manager.survey)], self.model.stocks[manager.stock]
        if not isinstance(assessment, CatchAtAge):
            return
        if len(stock.age_range) < 2:
            raise SettingError(
                f"catch-at-age needs two ages or more in {manager.stock}; use production", "assessment"
            )
        if survey.fleet or not survey.sample_size:
            problem = "samples a fleet's catch" if survey.fleet else "has no sample_size"
            raise SettingError(
                f"catch-at-age needs ages from a survey at sea, and {manager.survey!r} {problem}", "survey"
            )
        coverage = self._required_coverage(stock)
        self._check_value_by_age(
            stock, coverage, assessment.natural_mortality, "assessment.natural_mortality"
        )

    def _check_environmental_factor(self, factor: Factor | None, years: range, key: str) -> None:
        """Check that a factor's environmental series exists, and covers some years less the factor's lag."""
        if factor is not None:
            require_known("environmental series", factor.series, self.model.environment, f"{key}.series")
            coverage = RequiredCoverage(range(years.start - factor.lag, years.stop - factor.lag))
            with errors_under_key(key):
                coverage.check(self.model.environment[factor.series], f"series (environment.{factor.series})")

    def _check_value_by_age(
        self, stock: BaseStock, coverage: RequiredCoverage, value: ParameterValue | None, key: str
    ) -> None:
        """Check a value that may depend on age or length, and try out any curves in it.

        A curve that is about 0 for every fish causes a warning, as it is probably in the wrong unit.
        """
        coverage.check(value, key)
        if value is None:
            return
        highest_allowed = 1 if key in _PROPORTION_KEYS else np.inf
        negligible = 1e-3 if key in (*_PROPORTION_KEYS, "selectivity") else 1e-12
        for curve in leaf_values(value):
            if not isinstance(curve, Curve):
                continue
            context = self._value_context(stock)
            with errors_under_key(key):
                values = context.evaluate(curve, key, highest_allowed)
            if values.max() < negligible:
                is_by_age = context.lengths is None or curve.by == "age"
                sizes = as_array(context.ages if is_by_age else context.lengths)
                warnings.warn(
                    f"{key}: the curve is about 0 for every fish. "
                    f"Their {'ages' if is_by_age else 'lengths'} run from "
                    f"{np.min(sizes):.4g} to {np.max(sizes):.4g}; is the curve in that unit?",
                    stacklevel=1,
                )

    def _required_coverage(self, stock: BaseStock) -> RequiredCoverage:
        """The years, areas and ages that a value for a stock must cover."""
        return RequiredCoverage(self.years, self.model._areas, ages=stock.age_range, has_growth=stock.grows)

    def _value_context(self, stock: BaseStock) -> ValueContext:
        """The stock's ages and lengths in the first of the `years`, on which values can be tried out."""
        growth = stock.growth if isinstance(stock, Stock) else None
        size_classes = len(growth.size_classes) if growth else 1
        context = ValueContext(self.model._areas, self.years[0], stock.age_range or range(1), size_classes)
        if not growth:
            return context
        return evolve(context, lengths=StockLengths(growth, context).steps().lengths)


def _year_keys_only(sample: ResamplingValues | None) -> ParameterValue | None:
    """Replace the lists in a resampling table by 0, so that only its years are checked.

    Otherwise the lists would be taken for values by age.
    """
    return dict.fromkeys(sample, 0.0) if isinstance(sample, Mapping) else None
