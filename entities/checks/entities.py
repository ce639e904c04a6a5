"""Checks each stock, fleet, survey and manager against the rest of the model."""

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import cast

import numpy as np
from attrs import evolve, frozen

from limanda.entities.assessment.models import AssessmentModel, CatchAtAge
from limanda.entities.behaviour.allocation import FixedShares
from limanda.entities.behaviour.effort import CatchTarget, EffortRule, EnvironmentalEffort, OpenAccess
from limanda.entities.behaviour.vessel_allocation import Vessels
from limanda.entities.biology.movement import shares_by_area
from limanda.entities.biology.recruitment import RecruitmentSeries, ResampledRecruitment, ResamplingValues
from limanda.entities.biology.stock import BaseStock, BiomassStock, Stock
from limanda.entities.checks.vessels import check_individual_quotas, check_trips
from limanda.entities.fleet import Fleet
from limanda.entities.management.empirical_rules import LengthBasedRule
from limanda.entities.management.harvest_rules import ConstantCatch, ConstantF, HockeyStick, Ices
from limanda.entities.management.manager import Manager
from limanda.entities.management.survey import Survey
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.curves import Curve
from limanda.entities.parameters.environment import Factor
from limanda.entities.parameters.errors import SettingError, errors_under_key
from limanda.entities.parameters.limits import MAX_AREAS, MAX_STATE_SIZE
from limanda.entities.parameters.names import NO_AREAS, Areas
from limanda.entities.parameters.numbers import require_sum_of_one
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
_STATE_SIZE_PER_VESSEL = 10
_EXCLUSIVE_CONTROL_LABELS = {"catch-target": "a catch target", "effort": "the effort"}
_PROPORTION_KEYS = (
    "maturity",
    "landed_fraction",
    "discard_survival",
    "f_before_spawning",
    "m_before_spawning",
)
_STOCK_KEYS_BY_AGE = (
    "natural_mortality",
    "weight",
    "maturity",
    "fecundity",
    "spawning_weight",
    *_PROPORTION_KEYS[-2:],
)


def require_known(what: str, names: Iterable[str] | str | None, known: Collection[str], key: str) -> None:
    for name in [names] if isinstance(names, str) else names or ():
        if name not in known:
            raise SettingError(
                unknown_name_message(what, name, known.place_names if isinstance(known, Areas) else known),
                key,
            )


def _check_quota_split(what: str, parts: Collection[str], named: Sequence[str] | None, known: Areas) -> None:
    """The parts of a quota must cover all that it binds, once each."""
    key, whole, covered = f"by_{what}", known.mask(named), known.mask(())
    for name in parts:
        if named and (name not in known or (known.mask([name]) > whole).any()):
            raise SettingError(f"{name!r} is not among its {what}s: {', '.join(named)}", key)
        require_known(what, name, known, key)
        if (twice := covered & known.mask([name])).any():
            raise SettingError(f"{name!r} overlaps another part, as in {known[twice.argmax()]!r}", key)
        covered |= known.mask([name])
    if (missing := whole > covered).any():
        raise SettingError(
            f"no share for {known[missing.argmax()]!r}; give it one, or leave it out with {what}s = [...]",
            key,
        )


def _has_costs(fleet: Fleet) -> bool:
    return any(np.all(np.asarray(cost)) for cost in (fleet.cost, fleet.fixed_cost))


def _needs_biomass(manager: Manager) -> bool:
    """Whether a rule of a user's does shows only when it asks."""
    by_its_rule = isinstance(manager.rule, ConstantF | HockeyStick | Ices)
    needs = by_its_rule or manager.sets == "effort" or manager.max_change_above is not None
    return needs and manager.assessment is None


def state_size(model: ModelSettings) -> int:
    """Roughly how many numbers one replicate works on at once."""
    cells = sum(
        len(stock.age_range) * (len(stock.growth.size_classes) * 60 if stock.growth else 1)
        if isinstance(stock, Stock)
        else 1
        for stock in model.stocks.values()
    )
    vessels = sum(
        each.allocation.count for each in model.fleets.values() if isinstance(each.allocation, Vessels)
    )
    return len(model.areas) * (cells + vessels) + _STATE_SIZE_PER_VESSEL * count_vessel_stock_pairs(model)


def count_vessel_stock_pairs(model: ModelSettings) -> int:
    """The vessels with trips, each counted once for every stock that it catches."""
    return sum(each.trips.count * len(each.catches) for each in model.fleets.values() if each.trips)


@frozen
class ModelChecker:
    """Checks settings that will be in force for some `years`."""

    model: ModelSettings
    years: range

    def check_all(self) -> None:
        if (size := state_size(self.model)) > MAX_STATE_SIZE:
            raise SettingError(
                f"areas x ages x size classes x steps, with vessels x areas, come to {size:,} numbers; "
                f"the limit is {MAX_STATE_SIZE:,}"
            )
        for section in ("environment", "stocks", "fleets", "surveys", "managers"):
            for name, part in getattr(self.model, section).items():
                self.check_entity(section, name, part)

    def check_entity(self, section: str, name: str, part: EntitySettings) -> None:
        with errors_under_key(section):
            if not name or '"' in name:
                raise SettingError(f"expected a name without double quotes, got {name!r}")
            if not isinstance(part, Settings):
                RequiredCoverage(range(0)).check(part, name)
            with errors_under_key(name):
                match part:
                    case BaseStock():
                        self._check_stock(part)
                    case Fleet():
                        self._check_fleet(part)
                    case Survey():
                        self._check_survey(part)
                    case Manager():
                        self._check_manager(name, part)

    def check_quota_terms(self, terms: QuotaTerms) -> list[str]:
        """Check the terms of a quota, and name the fleets that it binds."""
        fleets = self.require_fleets_catching(terms.stock, terms.fleets)
        require_known("area", terms.areas, self.model._areas, "areas")
        if terms.in_numbers and not self.model.stocks[terms.stock].age_range:
            raise SettingError(f"{terms.stock} is a biomass stock, without numbers; give tonnes", "numbers")
        if terms.by_fleet:
            _check_quota_split(
                "fleet", terms.by_fleet, terms.fleets, Areas(self.model.fleets if terms.fleets else fleets)
            )
        if terms.by_area:
            _check_quota_split("area", terms.by_area, terms.areas, self.model._areas)
        if terms.by_vessel is not None:
            check_individual_quotas(terms, {name: self.model.fleets[name] for name in fleets})
        return fleets

    def require_vessels(self, fleets: Collection[str], *, all_of: bool) -> None:
        without = [name for name in fleets if not self.model.fleets[name].trips]
        if len(without) == len(fleets) or (all_of and without):
            who = f"{without[0]!r} has" if without else "the scenario has"
            raise SettingError(f"it is for fleets with trips, and {who} none", "fleets")

    def require_fleets_catching(self, stock: str, names: Iterable[str] | None) -> list[str]:
        require_known("stock", stock, self.model.stocks, "stock")
        require_known("fleet", names, self.model.fleets, "fleets")
        catching = [name for name, fleet in self.model.fleets.items() if stock in fleet.catches]
        if idle := [name for name in names or () if name not in catching]:
            raise SettingError(f"{idle[0]!r} does not catch {stock}", "fleets")
        if not catching:
            raise SettingError(f"no fleet catches {stock}", "stock")
        return list(names or catching)

    def _check_stock(self, stock: BaseStock) -> None:
        areas, shape = self.model._areas, self._required_coverage(stock)
        plain, first_year = evolve(shape, areas=NO_AREAS), range(self.model.years[0], self.model.years[0] + 1)
        # Fish are put only where they are said to be, unless named areas leave one out by mistake.
        amounts = evolve(shape, is_additive=True, needed_areas=() if areas.zones else None)
        if isinstance(stock, Stock):
            evolve(amounts, years=first_year).check(stock.numbers, "numbers")
            if stock.growth:
                plain.check(getattr(stock.growth, "k", None), "growth.k")
                self._check_environmental_factor(stock.growth.environment, self.years, "growth.environment")
            for key in _STOCK_KEYS_BY_AGE:
                self._check_value_by_age(stock, shape, getattr(stock, key), key)
            self._check_recruitment(stock)
        is_placed = bool(stock.distribution) or stock.recruit_areas is not None
        if isinstance(stock, BiomassStock):
            if isinstance(stock.biomass, Mapping):
                require_known("area", stock.biomass, areas, "biomass")
            amounts.check(stock.biomass, "biomass")
            amounts.check(stock.carrying_capacity, "carrying_capacity")
            shape.check(stock.r, "r")
            is_placed |= any(
                map(self._value_context(stock).is_by_area, (stock.biomass, stock.carrying_capacity))
            )
        if len(areas) > 1 and not is_placed and self.model._grid is None:
            raise SettingError("missing; with several areas, give this or a distribution", "recruit_areas")
        self._check_grid_settings(stock)
        if stock.recruit_areas is not None:
            require_known("area", stock.recruit_areas, areas, "recruit_areas")
            with errors_under_key("recruit_areas"):
                shares_by_area(stock.recruit_areas, self._value_context(stock))
        for position, each in enumerate(stock.distribution):
            with errors_under_key(f"distribution.{position}"):
                require_known("area", each.rest, areas, "rest")
                require_known("area", each.shares, areas, "shares")
                if any(other.on == each.on for other in stock.distribution[:position]):
                    raise SettingError("another distribution has this date", "on")
                with errors_under_key("shares"):
                    for area, share in each.shares.items():
                        plain.check(share, area)
                    each.by_area(self._value_context(stock))
        for origin, row in stock.mixing.rates.items() if stock.mixing else ():
            require_known("area", [origin, *row], areas, "mixing.rates")
            for destination, rate in row.items():
                if destination == origin:
                    raise SettingError(
                        "give only the rates to other areas", f"mixing.rates.{origin}.{origin}"
                    )
                plain.check(rate, f"mixing.rates.{origin}.{destination}")

    def _check_grid_settings(self, stock: BaseStock) -> None:
        sea_grid = self.model._geography.sea_grid
        for key, _ in non_default_fields(stock) if sea_grid is None else ():
            if key in ("diffusion", "positions"):
                raise SettingError("needs a grid; named areas have recruit_areas and mixing", key)
        if stock.mixing and len(self.model.areas) > MAX_AREAS:
            raise SettingError(f"is for up to {MAX_AREAS:,} areas; on a larger grid, use diffusion", "mixing")
        if sea_grid and stock.positions:
            with errors_under_key("positions"):
                sea_grid.shares_from_positions(stock.positions)
            if strays := sea_grid.count_positions_outside(stock.positions):
                count = len(stock.positions.lon)
                warnings.warn(f"positions: {strays:,} of {count:,} are on land or off the grid", stacklevel=1)

    def _check_recruitment(self, stock: Stock) -> None:
        model, first, age = stock.recruitment, self.model.years[0], stock.ages[0]
        # The first year's recruits are among the first numbers, unless they have yet to be spawned.
        entering = range(max(self.years.start, first + (age > 0 or model.driver is None)), self.years.stop)
        born = range(entering.start - age, entering.stop - age)
        self._check_environmental_factor(model.environment, born, "recruitment.environment")
        RequiredCoverage(entering).check(_year_keys_only(model.residuals), "recruitment.residuals")
        if isinstance(model, ResampledRecruitment):
            RequiredCoverage(entering).check(_year_keys_only(model.values), "recruitment.values")
        if isinstance(model, RecruitmentSeries):
            RequiredCoverage(entering).check(model.values, "recruitment.values")
            listed = model.values.get(str(first)) if isinstance(model.values, dict) else None
            at_start = stock.numbers[0] if isinstance(stock.numbers, tuple) else None
            if (
                listed is not None
                and (age > 0 or at_start != 0)
                and isinstance(at_start, float)
                and isinstance(listed, float)
                and not np.isclose(listed, at_start, rtol=1e-3)
            ):
                warnings.warn(
                    f"recruitment.values has {listed:g} for {first}, "
                    "but that year's recruits are the first of "
                    f"numbers, {at_start:g}",
                    stacklevel=1,
                )
        RequiredCoverage(range(born.start, min(born.stop, first))).check(stock.earlier_ssb, "earlier_ssb")

    def _check_fleet(self, fleet: Fleet) -> None:
        areas, yearly = self.model._areas, RequiredCoverage(self.years)
        require_known("area", fleet.areas, areas, "areas")
        require_known("stock", fleet.catches, self.model.stocks, "catches")
        by_area = RequiredCoverage(self.years, areas, fleet.areas)
        by_area.check(fleet.cost, "cost")
        yearly.check(fleet.max_effort, "max_effort")
        yearly.check(fleet.fixed_cost, "fixed_cost")
        require_known("choice", fleet.stops_at, ["first", "last", *fleet.catches], "stops_at")
        for name, gear in fleet.catches.items():
            stock = self.model.stocks[name]
            with errors_under_key(f"catches.{name}"):
                by_area.check(gear.catchability, "catchability")
                for key in _GEAR_KEYS_BY_AGE:
                    self._check_value_by_age(
                        stock,
                        evolve(self._required_coverage(stock), needed_areas=fleet.areas),
                        getattr(gear, key),
                        key,
                    )

        if fleet.trips:
            with errors_under_key("trips"):
                check_trips(fleet, fleet.trips, self.model._geography)
        effort, allocation = fleet.effort, fleet.allocation
        priced = any(gear.price is not None for gear in fleet.catches.values())
        if isinstance(effort, CatchTarget):
            require_known("stock", effort.stock, fleet.catches, "effort.stock")
            yearly.check(effort.tonnes, "effort.tonnes")
        elif isinstance(effort, EnvironmentalEffort):
            for position, factor in enumerate(effort.factors):
                self._check_environmental_factor(factor, self.years, f"effort.factors.{position}")
        elif isinstance(effort, OpenAccess) and not (priced and _has_costs(fleet)):
            raise SettingError("open access follows profit, so the fleet needs a cost and a price", "effort")
        elif isinstance(effort, Mapping):
            yearly.check(effort, "effort")
        if allocation.measure != "catch" and not priced:
            raise SettingError(
                f"{allocation.measure} needs a price in the fleet's catches", "allocation.measure"
            )
        if isinstance(allocation, FixedShares) and allocation.shares is not None:
            reach = areas.mask(fleet.areas)
            within = [place for place in areas.place_names if reach[areas.positions(place)].all()]
            require_known("area", allocation.shares, within, "allocation.shares")
            for area, share in allocation.shares.items():
                yearly.check(share, f"allocation.shares.{area}")
            varies = any(isinstance(share, dict) for share in allocation.shares.values())
            for year in self.years if varies else self.years[:1]:
                require_sum_of_one(
                    (value_in_year(each, year) for each in allocation.shares.values()), "allocation.shares"
                )

    def _check_survey(self, survey: Survey) -> None:
        require_known("stock", survey.stock, self.model.stocks, "stock")
        require_known("area", survey.areas, self.model._areas, "areas")
        require_known("fleet", survey.fleet, self.model.fleets, "fleet")
        if survey.fleet and survey.stock not in self.model.fleets[survey.fleet].catches:
            raise SettingError(f"{survey.fleet!r} does not catch {survey.stock}", "fleet")
        stock = self.model.stocks[survey.stock]
        self._check_value_by_age(
            stock,
            evolve(self._required_coverage(stock), needed_areas=survey.areas),
            survey.selectivity,
            "selectivity",
        )
        if survey.sample_size and not stock.age_range:
            raise SettingError("a biomass stock has no ages or lengths to sample", "sample_size")

    def _check_manager(self, own_name: str, manager: Manager) -> None:
        fleets, last = self.check_quota_terms(manager), self.model.years[1]
        require_known("survey", manager.survey, self.model.surveys, "survey")
        if manager.survey and (watched := self.model.surveys[manager.survey].stock) != manager.stock:
            raise SettingError(
                f"{manager.survey!r} is a survey of {watched}, not of {manager.stock}", "survey"
            )
        if manager.sets == "catch-target" and len(fleets) > 1 and manager.by_fleet is None:
            raise SettingError("missing; a catch target for several fleets needs their shares", "by_fleet")
        if manager.survey and self.model.surveys[manager.survey].fleet and _needs_biomass(manager):
            raise SettingError(
                f"{manager.survey!r} samples a fleet's catch, and so gives no biomass to decide from "
                "without an assessment",
                "survey",
            )
        own = [self.model.fleets[each] for each in fleets]
        if manager.sets == "catch-target" and any(each.trips for each in own):
            raise SettingError("vessels decide their own effort, so set them a quota or an effort", "sets")
        has_rules = any(each.trips or isinstance(each.effort, EffortRule) for each in own)
        if manager.sets == "effort" and len(fleets) > 1 and has_rules and manager.by_fleet is None:
            raise SettingError("missing; a fleet whose own effort is a rule needs a share", "by_fleet")
        for name, other in self.model.managers.items() if manager.sets in _EXCLUSIVE_CONTROL_LABELS else ():
            theirs = (
                set(self.require_fleets_catching(other.stock, other.fleets))
                if other.sets in _EXCLUSIVE_CONTROL_LABELS
                else set()
            )
            if name != own_name and (shared := theirs & set(fleets)):
                raise SettingError(
                    f"{name!r} sets {_EXCLUSIVE_CONTROL_LABELS[other.sets]} "
                    f"for {min(shared)!r} too; use quotas",
                    "sets",
                )
        if manager.first_year and manager.first_year > last:
            raise SettingError(f"the run ends in {last}, so the manager would never decide", "first_year")
        if manager.survey and manager.lag > last - self.model.years[0] + 1:
            warnings.warn(f"the lag of {own_name} is longer than the run, so it never decides", stacklevel=1)
        if isinstance(manager.rule, LengthBasedRule) and manager.rule.uses_lengths:
            self._check_length_based_rule(manager, manager.rule)
        if manager.assessment:
            self._check_assessment(own_name, manager, manager.assessment)
        if isinstance(manager.rule, ConstantCatch):
            first = max(self.years.start, manager.first_year or 0)
            meeting = next_yearly_tick(manager.meetings, first * TICKS_PER_YEAR)
            first = min(first, manager.year.year_at(manager.takes_effect(meeting)))
            RequiredCoverage(range(first, self.years.stop)).check(manager.rule.tonnes, "rule.tonnes")

    def _check_length_based_rule(self, manager: Manager, rule: LengthBasedRule) -> None:
        name, key = rule.lengths or cast(str, manager.survey), "rule.lengths"
        require_known("survey", name, self.model.surveys, key)
        survey, stock = self.model.surveys[name], self.model.stocks[manager.stock]
        if not stock.grows:
            raise SettingError(
                f"the {rule.tag} rule needs lengths, and {manager.stock} has no growth", "rule"
            )
        if survey.stock != manager.stock or not survey.sample_size:
            raise SettingError(
                f"{name!r} measures no {manager.stock}; name a survey that has a sample_size", key
            )
        lengths = np.asarray(self._value_context(stock).lengths)
        for key in ("linf", "lc", "lref"):
            value = getattr(rule, key)
            if value is not None and np.any(
                (value > 3 * lengths.max()) | (value > 0) & (value < lengths.min() / 3)
            ):
                span = f"{lengths.min():.4g} to {lengths.max():.4g}"
                warnings.warn(f"rule.{key}: the fish run from {span}; is it in that unit?", stacklevel=1)

    def _check_assessment(self, own_name: str, manager: Manager, model: AssessmentModel) -> None:
        survey, stock = self.model.surveys[cast(str, manager.survey)], self.model.stocks[manager.stock]
        if model.min_years > self.model.years[1] - self.model.years[0]:
            warnings.warn(
                f"the run is over before {own_name} has the min_years of its assessment", stacklevel=1
            )
        if not isinstance(model, CatchAtAge):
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
        self._check_value_by_age(
            stock, self._required_coverage(stock), model.natural_mortality, "assessment.natural_mortality"
        )

    def _check_environmental_factor(self, factor: Factor | None, years: range, key: str) -> None:
        if factor is not None:
            require_known("environmental series", factor.series, self.model.environment, f"{key}.series")
            needed = RequiredCoverage(range(years.start - factor.lag, years.stop - factor.lag))
            with errors_under_key(key):
                needed.check(self.model.environment[factor.series], f"series (environment.{factor.series})")

    def _check_value_by_age(
        self, stock: BaseStock, shape: RequiredCoverage, value: ParameterValue | None, key: str
    ) -> None:
        shape.check(value, key)
        for curve in leaf_values(0.0 if value is None else value):
            if isinstance(curve, Curve):
                cells = self._value_context(stock)
                with errors_under_key(key):
                    found = cells.evaluate(curve, key, 1 if key in _PROPORTION_KEYS else np.inf)
                if found.max() < (1e-3 if key in (*_PROPORTION_KEYS, "selectivity") else 1e-12):
                    by_age = cells.lengths is None or curve.by == "age"
                    sizes = np.asarray(cells.ages if by_age else cells.lengths)
                    warnings.warn(
                        f"{key}: the curve is about 0 for every fish. "
                        f"Their {'ages' if by_age else 'lengths'} run from "
                        f"{np.min(sizes):.4g} to {np.max(sizes):.4g}; is the curve in that unit?",
                        stacklevel=1,
                    )

    def _required_coverage(self, stock: BaseStock) -> RequiredCoverage:
        return RequiredCoverage(self.years, self.model._areas, None, stock.age_range, stock.grows)

    def _value_context(self, stock: BaseStock) -> ValueContext:
        growth = stock.growth if isinstance(stock, Stock) else None
        classes = len(growth.size_classes) if growth else 1
        cells = ValueContext(self.model._areas, self.years[0], stock.age_range or range(1), classes)
        return evolve(cells, lengths=StockLengths(growth, cells).steps().lengths) if growth else cells


def _year_keys_only(sample: ResamplingValues | None) -> ParameterValue | None:
    """Only the years of a sample are checked, as its lists are not by age."""
    return dict.fromkeys(sample, 0.0) if isinstance(sample, Mapping) else None
