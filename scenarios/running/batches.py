"""Runs one batch of replicates, and decides how large a batch may be."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from attrs import evolve, frozen

from limanda.entities import CurveFunction, GrowthFunction
from limanda.entities.checks.parts import state_size
from limanda.entities.fishery import ActiveFishery
from limanda.entities.parameters.errors import under
from limanda.entities.parameters.keys import matches, split, walk
from limanda.entities.parameters.limits import MAX_REPLICATES
from limanda.entities.parameters.numbers import Draws, Within
from limanda.entities.scripting.scripts import start_scripts
from limanda.scenarios.blueprint import Blueprint
from limanda.scenarios.equilibrium.steady_state import rests_on_steepness, with_steepness_resolved
from limanda.scenarios.uncertain import ParameterDrawn
from limanda.sim import InputError, Log
from limanda.sim.batch import Batch
from limanda.sim.engine import Engine
from limanda.sim.errors import unknown
from limanda.sim.events import DETAILS, Detail

# Uncertain parameters that can differ along the replicate axis. Others are run one replicate at a time.
_VARY_IN_A_BATCH = (
    "stocks.*.natural_mortality",
    "stocks.*.numbers",
    "stocks.*.recruitment.*",
    "fleets.*.effort",
    "fleets.*.effort.tonnes",
    "fleets.*.catches.*.catchability",
)
_LARGEST_BATCH = 2000
_STATE_IN_A_BATCH = 500_000  # More would fall out of the processor's cache.
_EVENTS_IN_A_BATCH = 2_000_000
_ALONE_IN_A_TASK = 20


class Piece(NamedTuple):
    """The log of some replicates."""

    replicates: range
    log: Log
    rows: int


@frozen
class Job:
    """All that a worker needs."""

    scenario: Blueprint
    seed: int
    replicates: range
    detail: Detail

    @classmethod
    def of(cls, scenario: Blueprint, seed: int, replicates: int, only: int | None, detail: str | None) -> Job:
        with under("seed"):
            seed = Within(0, whole=True)(seed)
        with under("replicates"):
            numbers = range(Within(1, MAX_REPLICATES, whole=True)(replicates))
        if only is not None:
            with under("only"):
                only = Within(0, (replicates if replicates > 1 else MAX_REPLICATES) - 1, whole=True)(only)
            numbers = range(only, only + 1)
        if detail is None:
            detail = "yearly" if len(numbers) > 1 else "events"
        if detail not in DETAILS:
            raise InputError(unknown("level of detail", detail, DETAILS))
        return cls(scenario, seed, numbers, detail)

    def prepared(self) -> Job:
        """Do once what every batch would otherwise do for itself."""
        if _biology_is_drawn(self.scenario):
            return self
        resolved = with_steepness_resolved(self.scenario)
        return self if resolved is self.scenario else evolve(self, scenario=resolved)

    def tasks(self, replicates: range, workers: int) -> Iterator[range]:
        """Cut some replicates into pieces that bound memory and keep all workers busy."""
        size = 1
        if len(replicates) > 1:
            size = min(
                self._batch_size() if self._on_arrays() else _ALONE_IN_A_TASK, -(-len(replicates) // workers)
            )
        return (replicates[start : start + size] for start in range(0, len(replicates), size))

    def run(self, replicates: range) -> Piece:
        if len(replicates) == 1 or self._on_arrays():
            return self._run_naming_failure(replicates)
        pieces = [self._run_naming_failure(range(each, each + 1)) for each in replicates]
        return Piece(
            replicates,
            Log.join([piece.log for piece in pieces]).gathered(),
            sum(piece.rows for piece in pieces),
        )

    def begin(self, replicates: range) -> ActiveFishery:
        """The fishery of one batch on its first day, with its draws made and its scripts ready."""
        engine = Engine(self.scenario.years, self.seed, Batch(replicates), self.detail)
        scenario = with_steepness_resolved(self._drawn(engine)) if self.scenario.uncertain else self.scenario
        active = ActiveFishery(engine, scenario, scripted=bool(scenario.processes))
        start_scripts(active, scenario.processes)
        return active

    def _on_arrays(self) -> bool:
        return _code_takes_arrays(self.scenario) and _draws_fit_a_batch(self.scenario)

    def _batch_size(self) -> int:
        scenario = self.scenario
        state, years = state_size(scenario), scenario.years[1] - scenario.years[0] + 1
        decisions = sum(fleet.decisions_per_year + len(fleet.catches) for fleet in scenario.fleets.values())
        each_year = {
            "yearly": len(scenario.areas) * (decisions + 1),
            "events": 20 + state,
            "cohorts": 20 * state,
        }
        events = years * each_year[self.detail]
        return max(1, min(_LARGEST_BATCH, _STATE_IN_A_BATCH // state, _EVENTS_IN_A_BATCH // events))

    def _run_naming_failure(self, replicates: range) -> Piece:
        try:
            return self._run_together(replicates)
        except Exception as error:
            failure = error
        if len(replicates) > 1:
            middle = len(replicates) // 2
            self._run_naming_failure(replicates[:middle])
            self._run_naming_failure(replicates[middle:])
            failure.add_note(
                f"Replicates {replicates[0]} to {replicates[-1]} failed together "
                f"with seed {self.seed}, but not "
                "apart. A function that is marked @on_arrays may not work on arrays."
            )
        elif len(self.replicates) > 1:
            failure.add_note(
                f"Replicate {replicates[0]} failed, with seed {self.seed}. To see it alone, use "
                f"run(seed={self.seed}, only={replicates[0]}) or --seed {self.seed} --only {replicates[0]}."
            )
        raise failure

    def _run_together(self, replicates: range) -> Piece:
        active = self.begin(replicates)
        active.run()
        return Piece(replicates, active.engine.recorder.finish(), active.engine.recorder.rows)

    def _drawn(self, engine: Engine) -> Blueprint:
        draws = {each: each.draw(engine.dice, engine.start) for each in self.scenario.uncertain}
        for each, values in draws.items():
            engine.post(ParameterDrawn(entity="scenario", key=each.key, drawn=values))
        if engine.batch.size == 1:
            return self.scenario.drawn((each, values.item()) for each, values in draws.items())
        # Every parameter has one range, so the extremes answer for all the draws between them.
        self.scenario.drawn((each, float(values.min())) for each, values in draws.items())
        self.scenario.drawn((each, float(values.max())) for each, values in draws.items())
        return self.scenario.drawn((each, values.view(Draws)) for each, values in draws.items())


def _code_takes_arrays(scenario: Blueprint) -> bool:
    found = dict(walk(scenario))
    for key, item in found.items():
        # Curves and growth take arrays of sizes, which all replicates share.
        of_size = isinstance(found.get(key.rpartition(".")[0]), CurveFunction | GrowthFunction)
        if callable(item) and not of_size and not getattr(item, "works_on_arrays", False):
            return False
    return True


def _draws_fit_a_batch(scenario: Blueprint) -> bool:
    if _biology_is_drawn(scenario) and any(map(rests_on_steepness, scenario.stocks.values())):
        return False  # Each replicate needs an unfished equilibrium of its own.
    return all(any(matches(each.key, pattern) for pattern in _VARY_IN_A_BATCH) for each in scenario.uncertain)


def _biology_is_drawn(scenario: Blueprint) -> bool:
    keys = (split(each.key) for each in scenario.uncertain)
    return any(key[0] == "stocks" and key[2] not in ("recruitment", "numbers") for key in keys)
