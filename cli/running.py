"""Defines the commands that run scenarios: `run` and `compare`.

`app.py` registers the functions, and their docstrings are their `--help` text.
"""

from pathlib import Path
from typing import Annotated

import typer

from limanda.cli import options
from limanda.cli.options import OutputFormat
from limanda.cli.printing import print_note, print_table


def run(
    scenario: options.ScenarioName,
    out: options.OutputPath = None,
    sets: options.SettingChanges = None,
    seed: options.Seed = 0,
    replicates: options.Replicates = 1,
    only: Annotated[int | None, typer.Option(metavar="N", help="Run this replicate alone.")] = None,
    detail: options.DetailLevel = None,
    workers: options.Workers = 1,
    scheduler: options.SchedulerAddress = None,
    report: options.WriteReport = True,
    form: options.Format = OutputFormat.table,
) -> None:
    """Run a scenario, print its years and write its folder.

    If an ensemble is interrupted, the same command resumes it.
    """
    from limanda.analysis import plot_overview, write_report
    from limanda.analysis.chart_data.labels import describe_failed_fits
    from limanda.scenarios import Run, load
    from limanda.scenarios.result_tables import UNITS_NOTE
    from limanda.scenarios.running import runner
    from limanda.scenarios.running.executors.backend import Backend
    from limanda.scenarios.running.job import Job
    from limanda.scenarios.scenario import warn_of_absurd_fishing
    from limanda.sim import Log

    loaded = load(scenario, options.parse_settings(sets))
    job = Job.from_options(loaded, seed=seed, replicates=replicates, only=only, detail=detail)
    folder = out or options.default_folder(loaded.name)

    def illustrate(log: Log, draft: Path) -> None:
        finished = Run(loaded, job.seed, job.replicates, log)
        plot_overview(finished).savefig(draft / "overview.png", dpi=120)
        if report:
            write_report(finished, draft / "report.html")

    illustrations = ["overview.png", "report.html"] if report else ["overview.png"]
    log = runner.run_into_folder(job, Backend(workers, scheduler), folder, illustrate, illustrations)
    result = Run(loaded, job.seed, job.replicates, log)
    warn_of_absurd_fishing([result])
    print_table(result.medians if form is OutputFormat.table else result.annual, form)
    if form is OutputFormat.table:
        medians = f"Medians of {replicates:,} replicates. " if len(result.replicates) > 1 else ""
        print_note(medians + UNITS_NOTE)
    print_note(*describe_failed_fits([result]), f"Wrote {folder}")


def compare(
    scenarios: Annotated[list[str], typer.Argument(metavar="SCENARIO...", help="The first is the baseline.")],
    vary: Annotated[
        list[str] | None, typer.Option(metavar="KEY=LIST", help="Try each value of a TOML list.")
    ] = None,
    limit: options.SsbLimits = None,
    years: options.MetricYears = None,
    discount: options.DiscountRate = 0.05,
    by: Annotated[
        list[str] | None, typer.Option(metavar="fleet|area", help="Give each fleet or area its own rows.")
    ] = None,
    differences: Annotated[
        bool, typer.Option("--differences", help="Print the paired differences instead.")
    ] = False,
    out: options.OutputPath = None,
    sets: options.SettingChanges = None,
    seed: options.Seed = 0,
    replicates: options.Replicates = 1,
    detail: options.DetailLevel = None,
    workers: options.Workers = 1,
    scheduler: options.SchedulerAddress = None,
    report: options.WriteReport = True,
    form: options.Format = OutputFormat.table,
) -> None:
    """Compare scenarios or settings on the same random futures.

    If it is interrupted, the same command resumes it.
    """
    from limanda.analysis.chart_data.labels import describe_failed_fits
    from limanda.analysis.comparison import compare_into_folder, validate_scenarios
    from limanda.analysis.report.page import add_report
    from limanda.entities.parameters.keys import is_within_key
    from limanda.entities.parameters.limits import check_sweep_size
    from limanda.scenarios import load
    from limanda.scenarios.metric_options import MetricOptions
    from limanda.scenarios.running.storage.output_folder import OutputFolder
    from limanda.sim.errors import warn_user

    sources = options.expand_wildcards(scenarios)
    grid = options.parse_settings(vary, "--vary")
    check_sweep_size(len(sources), *(len(values) for values in grid.values() if isinstance(values, list)))
    loaded = [load(source, options.parse_settings(sets)) for source in sources]
    warn_user(
        f"--set {key} has no effect, because --vary {varied} replaces it. Leave one of them out"
        for key in options.parse_settings(sets)
        for varied in grid
        if is_within_key(key, varied)
    )
    variants = []
    for scenario in loaded:
        for variant in scenario.grid(grid):
            if grid and len(loaded) > 1:  # A grid names its variants by their values alone.
                variant = variant.with_settings({"name": f"{scenario.name}: {variant.name}"})
            variants.append(variant)
    if len(variants) < 2:
        raise typer.BadParameter("give two or more scenarios, or --vary a setting over two or more values")
    folder = out or options.default_folder(f"compare-{loaded[0].name}")
    metric_options = MetricOptions(**options.parse_metric_options(limit, years, discount), by=by or None)
    comparison = compare_into_folder(
        OutputFolder(folder, ["report.html"] if report else []),
        validate_scenarios(variants, metric_options),
        metric_options,
        {},
        options.run_arguments(seed, replicates, detail, workers, scheduler),
        add_report if report else None,
    )
    print_table(comparison.differences if differences else comparison.summary, form)
    if form is OutputFormat.table and not differences:
        print_note(
            f"Means of {replicates:,} replicates. "
            "short_term and long_term are % changes in landings from the first "
            f"row, and break_even is years.{'' if limit else ' For risk, give --limit.'}"
        )
    print_note(*describe_failed_fits(comparison.runs.values()), f"Wrote {folder}")
