"""Checks for the settings of stocks, and the environmental series, that can have no effect."""

from collections.abc import Iterator, Mapping

import numpy as np

from limanda.entities.biology.recruitment import RecruitmentSeries, ResampledRecruitment
from limanda.entities.biology.stock import BiomassStock, Stock
from limanda.entities.checks.unused.states import ModelState, UnusedSetting, is_built_in
from limanda.entities.parameters.environment import Factor
from limanda.entities.parameters.keys import join_key, walk_settings
from limanda.entities.parameters.settings import Settings
from limanda.entities.timeline.actions import Release
from limanda.entities.timeline.conditions import When


def check_environment(state: ModelState) -> Iterator[UnusedSetting]:
    """Yield the environmental series that nothing reads. A user's rule could read any."""
    model = state.model
    unread = dict.fromkeys(model.environment)
    if not unread:
        return
    for _, item in walk_settings((model.stocks, model.fleets, model.managers, model.timeline)):
        if callable(item) or (isinstance(item, Settings) and not is_built_in(item)):
            return
        if isinstance(item, Factor | When) and item.series:
            unread.pop(item.series, None)
    for name in unread:
        yield UnusedSetting(
            join_key("environment", name),
            "no growth, recruitment, effort or condition names it as its series",
        )


def check_stocks(state: ModelState) -> Iterator[UnusedSetting]:
    """Yield the unused settings of all stocks."""
    for name, stock in state.model.stocks.items():
        if isinstance(stock, Stock):
            found = [*_check_spawning(stock), *_check_first_recruits(stock, state.model.years[0])]
        elif isinstance(stock, BiomassStock):
            found = [*_check_monthly_model(stock), *_check_biomass_placement(state, name, stock)]
        for key, reason in found:
            yield UnusedSetting(f"{join_key('stocks', name)}.{key}", reason)


def _check_spawning(stock: Stock) -> Iterator[tuple[str, str]]:
    """Yield the keys of spawning and recruitment that lack the key which they act on."""
    recruitment = stock.recruitment
    if stock.fecundity is None:
        yield "female_share", "it serves only to count eggs, and the stock has no fecundity"

    is_drawn = recruitment.sigma or recruitment.residuals or isinstance(recruitment, ResampledRecruitment)
    if is_built_in(recruitment) and not is_drawn:
        yield "recruitment.autocorrelation", "recruitment has no sigma or residuals, so it does not vary"

    # Beside `known_recruits` it is a record of an assessment's stock-recruit pairs.
    if stock.known_recruits is None:
        if recruitment.driver is None:
            yield "earlier_ssb", "recruitment does not depend on spawners"
        elif stock.ages[0] <= 1:
            yield "earlier_ssb", f"recruits enter at age {stock.ages[0]}, so all are spawned within the run"


def _check_first_recruits(stock: Stock, first_year: int) -> Iterator[tuple[str, str]]:
    """Yield the first year of a table of recruits if it differs from the initial numbers, which prevail."""
    in_numbers = stock.numbers[0] if isinstance(stock.numbers, tuple) else None
    if not isinstance(in_numbers, float) or (stock.ages[0] == 0 and in_numbers == 0):
        return
    tables: dict[str, object] = {}
    if all(int(year) >= first_year for year in stock.known_recruits or ()):  # If not, they are a record.
        tables["known_recruits"] = stock.known_recruits
    if isinstance(stock.recruitment, RecruitmentSeries):
        tables["recruitment.values"] = stock.recruitment.values
    for key, table in tables.items():
        in_table = table.get(str(first_year)) if isinstance(table, Mapping) else None
        if isinstance(in_table, float) and not np.isclose(in_table, in_numbers, rtol=1e-3):
            yield f"{key}.{first_year}", f"that year's recruits are the first of numbers, {in_numbers:g}"


def _check_monthly_model(stock: BiomassStock) -> Iterator[tuple[str, str]]:
    """Yield the coefficients that act only through another, which is 0."""
    if not stock.exploitable_decline:
        yield "sex_products", "without an exploitable_decline, the exploitable share never falls"
    if stock.spawning_stress == 0:
        yield "stress_compensation", "spawning_stress is 0, and cannot fall below that"


def gains_unplaced_fish(state: ModelState, name: str) -> bool:
    """Whether a stock gains fish for `recruit_areas` to place: recruits, or a release without an area."""
    return isinstance(state.model.stocks[name], Stock) or any(
        release.stock == name and release.area is None for release in state.entries(Release)
    )


def _check_biomass_placement(state: ModelState, name: str, stock: BiomassStock) -> Iterator[tuple[str, str]]:
    """Yield the keys that place new fish, if the first fish have their place and no others are added."""
    if gains_unplaced_fish(state, name) or len(state.model.areas) == 1:
        return
    if isinstance(stock.biomass, Mapping) or stock.distribution:
        placed_by = "biomass by area" if isinstance(stock.biomass, Mapping) else "distribution"
        for key in ("recruit_areas", "positions"):
            yield key, f"a biomass stock has no recruits, and its {placed_by} places the first fish"
