"""Builds the keys of a scenario from the history of a stock assessment.

`ScenarioBuilder` makes a scenario with one stock, one area and the assessment's fleets. The scenario may
first replay some assessed years, and then goes on with the recent means of biology, selectivity and fishing
mortality (F). `import_assessment` checks the result and writes it as TOML.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen

from limanda.entities.biology.recruitment import Recruitment
from limanda.entities.parameters.keys import join_key, to_table
from limanda.entities.parameters.values import LATER_YEARS_KEY
from limanda.scenarios.importing.history import AssessmentHistory, CatchComposition
from limanda.scenarios.importing.recruitment_fit import fit_recruitment
from limanda.scenarios.importing.table_kinds import TableKind
from limanda.sim.batch import Array, Number, safe_divide
from limanda.sim.errors import InputError

type ScenarioKeys = dict[str, Any]
"""A scenario or a part of one, as nested dictionaries with the keys of a scenario file."""

DEFAULT_PROJECTION_YEARS = 20
_MAX_SPAWNING_TIME = 0.999
"""The latest spawning time, as a fraction of the year. A time of 1 would be in the next year."""
_KIND_BY_BIOLOGY_KEY = {
    "natural_mortality": TableKind.NATURAL_MORTALITY,
    "weight": TableKind.STOCK_WEIGHT,
    "maturity": TableKind.MATURITY,
    "spawning_weight": TableKind.SPAWNING_WEIGHT,
    "f_before_spawning": TableKind.F_BEFORE_SPAWNING,
    "m_before_spawning": TableKind.M_BEFORE_SPAWNING,
}


@frozen(eq=False, kw_only=True, slots=False)
class ScenarioBuilder:
    """Turns an assessment's history and the user's choices into the keys of a scenario.

    Whatever the builder has to assume is noted in `history.assumptions`, for the import's report.
    """

    history: AssessmentHistory
    stock: str
    """The stock's name in the scenario."""
    replayed_years: range
    """The years that use the source's own values, F included. The run starts at `replayed_years.start`.

    Without a replay the range is empty, and starts in the year after the last assessed year.
    """
    averaged_years: range
    """The years whose mean biology, selectivity and F apply after the replayed years."""
    fbar_ages: tuple[int, int]
    """The first and last ages over which F is averaged to give Fbar."""
    plus_group: bool
    recruitment: str
    """The name of the recruitment model to fit, from `RECRUITMENT_MODELS`."""

    def build(self) -> ScenarioKeys:
        """Return the scenario's keys. For a projection, `with_harvests` must then add the timeline."""
        projection = self.history.source.projection
        stock, draws = self._stock_settings()
        last_year = projection.years[-1] if projection else self.history.years[-1] + DEFAULT_PROJECTION_YEARS
        keys = {
            "years": [self.replayed_years.start, last_year],
            "stocks": {self.stock: stock},
            "fleets": dict(self._fleet_settings()),
        }
        if draws is not None:
            self.history.note_assumption(
                f"Replicates take its {len(draws):,} rows of first numbers in turn, from the first."
            )
            columns = {
                join_key("stocks", self.stock, "numbers", str(age_index)): column
                for age_index, column in enumerate(draws.T)
            }
            keys["uncertain"] = [{"distribution": "rows", "values": columns}]
        return keys

    def fleet_name(self, fleet: str) -> str:
        """Return the scenario's name for one of the source's fleets."""
        fleets = self.history.fleets
        return scenario_fleet_names(fleets)[fleets.index(fleet)]

    @cached_property
    def _known_years(self) -> range:
        """The years of the run for which the source has its own numbers and biology."""
        history = self.history
        has_extra_year = history.source.projection is None and history.has_next_year_numbers
        stop = history.years.stop + 1 if has_extra_year else history.years.stop
        return range(self.replayed_years.start, stop)

    def _stock_settings(self) -> tuple[ScenarioKeys, Array | None]:
        """Return the stock's keys, and any draws of its initial numbers over (draw, age)."""
        history = self.history
        keys: ScenarioKeys = {
            "ages": [history.ages[0], history.ages[-1]],
            "plus_group": self.plus_group,
            "fbar_ages": self.fbar_ages,
            **self._biology_settings(),
        }
        if projection := history.source.projection:
            numbers, draws = self._initial_numbers(recruits=0.0)
            return keys | {"numbers": numbers, "recruitment": projection.recruitment}, draws
        model = fit_recruitment(history, self.recruitment, keys["spawning_time"])
        numbers, draws = self._initial_numbers(self._expected_recruits(model))
        keys |= {"numbers": numbers, "recruitment": to_table(model)}
        return keys | self._stock_recruit_settings(), draws

    def _biology_settings(self) -> ScenarioKeys:
        """Return the stock's keys for natural mortality (M), weights, maturity and spawning.

        A key is left out if its default gives the same values for all mature fish. The faults of all the
        tables are reported in one error.
        """
        rows = {}
        faults = []
        for key, kind in _KIND_BY_BIOLOGY_KEY.items():
            try:
                rows[key] = self._yearly_rows(kind)
            except InputError as fault:
                faults.append(str(fault))
        if faults:
            raise InputError(". ".join(dict.fromkeys(faults)))

        is_mature = rows["maturity"] > 0
        time = _spawning_time(rows["f_before_spawning"], rows["m_before_spawning"], is_mature)
        defaults: dict[str, Number] = {
            "spawning_weight": rows["weight"],
            "f_before_spawning": time,
            "m_before_spawning": time,
        }
        for key, default in defaults.items():
            if np.isclose(rows[key], default, rtol=1e-9, atol=1e-12)[is_mature].all():
                del rows[key]
        by_year = {key: _yearly_setting(self._known_years, values) for key, values in rows.items()}
        return {"spawning_time": time} | by_year

    def _yearly_rows(self, kind: TableKind) -> Array:
        """Return a row of values at age for each known year, and a last row of means for all later years.

        The assessed years of the run must be complete. The means fill any gaps in the year after them.
        """
        history = self.history
        means = history.require_values(kind, self.averaged_years).mean(0)
        history.require_values(kind, range(self.replayed_years.start, history.years.stop))
        known = history.values(kind, self._known_years)
        filled = np.where(np.isnan(known), means, known)
        return np.vstack([filled, means])

    def _initial_numbers(self, recruits: float) -> tuple[Array, Array | None]:
        """Return the thousands at age at the start of the run, and any draws of them over (draw, age).

        If the run starts after the last assessed year, the source may lack some ages or all. Those ages
        get the survivors of the last assessed year, and the youngest age gets `recruits`.
        """
        history = self.history
        first_year = self.replayed_years.start
        starts_after_assessment = first_year == history.years.stop
        required_year = first_year - 1 if starts_after_assessment else first_year
        history.require_values(TableKind.NUMBERS, range(required_year, required_year + 1))
        numbers = self._numbers_with_draws(first_year)
        if starts_after_assessment:
            previous_numbers = self._numbers_with_draws(first_year - 1)
            survivors = previous_numbers * np.exp(-history.total_mortality(history.years[-1:]))
            projected = np.column_stack([np.full(len(survivors), recruits), survivors[:, :-1]])
            projected[:, -1] += survivors[:, -1] * self.plus_group
            is_in_source = (numbers[0] > 0) & history.has_next_year_numbers
            filled_ages = np.array(history.ages)[~is_in_source & (projected[0] > 0)]
            if is_in_source.any() and filled_ages.size:
                history.note_assumption(
                    f"It has no fish of age {', '.join(map(str, filled_ages))} in {first_year}, "
                    "so the survivors or the expected recruits stand in."
                )
            numbers = np.where(is_in_source, numbers, projected)
        draws = numbers[1:] if len(numbers) > 1 else None
        return numbers[0], draws

    def _numbers_with_draws(self, year: int) -> Array:
        """Return one year's numbers at age as a first row, followed by a row for each draw of them."""
        history = self.history
        years = range(year, year + 1)
        table = history.source.tables[TableKind.NUMBERS]
        mean = history.values(TableKind.NUMBERS, years)
        if table.draws is None:
            return mean
        draws = table.reindex(years, history.ages, table.draws)[:, 0] * (table.unit or 1)
        return np.vstack([mean, draws])

    def _expected_recruits(self, model: Recruitment) -> float:
        """Return the thousands of recruits that a model expects on the run's first 1 January."""
        history = self.history
        if model.driver is None:
            return float(model.expected(0.0, 0))
        recruit_age = history.ages[0]
        if recruit_age == 0:
            return 0.0  # These recruits come from the same year's spawning, so they are not there yet.
        spawning_year = self.replayed_years.start - recruit_age
        ssb = history.ssb(range(spawning_year, spawning_year + 1))[0]
        return float(model.expected(ssb, 0))

    def _stock_recruit_settings(self) -> ScenarioKeys:
        """Return the keys `known_recruits` and `earlier_ssb`, which hold the assessed stock-recruit pairs.

        A scenario's `earlier_ssb` must cover every year class that was spawned before the run and has yet
        to recruit. If the assessment cannot cover them all, that key is left out.
        """
        history = self.history
        years = range(history.years.start, self._known_years.stop)
        recruits = _finite_values_by_year(years, history.values(TableKind.NUMBERS, years)[:, 0])
        if recruits.get(str(history.years.stop)) == 0:
            del recruits[str(history.years.stop)]  # A VPA writes 0 for a year class that it has not seen.
        keys = {"known_recruits": recruits}
        ssb = _finite_values_by_year(history.years, history.ssb(history.years))
        first_year = self.replayed_years.start
        needed_years = range(first_year - history.ages[0] + 1, first_year)
        if ssb and all(str(year) in ssb for year in needed_years):
            keys["earlier_ssb"] = ssb
        return keys

    def _fleet_settings(self) -> Iterator[tuple[str, ScenarioKeys]]:
        """Yield each fleet's name and keys, with its F at age split into effort times selectivity."""
        history = self.history
        for fleet in history.fleets:
            mean_f = history.require_values(TableKind.F, self.averaged_years, fleet).mean(0)
            replayed_f = history.require_values(TableKind.F, self.replayed_years, fleet)
            f = np.vstack([replayed_f, mean_f])
            if not f.any() and len(history.fleets) > 1:
                history.note_assumption(
                    f"The fleet {fleet} is left out, as it does not fish in the years that are used."
                )
                continue
            # A projection's tables of F hold selectivity already.
            effort = np.ones(len(f)) if history.source.projection else self._effort_from_f(f)
            selectivity = safe_divide(f, effort[:, None])
            # A year without fishing takes the selectivity of the last year with fishing, or else zeros.
            last_fished_row = np.flatnonzero(effort)[-1:]
            selectivity[effort == 0] = selectivity[last_fished_row].sum(0)
            gear = {
                "selectivity": _yearly_setting(self.replayed_years, selectivity),
                **self._catch_composition_settings(fleet),
            }
            keys = {"effort": _yearly_setting(self.replayed_years, effort), "catches": {self.stock: gear}}
            yield self.fleet_name(fleet), keys

    def _effort_from_f(self, f: Array) -> Array:
        """Return a fleet's effort in each year: its Fbar, or its highest F if it takes only other ages."""
        fbar: Array = self.history.select_ages(f, self.fbar_ages).mean(1)
        highest = f.max(1)
        return np.where(fbar > 1e-6 * highest, fbar, highest)

    def _catch_composition_settings(self, fleet: str) -> ScenarioKeys:
        """Return a fleet's keys for its landings weights and, if it discards fish, for its discards."""
        history = self.history
        recent = history.catch_composition(self.averaged_years, fleet, is_required=True)
        # A year in which no fish of an age were caught, landed or discarded says nothing about such fish.
        # So each mean is weighted by a share. The 1e-12 gives a plain mean where all the shares are 0.
        is_fished = history.values(TableKind.F, self.averaged_years, fleet) > 0
        landed_share = is_fished * recent.landed_fraction
        discarded_share = is_fished * (1 - recent.landed_fraction)
        means = CatchComposition(
            np.average(recent.landed_fraction, axis=0, weights=is_fished + 1e-12),
            np.average(recent.landings_weight, axis=0, weights=landed_share + 1e-12),
            np.average(recent.discards_weight, axis=0, weights=discarded_share + 1e-12),
        )
        years = range(self.replayed_years.start, min(self.replayed_years.stop, history.years.stop))
        replayed = history.catch_composition(years, fleet, is_required=True)
        rows = CatchComposition(*(np.vstack(pair) for pair in zip(replayed, means, strict=True)))
        if np.allclose(rows.landed_fraction, 1, rtol=1e-12, atol=0):
            return {"landings_weight": _yearly_setting(years, rows.landings_weight)}
        history.note_assumption(
            "Discards all die. Landed and discarded weights are averaged by their shares of the catch."
        )
        return {key: _yearly_setting(years, values) for key, values in rows._asdict().items()}


def _spawning_time(f_before_spawning: Array, m_before_spawning: Array, is_mature: Array) -> float:
    """Choose the fraction of the year at which the stock spawns, from arrays over (year, age).

    The time is the last row's mean proportion of M before spawning, over the mature ages. If that is 0,
    the same mean for F is used, and failing that the highest proportion of F in any year.
    """
    ages = is_mature[-1] | ~is_mature[-1].any()  # All ages count if none is mature.
    typical_m = float(m_before_spawning[-1][ages].mean())
    typical_f = float(f_before_spawning[-1][ages].mean())
    time: float = typical_m or typical_f or f_before_spawning[is_mature].max(initial=0)
    return min(time, _MAX_SPAWNING_TIME)


def _yearly_setting(years: range, rows: Array) -> object:
    """Write values by year in the shortest form that a scenario accepts.

    `rows` has a row for each of `years`, and one more for all later years. The last years are not listed
    if they equal that row. If no year is left to list, the result is that row alone.
    """
    later = rows[-1]
    count = len(years)
    while count and np.allclose(rows[count - 1], later, rtol=1e-10, atol=0):
        count -= 1
    if count == 0:
        return later
    listed = {str(year): row for year, row in zip(years[:count], rows, strict=False)}
    return listed | {LATER_YEARS_KEY: later}


def _finite_values_by_year(years: range, values: Array) -> dict[str, float]:
    return {str(year): value for year, value in zip(years, values, strict=True) if np.isfinite(value)}


def scenario_fleet_names(source_names: Sequence[str]) -> list[str]:
    """Turn the source's names for its fleets into distinct names that are valid in a scenario.

    A single fleet is called "fleet". Otherwise "Otter trawl" becomes "Otter-trawl", and "2" "fleet-2". If two
    names would then be the same, all the fleets are numbered instead.
    """
    if len(source_names) == 1:
        return ["fleet"]
    names = []
    for number, source_name in enumerate(source_names, 1):
        name = re.sub(r"[^\w-]+", "-", source_name).strip("-") or str(number)
        names.append(f"fleet-{name}" if name.isdecimal() else name)
    if len(set(names)) < len(names):
        return [f"fleet-{number}" for number in range(1, len(names) + 1)]
    return names
