"""Fills in the page."""

from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path

from limanda.analysis.chart_data.labels import failed_fits
from limanda.analysis.comparison import Comparison
from limanda.analysis.plots import style
from limanda.analysis.report import findings, places, settings, tables
from limanda.analysis.report.charts import Charts, Json
from limanda.analysis.report.events import excerpts
from limanda.analysis.report.featured_replicates import picks
from limanda.analysis.report.figures import figures_for
from limanda.scenarios import Run
from limanda.scenarios.running.storage.manifest import write_report_file
from limanda.sim.display import format_value
from limanda.sim.errors import require_type

_MOST_STOCKS, _MOST_SHEETS, _MOST_SETTINGS, _MOST_EVENTS = 6, 12, 400, 9000


def write_report(source: Run | Comparison, path: str | Path, replicate: int | None = None) -> None:
    """Write one HTML file that works offline: findings, tables, charts, the timeline and its events.

    A reader can choose the median, worst and best replicates. Name another `replicate`, and it opens on that.
    """
    require_type(source, Run, Comparison)
    from jinja2 import Environment, FileSystemLoader

    comparison = source if isinstance(source, Comparison) else Comparison({source.name: source})
    runs, picked = comparison.runs, picks(comparison, replicate)
    (name, first), is_single = next(iter(runs.items())), len(runs) == 1
    sheets = {"stock": tables.of_stocks(comparison), "fleet": tables.of_groups(comparison, "fleet")}
    if "area" in (comparison.yardsticks.by or ()) and len(first._places._geography.areas) <= _MOST_SHEETS:
        sheets["area"] = tables.of_groups(comparison, "area")
    found = findings.of_run(first) if is_single else findings.of_comparison(sheets["stock"], sheets["fleet"])
    templates = Environment(loader=FileSystemLoader(Path(__file__).parent / "template"), autoescape=True)
    templates.trim_blocks = templates.lstrip_blocks = True
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    templates.filters |= {"plain": format_value, "signed": tables.signed, "brief": settings.brief}
    templates.tests["noise"] = tables.is_noise
    page = templates.get_template("page.html").render(
        title=name if is_single else f"Comparison of {len(runs)} scenarios",
        run=first,
        scenarios=list(runs),
        version=version("limanda"),
        opening=findings.what_was_run(comparison, settings.differing(runs)),
        findings=[*found, *failed_fits(runs.values())],
        sheets=sheets,
        definitions=tables.definitions([each for some in sheets.values() for each in some[:_MOST_SHEETS]]),
        picks=picked,
        figures=figures_for(first if is_single else comparison),
        settings=_settings(runs),
        data=_data(comparison, picked, [each.subject for each in sheets["stock"]][:_MOST_STOCKS]),
        most={"sheets": _MOST_SHEETS, "stocks": _MOST_STOCKS, "settings": _MOST_SETTINGS},
    )
    write_report_file(Path(path).expanduser(), page.encode("utf-8", "replace"))


def add_report(comparison: Comparison, folder: Path) -> None:
    write_report(comparison, folder / "report.html")


def _data(comparison: Comparison, labelled: Mapping[str, int], stocks: list[str]) -> Json:
    """All that the page's scripts draw."""
    runs, picked, sentences = comparison.runs, sorted(set(labelled.values())), dict[str, int]()
    charts, room = [Charts(comparison, picked, it) for it in stocks], _MOST_EVENTS // len(runs) // len(picked)
    scenarios = [
        {
            "name": str(name),
            "charts": [chart for each in charts for chart in each.of_one_scenario(run)],
            "levels": charts[0].levels_of(run),
            "logs": excerpts(run, picked, room, sentences),
        }
        for name, run in runs.items()
    ]
    return {
        "years": next(iter(runs.values())).settings["years"],
        "usual": next(iter(labelled.values())),
        "colours": style.COLOURS,
        "lane_colours": style.LANE_COLOURS,
        "charts": [chart for each in charts for chart in each.of_all_scenarios()],
        "bars": list(places.bars(runs, picked)),
        "maps": places.maps(runs, picked),
        "scenarios": scenarios,
        "sentences": list(sentences),
    }


def _settings(runs: Mapping[str, Run]) -> dict[str, list[tuple[str, str]]]:
    """All of the first scenario's, and of the others those that differ."""
    (name, first), *others = ((name, settings.flat(run.settings)) for name, run in runs.items())
    return {name: list(first.items())} | {
        name: [(key, own.get(key, "not set")) for key in first | own if own.get(key) != first.get(key)]
        for name, own in others
    }
