"""Checks what a search has chosen on fresh replicates, and writes it down."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from math import hypot
from pathlib import Path
from typing import NamedTuple

import polars as pl
from attrs import frozen

from limanda.analysis.advice.goals import TrialScore
from limanda.analysis.advice.trials import SearchTrial, SearchTrials
from limanda.analysis.comparison import Comparison, ExtraFilesWriter
from limanda.scenarios import Scenario
from limanda.scenarios.parameter_table import Rows
from limanda.scenarios.running.storage.output_folder import OutputFolder
from limanda.scenarios.running.storage.run_folder import write_csv_table
from limanda.sim.display import format_value

_DEFAULT_RISK, _MIN_REPLICATES_BELOW_LIMIT = 0.05, 5
"""A risk is told from another only if some replicates are expected to fall below the limit."""


class SearchOutcome(NamedTuple):
    trial: SearchTrial
    is_met: bool
    verdict: str
    value_columns: Sequence[str]
    """The names of the values."""


@frozen(eq=False, repr=False)
class Search:
    """What `tune` or `optimise` found.

    `answer` is one row: the values, the metrics there, whether the goal was `met`, and the goal's metrics on
    fresh replicates. `trials` has a row for each that was tried, and `scenario` has the answer's settings.
    """

    answer: pl.DataFrame
    trials: pl.DataFrame
    scenario: Scenario
    verdict: str

    def __repr__(self) -> str:
        return self.verdict


def run_search(
    trials: SearchTrials,
    choose: Callable[[SearchTrials], SearchOutcome],
    out: str | Path | OutputFolder | None = None,
    extras: ExtraFilesWriter | None = None,
) -> Search:
    """A folder that will not do is refused before the work."""
    destination = OutputFolder(out) if isinstance(out, str | Path) else out
    with destination or nullcontext():
        best, met, verdict, columns = choose(trials)
        again = trials.with_fresh_replicates()
        run = again.run(again.scenario_with_values(best.values))
        fresh, count, checks = again.score(run), trials.replicate_count, dict[str, float | None]()
        for name, error in fresh.standard_errors.items():
            checks |= {
                f"fresh_{name}": fresh.metrics[name],
                f"fresh_{name}_error": error if count > 1 else None,
            }
        fresh_ones = f"{count:,} fresh replicates" if count > 1 else "a fresh replicate"
        check = f"On {fresh_ones}, of seed {run.seed}: {fresh.describe()}."
        search = Search(
            _trials_table([best], columns).with_columns(
                met=met, **{name: pl.lit(it, pl.Float64) for name, it in checks.items()}
            ),
            _trials_table(list(trials.completed.values()), columns),
            trials.scenario_with_values(best.values),
            " ".join([verdict, *_search_caveats(trials, best)])
            + "\n"
            + " ".join([check, *_validation_caveats(trials, best, fresh)]),
        )

        def with_tables(comparison: Comparison, draft: Path) -> None:
            write_csv_table(search.answer.lazy(), draft / "answer.csv")
            write_csv_table(search.trials.lazy(), draft / "trials.csv")
            if extras:
                extras(comparison, draft)

        if destination:
            runs = {"as given": again.baseline_run(), "as found": run}
            Comparison(runs, trials.goals.metric_options, trials.goals.user_metrics)._publish(
                destination, with_tables
            )
    return search


def _search_caveats(trials: SearchTrials, best: SearchTrial) -> Iterator[str]:
    metrics = best.score.metrics
    if len(trials.completed) > 1 and all(each.score.metrics == metrics for each in trials.completed.values()):
        yield "Every trial gave the same, so the values made no difference."
    risks = [goal.bound or _DEFAULT_RISK for goal in trials.goals.entries if goal.is_risk]
    if risks and trials.replicate_count < (needed := round(_MIN_REPLICATES_BELOW_LIMIT / min(risks))):
        yield (
            f"Such a risk needs many replicates, at least {needed:,}, "
            f"but rests on {trials.replicate_count:,}."
        )
    for rows in _draw_table_lengths(trials):
        if rows > trials.replicate_count:
            yield f"It met only the first {trials.replicate_count:,} of {rows:,} rows of draws."
    if failed := sum(it or 0 for name, it in metrics.items() if name.rpartition(".")[2] == "failed_fits"):
        yield f"The assessment failed in {failed:.2g} years of each replicate, on average."


def _validation_caveats(trials: SearchTrials, best: SearchTrial, fresh: TrialScore) -> Iterator[str]:
    """Where the check does not bear the search out, or cannot."""
    for name, error in fresh.standard_errors.items():
        before, now = best.score.metrics[name] or 0.0, fresh.metrics[name] or 0.0
        if abs(now - before) > max(2 * hypot(error, best.score.standard_errors[name]), 1e-3 * abs(before)):
            yield f"{name} differs from the search's by over twice its error, so search on more replicates."
    for goal in trials.goals.entries:
        if goal.is_risk and goal.bound and best.score.excesses[goal] <= 0 < fresh.excesses[goal]:
            yield f"There, {goal.name} is above {format_value(goal.bound)}."
    if (rows := _draw_table_lengths(trials)) and min(rows) < 2 * trials.replicate_count:
        yield f"A table of draws has only {min(rows):,} rows, so these replicates share some with the search."


def _draw_table_lengths(trials: SearchTrials) -> list[int]:
    return [each._row_count for each in trials.scenario.uncertain if isinstance(each, Rows)]


def _trials_table(trials: Sequence[SearchTrial], columns: Sequence[str]) -> pl.DataFrame:
    values = pl.DataFrame([each.values for each in trials], columns, orient="row")
    metrics = [dict(each.score.metrics) for each in trials]
    names = dict.fromkeys((name for each in metrics for name in each), pl.Float64)
    return values.hstack(pl.from_dicts(metrics, names))
