"""Defines the commands that read a folder of results: `log` and `report`.

`log` prints a run's events as a diary, or answers one question about them, such as `--why` or `--audit`.
`app.py` registers the functions, and their docstrings are their `--help` text.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from limanda.cli import options
from limanda.cli.options import OutputFormat
from limanda.cli.printing import print_note, print_table

if TYPE_CHECKING:
    import polars as pl

    from limanda.scenarios import FisheryLog

ResultsFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder that limanda wrote.")]
_MAX_DIARY_LINES = 1000
_TRUNCATION_HINT = "Narrow them down, or raise --limit."
_FILTER_OPTIONS = ("kind", "entity", "cohort", "replicate", "from", "to")
_OPTIONS_BY_QUERY: dict[str, tuple[str, ...]] = {
    "on": ("entity", "replicate"),
    "state": ("entity", "replicate"),
    "how-often": ("by", *_FILTER_OPTIONS[1:]),
    "worst": ("limit",),
    "yearly": (*_FILTER_OPTIONS, "limit"),
    "dust": (*_FILTER_OPTIONS, "limit"),
    **dict.fromkeys(("why", "audit", "history", "against"), ()),
}
"""The options of `log` that ask a question, each with the other options that may go with it."""


def log(
    folder: ResultsFolder,
    kind: Annotated[list[str] | None, typer.Option(help="Only this kind, such as quota_exhausted.")] = None,
    entity: Annotated[
        list[str] | None, typer.Option(help="Only what concerns this stock, fleet or area.")
    ] = None,
    cohort: Annotated[list[int] | None, typer.Option(metavar="YEAR", help="Only this year class.")] = None,
    replicate: Annotated[list[int] | None, typer.Option(metavar="N", help="Only this replicate.")] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="From this date or year.")
    ] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="DATE", help="Up to and with this one.")] = None,
    limit: Annotated[
        int | None, typer.Option(min=1, help="The most events to print. A diary stops at 1,000.")
    ] = None,
    yearly: Annotated[bool, typer.Option("--yearly", help="Sum each year into a few lines.")] = False,
    dust: Annotated[bool, typer.Option("--dust", help="Tell of amounts of next to nothing too.")] = False,
    on: Annotated[str | None, typer.Option(metavar="DATE", help="All that is in force on a date.")] = None,
    state: Annotated[str | None, typer.Option(metavar="DATE", help="How things stood on a date.")] = None,
    how_often: Annotated[
        str | None, typer.Option(metavar="KIND", help="How often and when this kind of event happens.")
    ] = None,
    by: Annotated[
        list[str] | None, typer.Option(metavar="FIELD", help="With --how-often: year, month or a field.")
    ] = None,
    worst: Annotated[
        str | None, typer.Option(metavar="METRIC", help="The replicates where it is worst: 5, or --limit.")
    ] = None,
    why: Annotated[int | None, typer.Option(metavar="ID", help="Walk back the causes of this event.")] = None,
    audit: Annotated[bool, typer.Option("--audit", help="Balance fish and quotas, or exit 1.")] = False,
    history: Annotated[
        int | None, typer.Option(metavar="YEAR", help="The life history of this year class.")
    ] = None,
    against: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Find where this other run differs.")
    ] = None,
    form: options.Format = OutputFormat.table,
) -> None:
    """Read a run's events as a diary, or ask a question of them. Filters may be given several times."""
    import polars as pl

    from limanda import analysis
    from limanda.scenarios import open_run

    filters: dict[str, Any] = {
        "kind": kind,
        "entity": entity,
        "cohort": cohort,
        "replicate": replicate,
        "start": start,
        "end": end,
    }
    given: dict[str, object] = {
        "on": on,
        "state": state,
        "how-often": how_often,
        "worst": worst,
        "why": why,
        "audit": audit,
        "history": history,
        "against": against,
        "yearly": yearly,
        "dust": dust,
        "by": by,
        "limit": limit,
    }
    option_names = {"start": "from", "end": "to"}
    given |= {option_names.get(name, name): value for name, value in filters.items()}
    _require_compatible_options(
        [name for name, value in given.items() if value is not None and value is not False]
    )
    run = open_run(folder)
    if why is not None:
        story = run.log.why(why)
        _print_text_or_table(story, story.events, form)
    elif audit:
        result = analysis.audit(run)
        _print_text_or_table(result, result.cohorts, form)
        raise typer.Exit(0 if result else 1)
    elif history is not None:
        print_table(analysis.life_history(run, history), form)
    elif against is not None:
        difference = analysis.first_difference(run, open_run(against))
        events = (
            [pl.DataFrame()] if difference is None else [difference.first.events, difference.second.events]
        )
        _print_text_or_table(difference or "The runs agree.", pl.concat(events, how="diagonal"), form)
    elif worst is not None:
        print_table(run.worst(worst, limit or 5), form)
    else:
        filtered_log = run.log.filter(**filters) if any(filters.values()) else run.log
        if on is not None:
            _print_table_or_empty_message(
                filtered_log.in_force(on), form, f"No restriction is in force on {on}."
            )
        elif state is not None:
            print_table(filtered_log.state_on(state), form)
        elif how_often is not None:
            _print_table_or_empty_message(
                filtered_log.how_often(how_often, by or ()), form, f"There are no {how_often} events."
            )
        elif form is OutputFormat.table or yearly:
            _print_diary(filtered_log, limit, form, dust=dust, yearly=yearly)
        else:
            rows = filtered_log.scan(kind[0] if kind and len(kind) == 1 else None)
            print_table((rows.head(limit) if limit else rows).collect(), form)
            if limit:
                count = filtered_log.scan().select(pl.len()).collect().item()
                if count > limit:
                    print_note(f"These are the first {limit:,} of {count:,} events. {_TRUNCATION_HINT}")


def _require_compatible_options(given: list[str]) -> None:
    """Refuse any option of `log` that does not go with the first question among the given options."""
    question = next((name for name in given if name in _OPTIONS_BY_QUERY), None)
    allowed = _OPTIONS_BY_QUERY[question or "dust"]  # A plain diary takes the same options as --dust.
    for name in given:
        if name == question or name in allowed:
            continue
        if question is None:
            raise typer.BadParameter(f"--{name} goes with --how-often")
        others = ", ".join(f"--{option}" for option in allowed)
        rule = f"only with {others}" if others else "alone"
        raise typer.BadParameter(f"--{question} goes {rule}, not with --{name}")


def _print_diary(log: FisheryLog, limit: int | None, form: OutputFormat, *, dust: bool, yearly: bool) -> None:
    """Print a log's events as sentences, with a note on any that were left out.

    `dust` includes events about negligible amounts, and `yearly` sums each year into a few lines.
    """
    import polars as pl

    from limanda.sim import Story

    limit = limit or (_MAX_DIARY_LINES if form is OutputFormat.table else None)
    # One extra line shows whether the limit has cut anything off.
    story = log.diary(limit + 1 if limit else None, dust=dust, yearly=yearly)
    shown = story.events[:limit]
    _print_text_or_table(
        Story(shown), shown.select("id", "replicate", "date", "kind", "entity", pl.last()), form
    )
    if story.note:
        print_note(f"{story.note} To see them, add --dust.")
    if shown.height < story.events.height:
        total = "lines" if yearly else f"of {log.scan().select(pl.len()).collect().item():,} events"
        print_note(f"These are the first {limit:,} {total}. {_TRUNCATION_HINT}")


def _print_table_or_empty_message(table: pl.DataFrame, form: OutputFormat, empty_message: str) -> None:
    if table.is_empty() and form is OutputFormat.table:
        print(empty_message)
    else:
        print_table(table, form)


def _print_text_or_table(text: object, table: pl.DataFrame, form: OutputFormat) -> None:
    """Print `text` in the format for people, or `table` as CSV or JSON."""
    if form is OutputFormat.table:
        print(text)
    else:
        print_table(table, form)


def report(
    folder: ResultsFolder,
    replicate: Annotated[int | None, typer.Option(metavar="N", help="Open on this replicate.")] = None,
) -> None:
    """Write report.html in a run's or a comparison's folder."""
    from limanda.analysis import open_comparison, write_report
    from limanda.scenarios import open_run
    from limanda.scenarios.running.storage.output_folder import restore_interrupted_folder
    from limanda.sim.files import wrap_os_errors

    with wrap_os_errors(f"read {folder}"):
        restore_interrupted_folder(folder.resolve())
    is_comparison = (folder / "comparison.json").exists()
    source = open_comparison(folder, own_metrics=True) if is_comparison else open_run(folder)
    write_report(source, folder / "report.html", replicate=replicate)
    print_note(f"Wrote {folder / 'report.html'}")
