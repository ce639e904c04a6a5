"""Tests the plots, maps and animations of runs and comparisons."""

import matplotlib.pyplot as plt
import pytest
from PIL import Image
from pytest import approx

from limanda import analysis
from limanda.entities import BevertonHolt, Close, Fleet, Gear, Quota
from support import fishery, fleet, grounds, refused, stock
from vessel_fisheries import open_sea

NAME = r"_$\frac$ & <b>"


@pytest.fixture(scope="module")
def run():
    fish = stock(recruit_areas={"A": 0.6, "B": 0.4}, recruitment=BevertonHolt(a=1200, b=300, sigma=0.3))
    trawl = Fleet(effort=1, seasons=[1, 2], catches={NAME: Gear(landed_fraction=0.8)})
    timeline = Close(at=2002, until=2003, areas="A"), Quota(at=2004, stock=NAME, tonnes=50)
    return grounds(*timeline, stocks={NAME: fish}, fleets={NAME: trawl}).run(replicates=3, detail="cohorts")


def assert_readable(figure):
    figure.canvas.draw()
    for ax in figure.axes:
        assert ax.has_data()
        assert "(" in ax.get_ylabel() and (ax.get_xlabel() == "Year" or "(" in ax.get_xlabel())
        if ax.get_legend():
            assert not ax.get_legend().get_window_extent().overlaps(ax.xaxis.label.get_window_extent())
    plt.close(figure)


@pytest.mark.parametrize("name", ["series", "timeline", "effort", "cohorts", "sizes", "yield", "kobe"])
def test_a_plot_draws_on_the_given_axes_with_units_and_names_as_text(run, name):
    figure, ax = plt.subplots(layout="constrained")
    assert getattr(analysis, f"plot_{name}")(run, ax=ax) is figure
    assert NAME.replace("$", r"\$") in ax.get_title("left")
    assert_readable(figure)


def test_comparisons_are_drawn_with_every_name_in_the_legend(run):
    comparison = analysis.compare({NAME: run.scenario, "other": run.scenario}, replicates=3)
    for plot in (analysis.plot_series, analysis.plot_tradeoffs, analysis.plot_kobe):
        figure = plot(comparison)
        assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()][:2] == [
            NAME.replace("$", r"\$"),
            "other",
        ]
        assert_readable(figure)


def test_a_series_shows_the_median_and_the_observations(run):
    figure = analysis.plot_series(run, "catch", observed={2002: 5, 1900: 1})
    median, observed = figure.axes[0].lines
    assert median.get_ydata() == approx(run.medians["catch"].to_numpy())
    assert observed.get_xydata().tolist() == [[2002, 5]]
    plt.close(figure)


def test_the_timeline_has_a_lane_for_what_happened(run):
    figure = analysis.plot_timeline(run)
    labels = [label.get_text() for label in figure.axes[0].get_yticklabels()]
    assert labels[-3] == "A closed" and labels[-2].startswith("a quota of 50 t")
    assert labels[-1].endswith("is taken")
    plt.close(figure)


def test_a_plot_that_the_run_cannot_give_says_why():
    with refused("detail"):
        analysis.plot_sizes(fishery().run())
    with refused("different units"):
        analysis.plot_series(fishery().run(), ["catch", "fbar"])
    with refused("expected a Run", "got a Scenario"):
        analysis.plot_effort(fishery())


def test_the_legend_of_a_sweep_lies_within_the_figure_and_tells_all_apart():
    figure = analysis.plot_series(analysis.compare(fishery().grid({"fleets.trawl.effort": range(1, 25)})))
    figure.canvas.draw()
    legend = figure.axes[0].get_legend()
    assert all(figure.bbox.contains(*corner) for corner in legend.get_window_extent().corners())
    assert len({(line.get_color(), line.get_linestyle()) for line in legend.get_lines()}) == 24
    assert_readable(figure)


@pytest.fixture(scope="module")
def sea():
    zones = {"reserve": {"west": 0, "east": 1, "south": 0, "north": 1}}
    return open_sea(Close(at=2026, areas="reserve"), zones=zones, years=2, vessels=5).run(replicates=2)


def test_a_map_has_each_cells_value_in_its_place_with_ports_and_zones(sea):
    def cells(*arguments, **options):
        ax = analysis.plot_map(sea, *arguments, **options).axes[0]
        assert {"home", "reserve"} == {text.get_text() for text in ax.texts}
        plt.close(ax.figure)
        return ax.collections[0].get_array()

    effort, year = cells("effort", year=2026, replicate=1), sea.fleets.filter(year=2026, replicate=1)
    busiest = year.join(sea.cells, on="area").top_k(1, by="effort").row(0, named=True)
    assert effort[int(4 * busiest["lat"] + 5), int(4 * busiest["lon"])] == approx(busiest["effort"])
    assert effort[5:9, :4].sum() == 0
    assert cells("catch").sum() == approx(sea.annual["catch"].mean())
    assert cells("biomass", year=2026).sum() == approx(sea.annual.filter(year=2026)["biomass"].mean())


def test_an_animation_has_a_frame_for_each_year(sea):
    analysis.animate_map(sea, "effort").save("effort.gif")
    with Image.open("effort.gif") as image:
        assert image.n_frames == 2


def test_a_map_that_the_run_cannot_give_says_why(sea, run):
    with refused("needs a grid"):
        analysis.plot_map(run, "effort")
    with refused("2025 to 2026"):
        analysis.plot_map(sea, "effort", year=2030)
    with refused("efort", "effort"):
        analysis.plot_map(sea, "efort")


def test_effort_of_several_fleets_asks_which():
    run = fishery(fleets={"trawl": fleet(), "net": fleet()}).run()
    with refused("say which fleet", "trawl, net"):
        analysis.plot_effort(run)
