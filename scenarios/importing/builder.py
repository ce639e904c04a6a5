"""Makes the scenario that follows an assessment from some year, and carries it forward."""

import re
from collections.abc import Iterator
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
from limanda.sim.batch import Array, safe_divide
from limanda.sim.errors import InputError

type ScenarioKeys = dict[str, Any]

DEFAULT_PROJECTION_YEARS = 20
_MAX_SPAWNING_TIME = 0.999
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
    history: AssessmentHistory
    stock: str
    replayed_years: range
    """The years that have the source's own values, F included. The run starts where this does."""
    averaged_years: range
    """Those whose means hold afterwards."""
    fbar_ages: tuple[int, int]
    plus_group: bool
    recruitment: str

    def build(self) -> ScenarioKeys:
        projection, (stock, draws) = self.history.source.projection, self._stock_settings()
        last = projection.years[-1] if projection else self.history.years[-1] + DEFAULT_PROJECTION_YEARS
        table = {
            "years": [self.replayed_years.start, last],
            "stocks": {self.stock: stock},
            "fleets": dict(self._fleet_settings()),
        }
        if draws is not None:
            self.history.note_assumption(
                f"Replicates take its {len(draws):,} rows of first numbers in turn, from the first."
            )
            columns = {
                join_key("stocks", self.stock, "numbers", str(at)): each for at, each in enumerate(draws.T)
            }
            table["uncertain"] = [{"distribution": "rows", "values": columns}]
        return table

    def fleet_name(self, fleet: str) -> str:
        """As the scenario has it."""
        fleets = self.history.fleets
        names = [re.sub(r"[^\w-]+", "-", each).strip("-") for each in fleets]
        name = names[fleets.index(fleet)]
        is_fit = name and not name.isdecimal() and names.count(name) == 1
        return "fleet" if len(fleets) == 1 else name if is_fit else f"fleet-{name or fleets.index(fleet) + 1}"

    @cached_property
    def _known_years(self) -> range:
        """The years that have the source's own numbers and biology."""
        history = self.history
        has_more = history.source.projection is None and history.has_next_year_numbers
        return range(self.replayed_years.start, history.years.stop + has_more)

    def _stock_settings(self) -> tuple[ScenarioKeys, Array | None]:
        history = self.history
        keys: ScenarioKeys = {"ages": [history.ages[0], history.ages[-1]], "plus_group": self.plus_group}
        keys |= {"fbar_ages": self.fbar_ages} | self._biology_settings()
        if projection := history.source.projection:
            numbers, draws = self._initial_numbers(0.0)
            return keys | {"numbers": numbers, "recruitment": projection.recruitment}, draws
        model = fit_recruitment(history, self.recruitment, keys["spawning_time"])
        numbers, draws = self._initial_numbers(self._expected_recruits(model))
        return keys | {
            "numbers": numbers,
            "recruitment": to_table(model),
        } | self._stock_recruit_settings(), draws

    def _biology_settings(self) -> ScenarioKeys:
        rows, faults = {}, []
        for key, kind in _KIND_BY_BIOLOGY_KEY.items():
            try:
                rows[key] = self._yearly_rows(kind)
            except InputError as fault:
                faults.append(str(fault))
        if faults:
            raise InputError(". ".join(dict.fromkeys(faults)))
        is_mature = rows["maturity"] > 0
        f_part, m_part = (rows[f"{each}_before_spawning"] for each in "fm")
        typical = [float(each[-1][is_mature[-1] | ~is_mature[-1].any()].mean()) for each in (m_part, f_part)]
        time = min(typical[0] or typical[1] or f_part[is_mature].max(initial=0), _MAX_SPAWNING_TIME)
        defaults = {"spawning_weight": rows["weight"], "f_before_spawning": time, "m_before_spawning": time}
        same = [
            key for key, each in defaults.items() if np.isclose(rows[key], each, 1e-9, 1e-12)[is_mature].all()
        ]
        return {"spawning_time": time} | {
            key: _yearly_setting(self._known_years, rows[key]) for key in rows if key not in same
        }

    def _yearly_rows(self, kind: TableKind) -> Array:
        """For each known year, and last for all later ones. A year that is not assessed may have gaps."""
        history = self.history
        later = history.require_values(kind, self.averaged_years).mean(0)
        history.require_values(kind, range(self.replayed_years.start, history.years.stop))
        own = history.values(kind, self._known_years)
        return np.vstack([np.where(np.isnan(own), later, own), later])

    def _initial_numbers(self, recruits: float) -> tuple[Array, Array | None]:
        """And their draws, if it has any. After the last year, what it lacks comes from the survivors."""
        history, first = self.history, self.replayed_years.start
        is_after = first == history.years.stop
        history.require_values(TableKind.NUMBERS, range(first - is_after, first - is_after + 1))
        numbers = self._numbers_with_draws(first)
        if is_after:
            left = self._numbers_with_draws(first - 1) * np.exp(-history.total_mortality(history.years[-1:]))
            aged = np.column_stack([np.full(len(left), recruits), left[:, :-1]])
            aged[:, -1] += left[:, -1] * self.plus_group
            is_own = (numbers[0] > 0) & history.has_next_year_numbers
            if is_own.any() and (gaps := np.array(history.ages)[~is_own & (aged[0] > 0)]).size:
                history.note_assumption(
                    f"It has no fish of age {', '.join(map(str, gaps))} in {first}, so the survivors or the "
                    "expected recruits stand in."
                )
            numbers = np.where(is_own, numbers, aged)
        return numbers[0], numbers[1:] if len(numbers) > 1 else None

    def _numbers_with_draws(self, year: int) -> Array:
        """A row of its numbers, and one for each of their draws."""
        history, years = self.history, range(year, year + 1)
        table, mean = history.source.tables[TableKind.NUMBERS], history.values(TableKind.NUMBERS, years)
        if table.draws is None:
            return mean
        return np.vstack([mean, table.reindex(years, history.ages, table.draws)[:, 0] * (table.unit or 1)])

    def _expected_recruits(self, model: Recruitment) -> float:
        """The first year's recruits. Those that are spawned in that very year are not there yet."""
        history, born = self.history, self.replayed_years.start - self.history.ages[0]
        if model.driver is None:
            return float(model.expected(0.0, 0))
        return float(model.expected(history.ssb(range(born, born + 1))[0], 0)) if history.ages[0] else 0.0

    def _stock_recruit_settings(self) -> ScenarioKeys:
        """A scenario's earlier spawners must cover all that were born before it and have yet to enter."""
        history, first = self.history, self.replayed_years.start
        years = range(history.years.start, self._known_years.stop)
        recruits = _finite_values_by_year(years, history.values(TableKind.NUMBERS, years)[:, 0])
        if recruits.get(str(history.years.stop)) == 0:
            del recruits[str(history.years.stop)]  # A VPA writes that for a year class that it has not seen.
        ssb = _finite_values_by_year(history.years, history.ssb(history.years))
        is_enough = all(str(year) in ssb for year in range(first - history.ages[0] + 1, first))
        return {"known_recruits": recruits} | ({"earlier_ssb": ssb} if is_enough and ssb else {})

    def _fleet_settings(self) -> Iterator[tuple[str, ScenarioKeys]]:
        history = self.history
        for fleet in history.fleets:
            later = history.require_values(TableKind.F, self.averaged_years, fleet).mean(0)
            f = np.vstack([history.require_values(TableKind.F, self.replayed_years, fleet), later])
            if not f.any() and len(history.fleets) > 1:
                history.note_assumption(
                    f"The fleet {fleet} is left out, as it does not fish in the years that are used."
                )
                continue
            effort = np.ones(len(f)) if history.source.projection else self._effort_from_f(f)
            selectivity = safe_divide(f, effort[:, None])
            selectivity[effort == 0] = selectivity[np.flatnonzero(effort)[-1:]].sum(0)
            gear = {
                "selectivity": _yearly_setting(self.replayed_years, selectivity)
            } | self._catch_composition_settings(fleet)
            yield (
                self.fleet_name(fleet),
                {"effort": _yearly_setting(self.replayed_years, effort), "catches": {self.stock: gear}},
            )

    def _effort_from_f(self, f: Array) -> Array:
        """A fleet's Fbar, or its highest F if it takes only other ages."""
        fbar: Array = self.history.select_ages(f, self.fbar_ages).mean(1)
        return np.where(fbar > 1e-6 * f.max(1), fbar, f.max(1))

    def _catch_composition_settings(self, fleet: str) -> ScenarioKeys:
        history = self.history
        recent = history.catch_composition(self.averaged_years, fleet, is_required=True)
        landed, assessed = (
            recent.landed_fraction,
            range(self.replayed_years.start, min(self.replayed_years.stop, history.years.stop)),
        )
        # A year in which none of an age were caught, landed or discarded says nothing of those.
        fished = history.values(TableKind.F, self.averaged_years, fleet) > 0
        shares = fished, fished * landed, fished * (1 - landed)
        later = CatchComposition(
            *(np.average(each, 0, share + 1e-12) for each, share in zip(recent, shares, strict=True))
        )
        own = history.catch_composition(assessed, fleet, is_required=True)
        rows = CatchComposition(*(np.vstack(each) for each in zip(own, later, strict=True)))
        if np.allclose(rows.landed_fraction, 1, rtol=1e-12, atol=0):
            return {"landings_weight": _yearly_setting(assessed, rows.landings_weight)}
        history.note_assumption(
            "Discards all die. Landed and discarded weights are averaged by their shares of the catch."
        )
        return {key: _yearly_setting(assessed, each) for key, each in rows._asdict().items()}


def _yearly_setting(years: range, rows: Array) -> object:
    """`rows` has one more than `years`, for all later years. Those that are the same need no listing."""
    count = len(years)
    while count and np.allclose(rows[count - 1], rows[-1], rtol=1e-10, atol=0):
        count -= 1
    return (
        dict(zip(map(str, years[:count]), rows, strict=False)) | {LATER_YEARS_KEY: rows[-1]}
        if count
        else rows[-1]
    )


def _finite_values_by_year(years: range, values: Array) -> dict[str, float]:
    return {str(year): value for year, value in zip(years, values, strict=True) if np.isfinite(value)}
