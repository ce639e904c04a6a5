"""Defines the commands `reference-points`, `mortality` and `reproduce`.

They give reference points such as Fmsy, estimate total mortality Z from mean length, and reproduce the
results of published papers. `app.py` registers the functions, and their docstrings are their `--help` text.
"""

from pathlib import Path
from typing import Annotated, Any, cast

import typer

from limanda.cli import options
from limanda.cli.options import OutputFormat
from limanda.cli.printing import describe_median_draws, print_note, print_table


def reference_points(
    scenario: options.ScenarioName,
    counts: Annotated[
        str, typer.Option("--yield", metavar="landings|catch", help="What yield means.")
    ] = "landings",
    ratio: Annotated[
        list[float] | None, typer.Option(help="Add the F that leaves this share of spawners per recruit.")
    ] = None,
    year: Annotated[
        int | None, typer.Option(help="As of this year, with its changes, closures and discard bans.")
    ] = None,
    stock: options.StockName = None,
    sets: options.SettingChanges = None,
    form: options.Format = OutputFormat.table,
) -> None:
    """Work out F0.1, Fmax, F30, F40 and Fmsy."""
    from limanda import analysis
    from limanda.scenarios import load

    loaded = load(scenario, options.parse_settings(sets))
    points = analysis.reference_points(
        loaded, stock=stock, counts=cast(Any, counts), spawning_ratios=(0.3, 0.4, *(ratio or ())), year=year
    )
    if form is OutputFormat.table:
        points = points.drop("recruits", "revenue_per_recruit", "effort_multiple")
    print_table(points, form)
    if year is None:
        basis = (
            f"the settings of {loaded.years[0]}, in an average environment, without the timeline or managers"
        )
    else:
        basis = (
            f"the settings, closures and discard bans of {year}, in an average environment, "
            "without quotas, caps, managers, triggers or scripts"
        )
    print_note(f"For {basis}. Yield is {counts}.", *describe_median_draws(loaded))


def mortality(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A table of lengths, or a run's folder with a survey.")
    ],
    linf: Annotated[float, typer.Option(help="Asymptotic length, in the unit of the file.")],
    k: Annotated[float, typer.Option(help="Growth rate, per year.")],
    lc: Annotated[list[float], typer.Option(help="The smallest fully caught length. May be repeated.")],
    by: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Group by this. May be repeated.")
    ] = None,
    length: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of lengths.")] = None,
    count: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column of counts, or none.")
    ] = None,
    bins: Annotated[
        str | None, typer.Option(metavar="midpoint|lower-edge", help="What a class's label is.")
    ] = None,
    smooth: Annotated[
        int | None, typer.Option(metavar="YEARS", help="Add a forward mean over these.")
    ] = None,
    period: Annotated[
        list[str] | None, typer.Option(metavar="A-B", help="Print the mean Z of these years.")
    ] = None,
    bootstrap: Annotated[int, typer.Option(metavar="N", help="Resamples for a 95% interval.")] = 0,
    seed: options.Seed = 0,
    changes: Annotated[
        int | None, typer.Option(metavar="N", help="Fit N changes in Z to yearly mean lengths.")
    ] = None,
    missing: Annotated[
        list[str] | None,
        typer.Option(metavar="CODE", help="A number that stands for missing, or none. May be repeated."),
    ] = None,
    sheet: options.SheetName = None,
    decimal: options.DecimalMark = None,
    encoding: options.Encoding = None,
    form: options.Format = OutputFormat.table,
) -> None:
    """Estimate total mortality from mean length."""
    from limanda import analysis
    from limanda.analysis.lengths.changes import MEAN_LENGTH_HEADERS
    from limanda.analysis.lengths.mortality import MeanLengthEstimator
    from limanda.analysis.lengths.samples import read_length_frequencies
    from limanda.scenarios import open_run, read_table

    estimator = MeanLengthEstimator.read(
        {"linf": linf, "k": k, "lc": lc, "bins": bins, "bootstrap": bootstrap, "seed": seed}
    )
    if changes is not None and (len(lc) > 1 or by or smooth or period or bootstrap):
        raise typer.BadParameter("--changes takes one --lc, and no --by, --smooth, --period or --bootstrap")
    if period and (smooth or bootstrap):
        raise typer.BadParameter("--period prints means alone, so it takes no --smooth or --bootstrap")
    missing_codes = None
    if missing:
        missing_codes = [options.parse_number(code, "--missing") for code in missing if code != "none"]
    table: Any
    if file.is_dir():
        table = open_run(file)
    else:
        table = read_table(file, sheet=sheet, decimal=decimal, encoding=encoding, missing=missing_codes)
    cut_off = lc[0]
    # Only --changes can take a table of yearly mean lengths as it is. Anything else is a sample of lengths.
    if changes is None or file.is_dir() or length or table.find(*MEAN_LENGTH_HEADERS) is None:
        group_columns = ["year"] if changes is not None else (by or ())
        sample = read_length_frequencies(table, group_columns, length, count, linf)
        note = f"Using {sample.description}."
        if sample.has_count_column and not bins:
            note += " Lengths are taken as they stand; see --bins."
        print_note(note)
        table = estimator.estimate(sample)
        if bins:
            cut_off = table["lc"][0]
    if changes is not None:
        fit = analysis.mortality_changes(table, linf=linf, k=k, lc=cut_off, changes=changes)
        print_note(f"AIC {fit.aic:.2f}")
        table = fit.periods
    if smooth is not None:
        table = analysis.smooth_forward(table, smooth)
    if period:
        table = analysis.period_means(table, [options.parse_range(text, "--period") for text in period])
    print_table(table, form)


def reproduce(
    paper: Annotated[
        str | None, typer.Argument(help="sissenwine, ulltang, chen, hart or laevastu. Default: all.")
    ] = None,
    out: options.OutputPath = None,
    catch: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Yearly flounder catches, for Sissenwine.")
    ] = None,
    lengths: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Trawl survey lengths, for Hart.")
    ] = None,
    form: options.Format = OutputFormat.table,
) -> None:
    """Set the papers' published values beside ours."""
    from limanda import analysis
    from limanda.scenarios.running.storage.output_folder import OutputFolder

    folder = out or options.default_folder(paper or "papers")
    with OutputFolder(folder) as destination:  # An unwritable folder is refused before the work starts.
        result = analysis.reproduce(paper, catch=catch, lengths=lengths, progress=True)
        result._publish(destination)
    print_table(result.verdicts, form)
    print_note(f"{result}\nWrote {folder}")
