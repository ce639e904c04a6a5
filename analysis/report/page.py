"""Fills in the page."""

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

_MAX_STOCKS, _MAX_TABLES, _MAX_SETTINGS, _MAX_EVENTS = 6, 12, 400, 9000


def write_report(source: Run | Comparison, path: str | Path, replicate: int | None = None) -> None:
    """Write one HTML file that works offline: findings, tables, charts, the timeline and its events.

    A reader can choose the median, worst and best replicates. Name another `replicate`, and it opens on that.
    """
    require_type(source, Run, Comparison)
    from jinja2 import Environment, FileSystemLoader

    comparison = source if isinstance(source, Comparison) else Comparison({source.name: source})
    runs, picked = comparison.runs, choose_featured_replicates(comparison, replicate)
    name, first = comparison._baseline_name, comparison._baseline
    is_single = len(runs) == 1
    sheets = {
        "stock": tables.build_stock_tables(comparison),
        "fleet": tables.build_group_tables(comparison, "fleet"),
    }
    if (
        "area" in (comparison.yardsticks.by or ())
        and len(first._spatial_settings._geography.areas) <= _MAX_TABLES
    ):
        sheets["area"] = tables.build_group_tables(comparison, "area")
    found = (
        findings.summarise_run(first)
        if is_single
        else findings.summarise_comparison(sheets["stock"], sheets["fleet"])
    )
    templates = Environment(loader=FileSystemLoader(Path(__file__).parent / "template"), autoescape=True)
    templates.trim_blocks = templates.lstrip_blocks = True
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    templates.filters |= {"plain": format_value, "signed": tables.format_signed, "brief": settings.truncate}
    templates.tests["noise"] = tables.is_within_noise
    page = templates.get_template("page.html").render(
        title=name if is_single else f"Comparison of {len(runs)} scenarios",
        run=first,
        scenarios=list(runs),
        version=version("limanda"),
        opening=findings.describe_setup(comparison, settings.differing_keys(runs)),
        findings=[*found, *describe_failed_fits(runs.values())],
        sheets=sheets,
        definitions=tables.metric_definitions(
            [each for some in sheets.values() for each in some[:_MAX_TABLES]]
        ),
        picks=picked,
        figures=render_figures(first if is_single else comparison),
        settings=_settings_rows(runs),
        data=_build_page_data(comparison, picked, [each.subject for each in sheets["stock"]][:_MAX_STOCKS]),
        most={"sheets": _MAX_TABLES, "stocks": _MAX_STOCKS, "settings": _MAX_SETTINGS},
    )
    write_report_file(Path(path).expanduser(), page.encode("utf-8", "replace"))


def add_report(comparison: Comparison, folder: Path) -> None:
    write_report(comparison, folder / "report.html")


def _build_page_data(comparison: Comparison, labelled: Mapping[str, int], stocks: list[str]) -> JsonObject:
    """All that the page's scripts draw."""
    runs, picked, sentences = comparison.runs, sorted(set(labelled.values())), dict[str, int]()
    charts, room = (
        [StockCharts(comparison, picked, it) for it in stocks],
        _MAX_EVENTS // len(runs) // len(picked),
    )
    scenarios = [
        {
            "name": str(name),
            "charts": [chart for each in charts for chart in each.management_charts(run)],
            "levels": charts[0].thresholds_for(run),
            "logs": build_log_excerpts(run, picked, room, sentences),
        }
        for name, run in runs.items()
    ]
    return {
        "years": next(iter(runs.values())).settings["years"],
        "usual": next(iter(labelled.values())),
        "colours": style.COLOURS,
        "lane_colours": style.LANE_COLOURS,
        "charts": [chart for each in charts for chart in each.comparison_charts()],
        "bars": list(places.build_effort_bars(runs, picked)),
        "maps": places.build_maps(runs, picked),
        "scenarios": scenarios,
        "sentences": list(sentences),
    }


def _settings_rows(runs: Mapping[str, Run]) -> dict[str, list[tuple[str, str]]]:
    """All of the first scenario's, and of the others those that differ."""
    (name, first), *others = ((name, settings.flatten(run.settings)) for name, run in runs.items())
    return {name: list(first.items())} | {
        name: [(key, own.get(key, "not set")) for key in first | own if own.get(key) != first.get(key)]
        for name, own in others
    }
