"""Defines `Job`, which runs a scenario's replicates one batch at a time.

A job holds the scenario, the seed and the replicates to run.
An executor calls `Job.run` for each batch, in this process or on a worker, and gets a `BatchResult`, or a
`RetrySmallerBatch` if the batch was too large. See `limanda.sim.batch` for masks and clocks by replicate.
"""

import gc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen

from limanda.entities.assembly import build_simulation
from limanda.entities.model import ModelSettings
from limanda.entities.parameters.errors import errors_under_key
from limanda.entities.parameters.keys import split_key
from limanda.entities.parameters.limits import MAX_REPLICATES
from limanda.entities.parameters.numbers import NumberInRange, PerReplicate
from limanda.entities.parameters.uncertain import ParameterDrawn
from limanda.entities.scripting.fishery import start_scripts
from limanda.entities.simulation import Simulation
from limanda.scenarios.equilibrium.steady_state import resolve_steepness
from limanda.scenarios.running.batch_size import estimate_batch_size
from limanda.scenarios.running.batching import (
    answered_one_by_one,
    explain_batch_split,
    explain_shared_state,
    find_reasons_not_to_batch,
    find_unbatchable_parameters,
    has_unvectorised_code,
    reduce_garbage_collection,
    run_batches,
    runs_apart,
    warn_of_slowdown,
)
from limanda.scenarios.running.memory_monitor import MAX_EVENTS_PER_BATCH, BatchTooLarge, MemoryMonitor
from limanda.scenarios.running.shared_state.inspector import find_user_code
from limanda.scenarios.running.shared_state.location import ChangeLocator
from limanda.scenarios.running.shared_state.monitor import (
    SharedStateChanged,
    SharedStateMonitor,
    describe_shared_change,
)
from limanda.scenarios.running.subclass_check import SubclassCheck, find_user_subclasses
from limanda.sim import InputError, Log
from limanda.sim.batch import Batch, Unbatchable, collapse_equal_rows
from limanda.sim.engine import Engine
from limanda.sim.errors import replicate_of, require_type, unknown_name_message
from limanda.sim.events import DETAIL_LEVELS, Detail
from limanda.sim.user_code.greenlets import GreenletPool, TooManyImmediateAnswers, WaitInsideWithBlock
from limanda.sim.user_code.runner import SplitBatch, UserCodeRunner

_UNBATCHED_REPLICATES_PER_TASK = 20
"""How many replicates an executor is given at once when they run one at a time."""
_IMMEDIATE_ANSWER_BATCH_DIVISOR = 30
"""How many times smaller than usual a batch is made, if its code keeps asking where it cannot be paused."""
_MAX_IMMEDIATE_ANSWERS = 200
"""How many such questions a batch of more than that size may have."""


class BatchResult(NamedTuple):
    """The log of a finished batch, with the numbers of its replicates."""

    replicates: range
    log: Log
    slowdown: str | None = None
    """Why the replicates could not run fully together, if they could not. The user gets this as a warning."""
    shares_random_generator: bool = False
    """Whether the user's code drew from a generator outside it, so that a resumed run would differ."""


class RetrySmallerBatch(NamedTuple):
    """The outcome of a batch that was given up because it would not fit in memory, or would be slow."""

    batch_size: int
    """How many replicates would fit."""


@frozen
class Job:
    """A request to run some replicates of a scenario, which holds all that a worker needs."""

    scenario: ModelSettings
    seed: int
    replicates: range
    """The numbers of all the replicates of the run, of which each batch takes a part."""
    detail: Detail
    """How much to log."""
    one_at_a_time: bool = False
    """Whether each replicate runs in a simulation of its own."""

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
        """Check the user's options for a run, and make a job of them.

        Parameters
        ----------
        scenario
            The settings to run.
        seed
            The seed of all random numbers.
        replicates
            How many replicates to run.
        only
            The number of one replicate to run alone. If `replicates` is above 1, it must be one of those.
        detail
            "yearly", "events" or "cohorts". The default is "events" for one replicate, else "yearly".
        one_at_a_time
            Whether to run each replicate in a simulation of its own.
        """
        with errors_under_key("seed"):
            seed = NumberInRange(0, is_integer=True)(seed)
        with errors_under_key("replicates"):
            numbers = range(NumberInRange(1, MAX_REPLICATES, is_integer=True)(replicates))
        if only is not None:
            last_allowed = (replicates if replicates > 1 else MAX_REPLICATES) - 1
            with errors_under_key("only"):
                only = NumberInRange(0, last_allowed, is_integer=True)(only)
            numbers = range(only, only + 1)
        if detail is None:
            detail = "yearly" if len(numbers) > 1 else "events"
        if detail not in DETAIL_LEVELS:
            raise InputError(unknown_name_message("level of detail", detail, DETAIL_LEVELS))
        with errors_under_key("one_at_a_time"):
            require_type(one_at_a_time, bool)
        return cls(scenario, seed, numbers, detail, one_at_a_time)

    def prepare(self) -> Job:
        """Return a copy of the job with the work done that every batch would otherwise repeat.

        This decides whether the replicates must run one at a time, and warns if so. It also works out the
        unfished spawners per recruit for recruitment given by steepness, unless those depend on the draws.
        """
        scenario = self.scenario
        one_at_a_time = self.one_at_a_time
        if len(self.replicates) > 1 and not one_at_a_time:
            reason = next(find_reasons_not_to_batch(scenario), None)
            if reason:
                warn_of_slowdown(scenario.name, runs_apart(reason))
                one_at_a_time = True
        if not _has_uncertain_biology(scenario):
            scenario = resolve_steepness(scenario)
        return evolve(self, scenario=scenario, one_at_a_time=one_at_a_time)

    def initial_batch_size(self) -> int:
        """Choose how many replicates to try in one batch. A `MemoryMonitor` then measures if they fit."""
        if len(self.replicates) == 1:
            return 1
        return (
            _UNBATCHED_REPLICATES_PER_TASK
            if self.one_at_a_time
            else estimate_batch_size(self.scenario, self.detail)
        )

    def run(self, replicates: range) -> BatchResult | RetrySmallerBatch:
        """Run one batch of the job's replicates.

        Replicates that turn out not to be able to run together start again one at a time. The result may then
        cover only the first few of `replicates`, and the caller must ask again for the rest.
        """
        if len(self.replicates) == 1:
            return self._run_and_locate_failure(replicates, GreenletPool())
        state = (
            SharedStateMonitor(find_user_code(self.scenario))
            if has_unvectorised_code(self.scenario)
            else None
        )
        outcome: BatchResult | RetrySmallerBatch
        if self.one_at_a_time or len(replicates) == 1:
            outcome = self._run_one_at_a_time(replicates)
        elif find_user_subclasses(self.scenario):
            outcome = self._run_checking_subclasses(replicates)
        else:
            outcome = self._run_together_if_possible(replicates, state)
        if state and isinstance(outcome, BatchResult):
            return outcome._replace(shares_random_generator=state.has_drawn_random_numbers())
        return outcome

    def build_simulation(
        self,
        replicates: Sequence[int],
        split_batch: SplitBatch | None = None,
        greenlets: GreenletPool | None = None,
    ) -> Simulation:
        """Build the simulation of one batch on its first day, with parameters drawn and scripts ready.

        `split_batch` is given for replicates that have split off from another batch and must catch up.
        `greenlets` runs the user's scripts and rules.
        """
        engine = Engine(self.scenario.years, self.seed, Batch(replicates), self.detail)
        scenario = self.scenario
        if scenario.uncertain:
            scenario = resolve_steepness(self._draw_parameters(engine))
        on_arrays = split_batch is None and (len(replicates) == 1 or not has_unvectorised_code(scenario))
        user_code = UserCodeRunner(engine, on_arrays, greenlets or GreenletPool())
        simulation = build_simulation(engine, scenario, user_code, undrawn=self.scenario)
        start_scripts(simulation, scenario.processes, split_batch)
        return simulation

    def _run_checking_subclasses(self, replicates: range) -> BatchResult | RetrySmallerBatch:
        """Run a batch with the user's own classes in it, or run it apart if they mix up replicates."""

        def run_alone(replicate: int) -> Log:
            return self._run_one_at_a_time(range(replicate, replicate + 1)).log

        check = SubclassCheck.run_trials(self.scenario, replicates, run_alone)
        outcome = self._run_together_if_possible(replicates, None)
        if (
            isinstance(outcome, BatchResult)
            and not outcome.slowdown
            and (problem := check.find_problem(outcome.log))
        ):
            check.state.restore()
            outcome = self._run_one_at_a_time(replicates)._replace(slowdown=runs_apart(problem))
            return outcome._replace(shares_random_generator=check.state.has_drawn_random_numbers())
        return outcome

    def _run_together_if_possible(
        self, replicates: range, state: SharedStateMonitor | None
    ) -> BatchResult | RetrySmallerBatch:
        """Run replicates as a batch. If that is given up, run them one at a time or ask for a smaller one."""
        small_size = max(self.initial_batch_size() // _IMMEDIATE_ANSWER_BATCH_DIVISOR, 2)
        retry_size = reason = changed_name = None
        try:
            return self._run_together(replicates, state, is_large=len(replicates) > 2 * small_size)
        except SharedStateChanged as signal:
            changed_name = str(signal)
        except WaitInsideWithBlock as signal:
            reason = str(signal)
        except Unbatchable as signal:
            reason = explain_batch_split(str(signal))
        except TooManyImmediateAnswers:
            retry_size = small_size
        except BatchTooLarge as too_large:
            fraction_that_fits = too_large.args[0]
            retry_size = max(int(len(replicates) * fraction_that_fits), 1)
        gc.collect()  # Only outside the handler has the traceback let go of the abandoned batch.
        if retry_size:
            return RetrySmallerBatch(retry_size)
        if not (state and changed_name):
            return self._run_one_at_a_time(replicates)._replace(slowdown=runs_apart(str(reason)))
        state.restore()
        with ChangeLocator(
            SharedStateMonitor(find_user_code(self.scenario)), changed_name
        ).following() as locator:
            result = self._run_one_at_a_time(replicates)
        finding = describe_shared_change(changed_name, locator.location)
        return result._replace(slowdown=runs_apart(explain_shared_state(finding)))

    def _run_together(
        self, replicates: range, state: SharedStateMonitor | None, *, is_large: bool
    ) -> BatchResult:
        """Run a batch, while checking its memory and that the user's code changes nothing that is shared."""
        memory = MemoryMonitor()
        if state is None:
            return self._run_and_locate_failure(replicates, GreenletPool(), memory)
        greenlets = GreenletPool(check_shared_state=state.check_turn, check_memory=memory.check)
        if is_large:
            greenlets.max_immediate_answers = _MAX_IMMEDIATE_ANSWERS
        try:
            with reduce_garbage_collection():
                result = self._run_and_locate_failure(replicates, greenlets, memory)
        except Exception, Unbatchable, BatchTooLarge, TooManyImmediateAnswers:
            state.check_all()  # A change that has not been seen yet may be the cause, and must be undone.
            raise
        state.check_all()
        return result

    def _run_one_at_a_time(self, replicates: range) -> BatchResult:
        """Run replicates one after another, stopping early if their logs grow too large for one result."""
        if len(replicates) == 1:
            return self._run_and_locate_failure(replicates, GreenletPool())
        logs = []
        events = 0
        for replicate in replicates:
            alone = range(replicate, replicate + 1)
            log = self._run_and_locate_failure(alone, GreenletPool()).log.gathered()
            logs.append(log)
            events += sum(log.of(kind).height for kind in log.kinds)
            if events > MAX_EVENTS_PER_BATCH / 2:
                break
        return BatchResult(replicates[: len(logs)], Log.join(logs).gathered())

    def _run_and_locate_failure(
        self, replicates: range, greenlets: GreenletPool, monitor: MemoryMonitor | None = None
    ) -> BatchResult:
        """Run a batch and, if it fails, add a note to the error that says which replicate to look at.

        An error from code on arrays names no replicate. Each half of the batch then runs again, and so on,
        until one replicate fails alone.
        """

        def begin(group: Sequence[int], split_batch: SplitBatch | None) -> Simulation:
            simulation = self.build_simulation(group, split_batch, greenlets)
            if monitor:
                monitor.attach(simulation.engine)
            return simulation

        try:
            log, slowdown = run_batches(self._group_by_unbatchable_draws(replicates), begin)
            if greenlets.obstacle and not slowdown:
                slowdown = answered_one_by_one(greenlets.obstacle)
            return BatchResult(replicates, log, slowdown)
        except Exception as error:
            failure = error
        finally:
            greenlets.close()
        greenlets.check()  # The error may be no more than what became of a signal on its way out.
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
        """Group the replicates by their draws of parameters that a batch must share, such as dates."""
        if len(replicates) == 1:
            return [replicates]
        parameters = [parameter for parameter, _ in find_unbatchable_parameters(self.scenario)]
        if not parameters:
            return [replicates]
        engine = Engine(self.scenario.years, self.seed, Batch(replicates))
        draws = np.stack([parameter.draw(engine.random, engine.start) for parameter in parameters], axis=1)
        group_by_row = np.unique(draws, axis=0, return_inverse=True)[1].ravel()
        numbers = np.array(replicates)
        return [tuple(numbers[group_by_row == group].tolist()) for group in range(group_by_row.max() + 1)]

    def _draw_parameters(self, engine: Engine) -> ModelSettings:
        """Draw and log the uncertain parameters, and return the scenario with the draws in place.

        A parameter that is the same in all the batch's replicates becomes a plain number.
        """
        draws = {
            parameter: parameter.draw(engine.random, engine.start)
            for parameter in self.scenario._uncertain_parameters
        }
        for parameter, values in draws.items():
            engine.post(ParameterDrawn(entity="scenario", key=parameter.key, drawn=values))
        return self.scenario.apply_draws(
            (parameter, values.view(PerReplicate) if len(collapse_equal_rows(values)) > 1 else values.item(0))
            for parameter, values in draws.items()
        )


def _has_uncertain_biology(scenario: ModelSettings) -> bool:
    """Say whether an uncertain parameter of a stock could change its unfished spawners per recruit."""
    keys = (split_key(parameter.key) for parameter in scenario._uncertain_parameters)
    return any(key[0] == "stocks" and key[2] not in ("recruitment", "numbers") for key in keys)
