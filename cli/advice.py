"""Defines the commands that give management advice: `tune`, `optimise`, `options` and `assess`.

They search for the settings of a harvest control rule or other measure, print catch options, and fit a
surplus-production model. `app.py` registers the functions, and their docstrings are their `--help` text.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from limanda.cli import options
from limanda.cli.options import OutputFormat
from limanda.cli.printing import describe_median_draws, print_note, print_table

if TYPE_CHECKING:
    from limanda.analysis.advice.search_result import SearchOutcome
    from limanda.analysis.advice.trials import SearchTrials


def tune(
    scenario: options.ScenarioName,
    key: Annotated[
        str, typer.Option("--key", metavar="KEY", help="The setting, such as managers.council.rule.f.")
    ],
    between: Annotated[tuple[float, float], typer.Option(metavar="LOW HIGH", help="The range to search.")],
    metric: Annotated[str, typer.Option(metavar="M", help="A column of a comparison, such as risk3.")],
    target: Annotated[float, typer.Option(metavar="X", help="What its mean is to be.")],
    limit: options.SsbLimits = None,
    years: options.MetricYears = None,
    discount: options.DiscountRate = 0.05,
    stock: options.StockName = None,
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
    """Find the value of a setting at which a metric meets a target."""
    from limanda.analysis.advice.trials import SearchTrials
    from limanda.analysis.advice.tuning import tune_to_target
    from limanda.scenarios import load

    loaded = load(scenario, options.parse_settings(sets))
    metric_options = options.parse_metric_options(limit, years, discount)
    run_options = options.run_arguments(seed, replicates, detail, workers, scheduler)
    trials = SearchTrials.from_options(
        loaded, {key: between}, stock, progress=True, **metric_options, **run_options
    )
    folder = out or options.default_folder(f"tune-{loaded.name}")
    _run_and_print_search(trials, partial(tune_to_target, metric=metric, target=target), folder, report, form)


def optimise(
    scenario: options.ScenarioName,
    key: Annotated[
        list[str], typer.Option(metavar="KEY=LOW,HIGH", help="A setting to search. May be repeated.")
    ],
    maximise: Annotated[str | None, typer.Option(metavar="M", help="A column of a comparison.")] = None,
    minimise: Annotated[str | None, typer.Option(metavar="M", help="In place of --maximise.")] = None,
    subject_to: Annotated[
        list[str] | None, typer.Option(metavar='"M<=X"', help='Or "M>=X". May be repeated.')
    ] = None,
    max_trials: Annotated[
        int | None,
        typer.Option(metavar="N", help="Default: 40 for each key, or 80 if bounds prove far too wide."),
    ] = None,
    limit: options.SsbLimits = None,
    years: options.MetricYears = None,
    discount: options.DiscountRate = 0.05,
    stock: options.StockName = None,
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
    """Find the best values of several settings, under constraints."""
    from limanda.analysis.advice.optimising import find_optimum
    from limanda.analysis.advice.trials import SearchTrials
    from limanda.scenarios import load

    ranges_by_key = {
        name: options.parse_numbers([text], "--key")
        for name, text in options.parse_pairs(key, "--key").items()
    }
    loaded = load(scenario, options.parse_settings(sets))
    metric_options = options.parse_metric_options(limit, years, discount)
    run_options = options.run_arguments(seed, replicates, detail, workers, scheduler)
    trials = SearchTrials.from_options(
        loaded, ranges_by_key, stock, progress=True, **metric_options, **run_options
    )
    folder = out or options.default_folder(f"optimise-{loaded.name}")
    _run_and_print_search(
        trials,
        lambda trials: find_optimum(trials, maximise, minimise, subject_to or (), max_trials),
        folder,
        report,
        form,
    )


def _run_and_print_search(
    trials: SearchTrials,
    choose: Callable[[SearchTrials], SearchOutcome],
    folder: Path,
    report: bool,
    form: OutputFormat,
) -> None:
    """Run the search of `tune` or `optimise` into a folder, and print its answer.

    `choose` is the search itself, which runs trials and picks the best.
    """
    from limanda.analysis.advice.search_result import run_search
    from limanda.analysis.report.page import add_report
    from limanda.scenarios.running.storage.output_folder import OutputFolder

    destination = OutputFolder(folder, ["report.html"] if report else [])
    result = run_search(trials, choose, destination, add_report if report else None)
    print_table(result.answer, form)
    print_note(f"{result.verdict}\nWrote {folder}")


def catch_options(
    scenario: options.ScenarioName,
    f: Annotated[
        list[str] | None, typer.Option("--f", metavar="LIST", help="Fbars, such as 0,0.2,0.3.")
    ] = None,
    catch: Annotated[list[str] | None, typer.Option(metavar="LIST", help="Catches in tonnes.")] = None,
    year: Annotated[int | None, typer.Option(help="The year of the advice. Default: the second.")] = None,
    stock: options.StockName = None,
    sets: options.SettingChanges = None,
    form: options.Format = OutputFormat.table,
) -> None:
    """Print the table of catch options for a year."""
    from limanda import analysis
    from limanda.analysis.advice.catch_options import year_of_advice
    from limanda.scenarios import load

    loaded = load(scenario, options.parse_settings(sets))
    fbars = options.parse_numbers(f, "--f")
    catches = options.parse_numbers(catch, "--catch")
    print_table(analysis.catch_options(loaded, f=fbars, catch=catches, year=year, stock=stock), form)
    year = year_of_advice(loaded, year)
    print_note(
        f"Tonnes in {year}, without chance. "
        f"ssb_next is for {year + 1}, and changes are % of the year before.",
        *describe_median_draws(loaded),
    )


def assess(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A table of year, catch and index.")],
    model: Annotated[str, typer.Option(metavar="production", help="The model to fit.")] = "production",
    initial: Annotated[str, typer.Option(metavar="X|free", help="The first biomass, as a part of K.")] = "1",
    continuous: Annotated[
        bool, typer.Option("--continuous", help="Grow and fish all through each year.")
    ] = False,
    r: Annotated[float | None, typer.Option("--r", help="The median of a lognormal prior on r.")] = None,
    r_sigma: Annotated[float, typer.Option(help="Its spread.")] = 0.5,
    catch: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of catches.")] = None,
    index: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of the index.")] = None,
    missing: Annotated[
        list[float] | None,
        typer.Option(metavar="CODE", help="A number that stands for missing. May be repeated."),
    ] = None,
    sheet: options.SheetName = None,
    decimal: options.DecimalMark = None,
    encoding: options.Encoding = None,
    out: options.OutputPath = None,
    form: options.Format = OutputFormat.table,
) -> None:
    """Fit a surplus-production model to your own catches and index, and draw the fit."""
    from limanda import analysis
    from limanda.scenarios import read_table
    from limanda.scenarios.running.storage.manifest import write_manifest
    from limanda.scenarios.running.storage.output_folder import OutputFolder
    from limanda.scenarios.running.storage.run_folder import write_csv_table

    fit = analysis.assess(
        read_table(file, sheet=sheet, decimal=decimal, encoding=encoding, missing=missing or None),
        model=cast(Any, model),
        initial="free" if initial == "free" else options.parse_number(initial, "--initial"),
        continuous=continuous,
        r=r,
        r_sigma=r_sigma,
        catch=catch,
        index=index,
    )
    folder = out or options.default_folder(f"assess-{file.stem}")
    with OutputFolder(folder) as destination, destination.write_atomically() as draft:
        write_csv_table(fit.summary.lazy(), draft / "fit.csv")
        write_csv_table(fit.years.lazy(), draft / "years.csv")
        analysis.plot_fit(fit).savefig(draft / "fit.png", dpi=120)
        write_manifest(
            draft / "assessment.json", model=model, continuous=continuous, r=r, r_sigma=r_sigma if r else r
        )
    print_table(fit.summary, form)
    last_year = fit.years["year"][-1]
    print_note(
        f"k and msy are in the catch's unit. depletion is the biomass on 1 January {last_year}, over k."
    )
    print_note(f"Wrote {folder}")
