"""The commands that read a folder of results."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from limanda.cli import options
from limanda.cli.options import Formats
from limanda.cli.printing import note, show

if TYPE_CHECKING:
    import polars as pl

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A folder that limanda wrote.")]
_DIARY_LINES = 1000


def log(
    folder: Folder,
    kind: Annotated[list[str] | None, typer.Option(help="Only this kind, such as quota_exhausted.")] = None,
    entity: Annotated[str | None, typer.Option(help="Only what concerns this stock, fleet or area.")] = None,
    cohort: Annotated[int | None, typer.Option(metavar="YEAR", help="Only this year class.")] = None,
    replicate: Annotated[int | None, typer.Option(help="Only this replicate.")] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="DATE", help="From this date or year.")
    ] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="DATE", help="Up to and with this one.")] = None,
    limit: Annotated[
        int | None, typer.Option(min=1, help="The most events to print. A diary stops at 1,000.")
    ] = None,
    why: Annotated[int | None, typer.Option(metavar="ID", help="Walk back the causes of this event.")] = None,
    audit: Annotated[bool, typer.Option("--audit", help="Balance fish and quotas, or exit 1.")] = False,
    history: Annotated[
        int | None, typer.Option(metavar="YEAR", help="The life history of this year class.")
    ] = None,
    against: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Find where this other run differs.")
    ] = None,
    form: options.Format = Formats.table,
) -> None:
    """Read a run's events as a diary, or ask why one happened."""
    import polars as pl

    from limanda import analysis
    from limanda.scenarios import open_run

    filters = {
        "kind": kind,
        "entity": entity,
        "cohort": cohort,
        "replicate": replicate,
        "start": start,
        "end": end,
    }
    questions = [why is not None, audit, history is not None, against is not None]
    if sum(questions) + any(each is not None for each in (*filters.values(), limit)) > 1:
        raise typer.BadParameter("--why, --audit, --history and --against each go alone, without filters")
    run = open_run(folder)
    if why is not None:
        story = run.log.why(why)
        _answer(story, story.events, form)
    elif audit:
        result = analysis.audit(run)
        _answer(result, result.cohorts, form)
        raise typer.Exit(0 if result else 1)
    elif history is not None:
        show(analysis.life_history(run, history), form)
    elif against is not None:
        difference = analysis.first_difference(run, open_run(against))
        events = (
            [pl.DataFrame()] if difference is None else [difference.first.events, difference.second.events]
        )
        _answer(difference or "The runs agree.", pl.concat(events, how="diagonal"), form)
    else:
        found = run.log.filter(
            kind=kind, entity=entity, cohort=cohort, replicate=replicate, start=start, end=end
        )
        if form is Formats.table:
            print(found.diary(limit := limit or _DIARY_LINES))
        else:
            show((found.scan().head(limit) if limit else found.scan()).collect(), form)
        if limit and (count := found.scan().select(pl.len()).collect().item()) > limit:
            note(f"These are the first {limit:,} of {count:,} events. Narrow them down, or raise --limit.")


def _answer(words: object, table: "pl.DataFrame", form: Formats) -> None:
    if form is Formats.table:
        print(words)
    else:
        show(table, form)


def report(folder: Folder) -> None:
    """Write report.html in a run's or a comparison's folder."""
    from limanda.analysis import open_comparison, write_report
    from limanda.scenarios import open_run
    from limanda.scenarios.running.disk.destination import recover
    from limanda.sim.files.trouble import attempting

    with attempting(f"read {folder}"):
        recover(folder.resolve())
    source = open_comparison(folder) if (folder / "comparison.json").exists() else open_run(folder)
    write_report(source, folder / "report.html")
    note(f"Wrote {folder / 'report.html'}")
