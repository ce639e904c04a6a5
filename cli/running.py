"""The commands that run scenarios."""

from pathlib import Path
from typing import Annotated

import typer

from limanda.cli import options
from limanda.cli.options import Formats
from limanda.cli.printing import note, show


def run(
    scenario: options.ScenarioName,
    out: options.Out = None,
    sets: options.Sets = None,
    seed: options.Seed = 0,
    replicates: options.Replicates = 1,
    only: Annotated[int | None, typer.Option(metavar="N", help="Run this replicate alone.")] = None,
    detail: options.Detail = None,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    report: options.Report = True,
    form: options.Format = Formats.table,
) -> None:
    """Run a scenario, print its years and write its folder.

    If an ensemble is interrupted, the same command resumes it.
    """
    from limanda.analysis import plot_overview, write_report
    from limanda.analysis.chart_data.labels import failed_fits
    from limanda.scenarios import Run, load
    from limanda.scenarios.result_tables import UNITS
    from limanda.scenarios.running import runner
    from limanda.scenarios.running.executors.backend import Backend
    from limanda.scenarios.running.job import Job
    from limanda.sim import Log

    loaded = load(scenario, options.settings(sets))
    job, folder = Job.of(loaded, seed, replicates, only, detail), out or options.default_folder(loaded.name)

    def illustrate(log: Log, draft: Path) -> None:
        finished = Run(loaded, job.seed, job.replicates, log)
        plot_overview(finished).savefig(draft / "overview.png", dpi=120)
        if report:
            write_report(finished, draft / "report.html")

    log = runner.into_folder(
        job, Backend(workers, scheduler), folder, illustrate, ["overview.png", *["report.html"] * report]
    )
    result = Run(loaded, job.seed, job.replicates, log)
    show(result.medians if form is Formats.table else result.annual, form)
    if form is Formats.table:
        medians = f"Medians of {replicates:,} replicates. " if len(result.replicates) > 1 else ""
        note(medians + UNITS)
    note(*failed_fits([result]), f"Wrote {folder}")


def compare(
    scenarios: Annotated[list[str], typer.Argument(metavar="SCENARIO...", help="The first is the baseline.")],
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=LIST", help="Try each value of a TOML list.")
    ] = None,
    limit: options.Limit = None,
    years: options.Years = None,
    discount: options.Discount = 0.05,
    by: Annotated[
        list[str] | None, typer.Option(metavar="fleet|area", help="Give each fleet or area its own rows.")
    ] = None,
    differences: Annotated[
        bool, typer.Option("--differences", help="Print the paired differences instead.")
    ] = False,
    out: options.Out = None,
    sets: options.Sets = None,
    seed: options.Seed = 0,
    replicates: options.Replicates = 1,
    detail: options.Detail = None,
    workers: options.Workers = 1,
    scheduler: options.Scheduler = None,
    report: options.Report = True,
    form: options.Format = Formats.table,
) -> None:
    """Compare scenarios or settings on the same random futures.

    If it is interrupted, the same command resumes it.
    """
    from limanda.analysis.chart_data.labels import failed_fits
    from limanda.analysis.comparison import comparable, compare_into
    from limanda.analysis.report.page import add_report
    from limanda.entities.parameters.limits import check_sweep_size
    from limanda.scenarios import load
    from limanda.scenarios.metric_options import MetricOptions
    from limanda.scenarios.running.storage.output_folder import OutputFolder

    sources, grid = options.with_wildcards_filled(scenarios), options.settings(vary, "--vary")
    check_sweep_size(len(sources), *(len(values) for values in grid.values() if isinstance(values, list)))
    loaded = [load(each, options.settings(sets)) for each in sources]
    variants = [
        variant.with_settings({"name": f"{each.name}: {variant.name}"})
        if grid and len(loaded) > 1
        else variant
        for each in loaded
        for variant in each.grid(grid)
    ]
    if len(variants) < 2:
        raise typer.BadParameter("give two or more scenarios, or --vary a setting over two or more values")
    folder = out or options.default_folder(f"compare-{loaded[0].name}")
    yardsticks = MetricOptions(**options.yardsticks(limit, years, discount), by=by or None)
    comparison = compare_into(
        OutputFolder(folder, ["report.html"] * report),
        comparable(variants, yardsticks),
        yardsticks,
        {},
        options.running(seed, replicates, detail, workers, scheduler),
        add_report if report else None,
    )
    show(comparison.differences if differences else comparison.summary, form)
    if form is Formats.table and not differences:
        note(
            f"Means of {replicates:,} replicates. "
            "short_term and long_term are % changes in landings from the first "
            f"row, and break_even is years.{'' if limit else ' For risk, give --limit.'}"
        )
    note(*failed_fits(comparison.runs.values()), f"Wrote {folder}")
