"""Which replicates are still to run, and how many of them go in one batch."""

from collections import Counter
from typing import NamedTuple

from attrs import define, field

from limanda.scenarios.running.job import BatchResult, Job, TooLarge
from limanda.sim.errors import OutsideError

_MOST_LOSSES = 3


class Lost(NamedTuple):
    """A worker ended before it handed over its batch."""

    how: str
    times: int = 1


Outcome = BatchResult | TooLarge | Lost


@define(eq=False)
class BatchQueue:
    job: Job
    gaps: list[range]
    size: int
    _losses: Counter[int] = field(factory=Counter, init=False)
    """By the first replicate of the batch."""

    @classmethod
    def of(cls, job: Job, gaps: list[range], places: int) -> BatchQueue:
        """Batches are small enough for each of some places to get one."""
        return cls(job, list(gaps), min(job.first_size(), -(-sum(map(len, gaps)) // places)))

    def take(self) -> range | None:
        if not self.gaps:
            return None
        gap = self.gaps.pop(0)
        self._put_back(gap[self.size :])
        return gap[: self.size]

    def settle(self, task: range, outcome: Outcome) -> BatchResult | None:
        """What was not done goes back, to be taken first."""
        if isinstance(outcome, BatchResult):
            self._put_back(task[len(outcome.replicates) :])
            return outcome
        if isinstance(outcome, TooLarge):
            self.size = min(self.size, outcome.size)
        else:
            self._losses[task.start] += outcome.times
            if (times := self._losses[task.start]) >= _MOST_LOSSES:
                raise self._blame(task, times, outcome.how)
        self._put_back(task)
        return None

    def _put_back(self, replicates: range) -> None:
        if replicates:
            self.gaps = sorted([replicates, *self.gaps], key=lambda each: each.start)

    def _blame(self, task: range, times: int, how: str) -> OutsideError:
        which = f"replicates {task[0]} to {task[-1]}" if len(task) > 1 else f"replicate {task[0]}"
        return OutsideError(
            f"the batch of {which} of {self.job.scenario.name!r}, with seed {self.job.seed}, lost its worker "
            f"{times} times ({how}). If memory is short, use fewer workers. A run into a folder resumes from "
            "its finished batches"
        )
