"""Runs one batch of replicates, and decides how large a batch may be."""

import gc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen

from limanda.entities.assembly import build_simulation
from limanda.entities.checks.entities import count_vessel_stock_pairs, state_size
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.keys import split_key
from limanda.entities.parameters.limits import MAX_REPLICATES
from limanda.entities.parameters.numbers import NumberInRange, PerReplicate
from limanda.entities.parameters.uncertain import ParameterDrawn
from limanda.entities.scripting.fishery import start_scripts
from limanda.entities.simulation import Simulation
from limanda.scenarios.equilibrium.steady_state import resolve_steepness
from limanda.scenarios.running.batching import (
    explain_batch_split,
    explain_shared_state,
    find_reasons_not_to_batch,
    find_unbatchable_parameters,
    find_user_functions,
    has_unvectorised_code,
    reduce_garbage_collection,
    run_batches,
    warn_not_batched,
)
from limanda.scenarios.running.memory_monitor import MAX_EVENTS_PER_BATCH, BatchTooLarge, MemoryMonitor
from limanda.scenarios.running.shared_state.scanner import SharedStateScanner
from limanda.scenarios.running.shared_state.snapshots import SharedStateChanged, SharedStateSnapshot
from limanda.sim import InputError, Log
from limanda.sim.batch import Batch, Unbatchable, collapse_equal_rows
from limanda.sim.engine import Engine
from limanda.sim.errors import replicate_of, require_type, unknown_name_message
from limanda.sim.events import DETAIL_LEVELS, Detail
from limanda.sim.user_code.greenlets import GreenletPool
from limanda.sim.user_code.runner import SplitBatch, UserCodeRunner

_MAX_REPLICATES_PER_BATCH = 2000
_MAX_STATE_VALUES_PER_BATCH = 500_000  # More would fall out of the processor's cache.
_FORECAST_STATE_MULTIPLIER = 9
_TARGET_EVENTS_PER_BATCH = 2_000_000
_EVENTS_PER_VESSEL_YEAR = 70
_UNBATCHED_REPLICATES_PER_TASK = 20


class BatchResult(NamedTuple):
    """The log of some replicates."""

    replicates: range
    log: Log
    unbatched_reason: str | None = None
    """Why they could not run together after all."""


class RetrySmallerBatch(NamedTuple):
    """A batch was given up."""

    batch_size: int
    """How many replicates would fit."""


@frozen
class Job:
    """All that a worker needs."""

    scenario: ModelSettings
    seed: int
    replicates: range
    detail: Detail
    one_at_a_time: bool = False

    @classmethod
    def from_options(
        cls,
        scenario: ModelSettings,
        seed: int = 0,
        replicates: int = 1,
        only: int | None = None,
        detail: str | None = None,
        one_at_a_time: bool = False,
    ) -> Job:
        with errors_under_key("seed"):
            seed = NumberInRange(0, is_integer=True)(seed)
        with errors_under_key("replicates"):
            numbers = range(NumberInRange(1, MAX_REPLICATES, is_integer=True)(replicates))
        if only is not None:
            with errors_under_key("only"):
                only = NumberInRange(
                    0, (replicates if replicates > 1 else MAX_REPLICATES) - 1, is_integer=True
                )(only)
            numbers = range(only, only + 1)
        if detail is None:
            detail = "yearly" if len(numbers) > 1 else "events"
        if detail not in DETAIL_LEVELS:
            raise InputError(unknown_name_message("level of detail", detail, DETAIL_LEVELS))
        with errors_under_key("one_at_a_time"):
            require_type(one_at_a_time, bool)
        return cls(scenario, seed, numbers, detail, one_at_a_time)

    def prepare(self) -> Job:
        """Do once what every batch would otherwise do for itself."""
        scenario, apart = self.scenario, self.one_at_a_time
        if (
            len(self.replicates) > 1
            and not apart
            and (reason := next(find_reasons_not_to_batch(scenario), None))
        ):
            warn_not_batched(scenario.name, reason)
            apart = True
        scenario = scenario if _has_uncertain_biology(scenario) else resolve_steepness(scenario)
        return evolve(self, scenario=scenario, one_at_a_time=apart)

    def initial_batch_size(self) -> int:
        """How many replicates to try in one batch. A `MemoryMonitor` then measures whether they fit."""
        if len(self.replicates) == 1:
            return 1
        return _UNBATCHED_REPLICATES_PER_TASK if self.one_at_a_time else self._estimate_batch_size()

    def run(self, replicates: range) -> BatchResult | RetrySmallerBatch:
        """A piece may be of the first few replicates alone."""
        if len(replicates) == 1:
            return self._run_and_locate_failure(replicates, GreenletPool())
        if self.one_at_a_time:
            return self._run_one_at_a_time(replicates)
        try:
            if has_unvectorised_code(self.scenario):
                return self._run_checking_shared_state(replicates, MemoryMonitor())
            return self._run_and_locate_failure(replicates, GreenletPool(), MemoryMonitor())
        except Unbatchable as reason:
            return self._run_one_at_a_time(replicates)._replace(
                unbatched_reason=explain_batch_split(str(reason))
            )
        except BatchTooLarge as oversize:
            size = max(int(len(replicates) * oversize.args[0]), 1)
        gc.collect()
        return RetrySmallerBatch(size)

    def build_simulation(
        self,
        replicates: Sequence[int],
        split_batch: SplitBatch | None = None,
        greenlets: GreenletPool | None = None,
    ) -> Simulation:
        """The fishery of one batch on its first day, with its draws made and its scripts ready."""
        engine = Engine(self.scenario.years, self.seed, Batch(replicates), self.detail)
        scenario = (
            resolve_steepness(self._draw_parameters(engine)) if self.scenario.uncertain else self.scenario
        )
        on_arrays = split_batch is None and (len(replicates) == 1 or not has_unvectorised_code(scenario))
        user_code = UserCodeRunner(engine, on_arrays, greenlets or GreenletPool())
        active = build_simulation(engine, scenario, user_code, undrawn=self.scenario)
        start_scripts(active, scenario.processes, split_batch)
        return active

    def _estimate_batch_size(self) -> int:
        scenario = self.scenario
        state, years = state_size(scenario), scenario.years[1] - scenario.years[0] + 1
        decisions = sum(fleet.decisions_per_year + len(fleet.catches) for fleet in scenario.fleets.values())
        boats = count_vessel_stock_pairs(scenario)
        each_year = {
            "yearly": len(scenario.areas) * (decisions + 1) + boats,
            "events": 20 + state + _EVENTS_PER_VESSEL_YEAR * boats,
            "cohorts": 20 * state + _EVENTS_PER_VESSEL_YEAR * boats,
        }
        events = years * each_year[self.detail]
        # Each forecast has its copies and its solvers to pay for, however few replicates share them. Most of
        # the state of a stock that grows is its steps, which are seldom held for each replicate.
        forecasts = any(each.forecasts(on_spawning_day=True) for each in scenario.managers.values())
        room = _MAX_STATE_VALUES_PER_BATCH * (
            _FORECAST_STATE_MULTIPLIER
            if forecasts and all(each.grows for each in scenario.stocks.values())
            else 1
        )
        return max(1, min(_MAX_REPLICATES_PER_BATCH, room // state, _TARGET_EVENTS_PER_BATCH // events))

    def _run_checking_shared_state(self, replicates: range, monitor: MemoryMonitor) -> BatchResult:
        watch = SharedStateSnapshot(SharedStateScanner(find_user_functions(self.scenario)))
        try:
            try:
                with reduce_garbage_collection():
                    return self._run_and_locate_failure(
                        replicates, GreenletPool(watch.require_unchanged, monitor.check), monitor
                    )
            finally:
                watch.require_unchanged()
        except SharedStateChanged as change:
            finding = str(change)
        watch.restore()
        return self._run_one_at_a_time(replicates)._replace(unbatched_reason=explain_shared_state(finding))

    def _run_one_at_a_time(self, replicates: range) -> BatchResult:
        logs, events = [], 0
        for each in replicates:
            logs.append(self._run_and_locate_failure(range(each, each + 1), GreenletPool()).log.gathered())
            if (
                events := events + sum(logs[-1].of(kind).height for kind in logs[-1].kinds)
            ) > MAX_EVENTS_PER_BATCH / 2:
                break
        return BatchResult(replicates[: len(logs)], Log.join(logs).gathered())

    def _run_and_locate_failure(
        self, replicates: range, greenlets: GreenletPool, monitor: MemoryMonitor | None = None
    ) -> BatchResult:
        def begin(some: Sequence[int], split_batch: SplitBatch | None) -> Simulation:
            active = self.build_simulation(some, split_batch, greenlets)
            if monitor:
                monitor.attach(active.engine)
            return active

        try:
            return BatchResult(replicates, *run_batches(self._group_by_unbatchable_draws(replicates), begin))
        except Exception as error:
            failure = error
        finally:
            greenlets.close()
        culprit = replicates[0] if len(replicates) == 1 else replicate_of(failure)
        if culprit is None:
            middle = len(replicates) // 2
            self._run_and_locate_failure(replicates[:middle], GreenletPool())
            self._run_and_locate_failure(replicates[middle:], GreenletPool())
            failure.add_note(
                f"Replicates {replicates[0]} to {replicates[-1]} failed together with seed {self.seed}, but "
                "not apart. A function that is marked @on_arrays may not work on arrays."
            )
        elif len(self.replicates) > 1:
            failure.add_note(
                f"Replicate {culprit} failed, with seed {self.seed}. To see it alone, use "
                f"run(seed={self.seed}, only={culprit}) or --seed {self.seed} --only {culprit}."
            )
        raise failure

    def _group_by_unbatchable_draws(self, replicates: range) -> list[Sequence[int]]:
        """Those that have drawn the same dates and whole numbers."""
        if len(replicates) == 1 or not (shared := list(find_unbatchable_parameters(self.scenario))):
            return [replicates]
        engine = Engine(self.scenario.years, self.seed, Batch(replicates))
        draws = np.stack([each.draw(engine.random, engine.start) for each, _ in shared], axis=1)
        places = np.unique(draws, axis=0, return_inverse=True)[1].ravel()
        return [tuple(np.array(replicates)[places == place].tolist()) for place in range(places.max() + 1)]

    def _draw_parameters(self, engine: Engine) -> ModelSettings:
        draws = {each: each.draw(engine.random, engine.start) for each in self.scenario._uncertain_parameters}
        for each, values in draws.items():
            engine.post(ParameterDrawn(entity="scenario", key=each.key, drawn=values))
        return self.scenario.apply_draws(
            (each, values.view(PerReplicate) if len(collapse_equal_rows(values)) > 1 else values.item(0))
            for each, values in draws.items()
        )


def _has_uncertain_biology(scenario: ModelSettings) -> bool:
    keys = (split_key(each.key) for each in scenario._uncertain_parameters)
    return any(key[0] == "stocks" and key[2] not in ("recruitment", "numbers") for key in keys)
