"""The last steps of `tune` and `optimise`: checking the answer on fresh replicates, and saving it.

A search picks the trial that did best on one set of random numbers, so the answer may owe something to luck.
`run_search` takes the `SearchOutcome` of either search, runs the chosen values again with other random
numbers, and gives the user a `Search` whose verdict says what to doubt.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from math import hypot, isclose, isnan
from pathlib import Path
from typing import NamedTuple

import polars as pl
from attrs import frozen

from limanda.analysis.advice.goals import TrialScore
from limanda.analysis.advice.search_range import timeline_caveats
from limanda.analysis.advice.trials import SearchTrial, SearchTrials
from limanda.analysis.comparison import Comparison, ExtraFilesWriter
from limanda.scenarios import Scenario
from limanda.scenarios.parameter_table import Rows
from limanda.scenarios.running.storage.output_folder import OutputFolder
from limanda.scenarios.running.storage.run_folder import write_csv_table
from limanda.sim.display import format_value

_DEFAULT_RISK = 0.05
"""The risk by which the number of replicates is judged, if a goal's own bound is 0."""
_MIN_REPLICATES_BELOW_LIMIT = 5
"""To measure a risk, this many replicates should be expected below the limit. A risk of 0.05 needs 100."""


class SearchOutcome(NamedTuple):
    """The trial that a search has chosen, before its check on fresh replicates."""

    trial: SearchTrial
    is_met: bool
    """Whether the trial meets the target, or all the constraints."""
    verdict: str
    """The outcome in sentences, for the user."""
    value_columns: Sequence[str]
    """The column names for the trial's values, in the tables of a `Search`."""


@frozen(eq=False, repr=False)
class Search:
    """The result of `tune` or `optimise`: the values found, and all the trials that led to them."""

    answer: pl.DataFrame
    """One row, with the values found, the metrics at those values, and whether the goal was `met`.

    The row also has each goal's metric on fresh replicates, as in `fresh_risk3` and `fresh_risk3_error`.
    """
    trials: pl.DataFrame
    """A row of values and metrics for each trial, in the order in which the trials ran."""
    scenario: Scenario
    """The scenario with the values found."""
    verdict: str
    """The answer in words, with any reasons to doubt it."""

    def __repr__(self) -> str:
        return self.verdict


def run_search(
    trials: SearchTrials,
    choose: Callable[[SearchTrials], SearchOutcome],
    out: str | Path | OutputFolder | None = None,
    extras: ExtraFilesWriter | None = None,
) -> Search:
    """Run a search, check its answer on fresh replicates, and save the results if there is a folder.

    Parameters
    ----------
    trials
        Runs and remembers the trials.
    choose
        The search itself, which asks for trials and picks one.
    out
        A folder for the answer, the trials, and a comparison of the scenario as given and as found. An
        unusable folder is refused before the search begins.
    extras
        Writes more files into that folder, such as the report.
    """
    destination = OutputFolder(out) if isinstance(out, str | Path) else out
    with destination or nullcontext():
        outcome = choose(trials)
        fresh_trials = trials.with_fresh_replicates()
        fresh_run = fresh_trials.run(fresh_trials.scenario_with_values(outcome.trial.values))
        search = _build_search(trials, outcome, fresh_trials.score(fresh_run), fresh_run.seed)

        def write_search_files(comparison: Comparison, draft: Path) -> None:
            write_csv_table(search.answer.lazy(), draft / "answer.csv")
            write_csv_table(search.trials.lazy(), draft / "trials.csv")
            if extras:
                extras(comparison, draft)

        if destination:
            runs = {"as given": fresh_trials.baseline_run(fresh_run), "as found": fresh_run}
            comparison = Comparison(runs, trials.goals.metric_options, trials.goals.user_metrics)
            comparison._publish(destination, write_search_files)
    return search


def _build_search(trials: SearchTrials, outcome: SearchOutcome, fresh: TrialScore, fresh_seed: int) -> Search:
    """Put the chosen trial and its score on fresh replicates into tables and sentences."""
    best = outcome.trial
    replicate_count = trials.replicate_count
    fresh_columns = {}
    for name, error in fresh.standard_errors.items():
        fresh_columns[f"fresh_{name}"] = pl.lit(fresh.metrics[name], pl.Float64)
        fresh_columns[f"fresh_{name}_error"] = pl.lit(error if replicate_count > 1 else None, pl.Float64)

    sample = f"{replicate_count:,} fresh replicates" if replicate_count > 1 else "a fresh replicate"
    check = f"On {sample}, of seed {fresh_seed}: {fresh.describe()}."
    search_text = " ".join([outcome.verdict, *_search_caveats(trials, best)])
    check_text = " ".join([check, *_validation_caveats(trials, best, fresh)])
    return Search(
        answer=_trials_table([best], outcome.value_columns).with_columns(met=outcome.is_met, **fresh_columns),
        trials=_trials_table(list(trials.completed.values()), outcome.value_columns),
        scenario=trials.scenario_with_values(best.values),
        verdict=f"{search_text}\n{check_text}",
    )


def _search_caveats(trials: SearchTrials, best: SearchTrial) -> Iterator[str]:
    """Yield a sentence for each weakness of the search itself, such as too few replicates."""
    metrics = best.score.metrics
    yield from _idle_key_caveats(trials)
    for key in trials.ranges:
        yield from timeline_caveats(trials.scenario, key)
    if errors := list(trials.refused.values()):
        yield f"{len(errors)} sets of values were refused, as in {str(errors[0]).rstrip('.')}."
    for name in best.score.standard_errors:
        if count := sum(isnan(trial.score.number(name)) for trial in trials.completed.values()):
            yield f"{name} had no value in {count} of the {len(trials.completed)} trials."
    risks = [goal.bound or _DEFAULT_RISK for goal in trials.goals.entries if goal.is_risk]
    if risks:
        replicates_needed = round(_MIN_REPLICATES_BELOW_LIMIT / min(risks))
        if trials.replicate_count < replicates_needed:
            yield (
                f"Such a risk needs many replicates, at least {replicates_needed:,}, "
                f"but rests on {trials.replicate_count:,}."
            )
    for row_count in _draw_table_lengths(trials):
        if row_count > trials.replicate_count:
            yield f"It met only the first {trials.replicate_count:,} of {row_count:,} rows of draws."
    failures = sum(value or 0 for name, value in metrics.items() if name.rpartition(".")[2] == "failed_fits")
    if failures:
        yield f"The assessment failed in {failures:.2g} years of each replicate, on average."


def _idle_key_caveats(trials: SearchTrials) -> Iterator[str]:
    """Yield a sentence if all the keys, or any one of them, made no difference to the goals' metrics."""

    def are_alike(group: Sequence[SearchTrial]) -> bool:
        return all(
            isclose(trial.score.metrics[name] or 0, group[0].score.metrics[name] or 0, rel_tol=1e-12)
            for trial in group
            for name in trial.score.standard_errors
        )

    completed = list(trials.completed.values())
    names = " and ".join(completed[0].score.standard_errors)
    if len(completed) > 1 and are_alike(completed):
        yield f"Every trial gave the same {names}, so the values made no difference."
        return
    for position, key in enumerate(trials.ranges):
        by_other_values = defaultdict(list)
        for trial in completed:
            by_other_values[trial.values[:position], trial.values[position + 1 :]].append(trial)
        groups = [group for group in by_other_values.values() if len(group) > 1]
        if groups and all(map(are_alike, groups)):
            yield f"{key} made no difference to {names} in the trials that differed in it alone."


def _validation_caveats(trials: SearchTrials, best: SearchTrial, fresh: TrialScore) -> Iterator[str]:
    """Yield a sentence wherever the fresh replicates disagree with the search, or are not independent."""
    for name, fresh_error in fresh.standard_errors.items():
        search_value = best.score.metrics[name] or 0.0
        fresh_value = fresh.metrics[name] or 0.0
        error_of_difference = hypot(fresh_error, best.score.standard_errors[name])
        if abs(fresh_value - search_value) > max(2 * error_of_difference, 1e-3 * abs(search_value)):
            yield f"{name} differs from the search's by over twice its error, so search on more replicates."
    for goal in trials.goals.entries:
        if goal.is_risk and goal.bound and best.score.excesses[goal] <= 0 < fresh.excesses[goal]:
            yield f"There, {goal.name} is above {format_value(goal.bound)}."
    row_counts = _draw_table_lengths(trials)
    if row_counts and min(row_counts) < 2 * trials.replicate_count:
        fewest = min(row_counts)
        yield f"A table of draws has only {fewest:,} rows, so these replicates share some with the search."


def _draw_table_lengths(trials: SearchTrials) -> list[int]:
    """Count the rows of each table of parameter draws in the scenario, such as the output of an MCMC."""
    return [entry._row_count for entry in trials.scenario.uncertain if isinstance(entry, Rows)]


def _trials_table(trials: Sequence[SearchTrial], value_columns: Sequence[str]) -> pl.DataFrame:
    """Make a table with a row for each trial: its values, and then its metrics."""
    values = pl.DataFrame([trial.values for trial in trials], value_columns, orient="row")
    metric_rows = [dict(trial.score.metrics) for trial in trials]
    schema = {name: pl.Float64 for row in metric_rows for name in row}
    return values.hstack(pl.from_dicts(metric_rows, schema))
