"""Puts the parts of the report together, and writes the HTML file.

`write_report` collects the sentences, tables and figures from the other modules of this package, and renders
`template/page.html` with Jinja. The page also holds the JSON from `_build_page_data`, which its scripts draw.
"""

from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

from limanda.analysis.chart_data.labels import describe_failed_fits
from limanda.analysis.comparison import Comparison
from limanda.analysis.plots import style
from limanda.analysis.report import findings, places, settings, tables
from limanda.analysis.report.charts import JsonObject, StockCharts
from limanda.analysis.report.events import build_log_excerpts
from limanda.analysis.report.featured_replicates import choose_featured_replicates
from limanda.analysis.report.figures import render_figures
from limanda.scenarios import Run
from limanda.scenarios.running.storage.manifest import write_report_file
from limanda.sim.display import format_value
from limanda.sim.errors import require_type

_MAX_STOCKS = 6
"""The most stocks that get charts."""
_MAX_TABLES = 12
"""The most stocks, the most fleets and the most areas that get a table of metrics."""
_MAX_SETTINGS = 400
"""The most settings that are listed for one scenario."""
_MAX_EVENTS = 9000
"""The allowance of events for the page, which is shared equally among its scenarios and replicates."""


def write_report(source: Run | Comparison, path: str | Path, replicate: int | None = None) -> None:
    """Write a report as one HTML file that works offline, with findings, tables, charts and events.

    A reader can look at all replicates together, or at the median, worst or best replicate alone.

    Parameters
    ----------
    source
        The run or the comparison to report on.
    path
        The file to write.
    replicate
        The number of one more replicate to include. The page then opens on that replicate.
    """
    require_type(source, Run, Comparison)
    from jinja2 import Environment, FileSystemLoader

    comparison = source if isinstance(source, Comparison) else Comparison({source.name: source})
    runs = comparison.runs
    baseline = comparison._baseline
    is_single_run = len(runs) == 1
    featured_replicates = choose_featured_replicates(comparison, replicate)
    metric_tables = _build_metric_tables(comparison)
    shown_tables = [table for group in metric_tables.values() for table in group[:_MAX_TABLES]]
    charted_stocks = [table.subject for table in metric_tables["stock"][:_MAX_STOCKS]]
    if is_single_run:
        sentences = findings.summarise_run(baseline)
    else:
        sentences = findings.summarise_comparison(metric_tables["stock"], metric_tables["fleet"])

    templates = Environment(loader=FileSystemLoader(Path(__file__).parent / "template"), autoescape=True)
    templates.trim_blocks = templates.lstrip_blocks = True
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    templates.filters |= {"plain": format_value, "signed": tables.format_signed, "brief": settings.truncate}
    templates.tests["noise"] = tables.is_within_noise
    page = templates.get_template("page.html").render(
        title=comparison._baseline_name if is_single_run else f"Comparison of {len(runs)} scenarios",
        run=baseline,
        scenarios=list(runs),
        version=version("limanda"),
        opening=findings.describe_setup(comparison, settings.differing_keys(runs)),
        findings=[*sentences, *describe_failed_fits(runs.values())],
        metric_tables=metric_tables,
        definitions=tables.metric_definitions(shown_tables),
        featured_replicates=featured_replicates,
        figures=render_figures(baseline if is_single_run else comparison),
        settings=_settings_rows(runs),
        data=_build_page_data(comparison, featured_replicates, charted_stocks),
        max_tables=_MAX_TABLES,
        max_stocks=_MAX_STOCKS,
        max_settings=_MAX_SETTINGS,
    )
    write_report_file(Path(path).expanduser(), page.encode("utf-8", "replace"))


def add_report(comparison: Comparison, folder: Path) -> None:
    """Write `report.html` into the folder of a comparison that is being saved."""
    write_report(comparison, folder / "report.html")


def _build_metric_tables(comparison: Comparison) -> dict[str, list[tables.MetricTable]]:
    """Make the tables by "stock" and by "fleet", and by "area" if the comparison is by a few areas."""
    metric_tables = {
        "stock": tables.build_stock_tables(comparison),
        "fleet": tables.build_group_tables(comparison, "fleet"),
    }
    is_by_area = "area" in comparison._group_columns
    if is_by_area and len(comparison._baseline._spatial_settings._geography.areas) <= _MAX_TABLES:
        metric_tables["area"] = tables.build_group_tables(comparison, "area")
    return metric_tables


def _build_page_data(
    comparison: Comparison, featured_replicates: Mapping[str, int], stocks: list[str]
) -> JsonObject:
    """Gather all the data that the page's scripts draw: charts, effort bars, maps, timelines and events."""
    runs = comparison.runs
    replicates = sorted(set(featured_replicates.values()))
    chart_builders = [StockCharts(comparison, replicates, stock) for stock in stocks]
    events_per_excerpt = _MAX_EVENTS // len(runs) // len(replicates)
    sentences: dict[str, int] = {}  # `build_log_excerpts` fills this.
    scenarios = [
        {
            "name": str(name),
            "charts": [chart for builder in chart_builders for chart in builder.management_charts(run)],
            "levels": chart_builders[0].thresholds_for(run),
            "logs": build_log_excerpts(run, replicates, events_per_excerpt, sentences),
        }
        for name, run in runs.items()
    ]
    return {
        "years": comparison._baseline.settings["years"],
        "median_replicate": next(iter(featured_replicates.values())),  # The "Median" or "Only" is first.
        "colours": style.COLOURS,
        "lane_colours": style.LANE_COLOURS,
        "charts": [chart for builder in chart_builders for chart in builder.comparison_charts()],
        "bars": list(places.build_effort_bars(runs, replicates)),
        "maps": places.build_maps(runs, replicates),
        "scenarios": scenarios,
        "sentences": list(sentences),
    }


def _settings_rows(runs: Mapping[str, Run]) -> dict[str, list[tuple[str, str]]]:
    """List keys and values by scenario: all of the baseline's, and for the others those that differ."""
    baseline_name, *other_names = runs
    baseline = settings.rows_of(runs[baseline_name])
    rows = {baseline_name: list(baseline.items())}
    for name in other_names:
        other = settings.rows_of(runs[name])
        differing_keys = [key for key in baseline | other if other.get(key) != baseline.get(key)]
        rows[name] = [(key, other.get(key, "not set")) for key in differing_keys]
    return rows
