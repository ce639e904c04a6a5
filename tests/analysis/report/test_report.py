"""Tests the HTML report: its findings, its charts and their data, and how the page responds to a reader."""

import html
import json
import re
import shutil
from pathlib import Path

import polars as pl
import pytest
from playwright.sync_api import expect, sync_playwright
from pytest import approx

from limanda.analysis import compare, write_report
from limanda.analysis.report.events import build_log_excerpts
from limanda.entities import BevertonHolt, Close, Quota
from limanda.scenarios import load, open_run
from limanda.sim.display import format_value
from support import DATA, GEAR, fishery, fleet, grounds, refused, stock
from vessel_fisheries import open_sea

RANDOM = stock(recruitment=BevertonHolt(a=1200, b=300, sigma=0.6))


@pytest.fixture(scope="module")
def managed():
    return load("yellowtail-managed").run(replicates=9, detail="events")


@pytest.fixture
def page():
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("Chromium is not on the path")
    with sync_playwright() as playwright:
        page, trouble = playwright.chromium.launch(executable_path=chromium).new_page(offline=True), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on("console", lambda message: trouble.append(message.text))
        page.on(
            "request",
            lambda request: request.url.startswith(("file:", "data:")) or trouble.append(request.url),
        )
        yield page
        assert trouble == []


def show(page, source, **options):
    write_report(source, "report.html", **options)
    page.goto(Path("report.html").resolve().as_uri())


def written(source, **options):
    """The words of each section, and the data of the figures."""
    write_report(source, "report.html", **options)
    text = Path("report.html").read_text("utf-8")
    sections = re.findall(r'<section id="(\w+)".*?>(.*?)</section>', text, re.DOTALL)
    words = {name: " ".join(html.unescape(re.sub("<.*?>", " ", body)).split()) for name, body in sections}
    data = re.search('application/json">(.*?)</script>', text)[1]
    return words, json.loads(data, parse_constant=pytest.fail)


def hover(page, canvas, across, down=0.5):
    canvas.scroll_into_view_if_needed()
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    box = canvas.bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])
    return expect(page.locator("#tip"))


@pytest.mark.slow
def test_a_reader_hovers_changes_replicate_and_years_and_follows_a_closure_to_its_causes(page, managed):
    show(page, managed)
    chart, worst = page.locator("#charts figure > svg").first, managed.worst("ssb", 1)["replicate"].item()
    hover(page, chart, 0.965).to_contain_text(format_value(managed.medians["ssb"][-1]))
    page.select_option("#replicate", label=f"Worst ({worst})")
    page.select_option("#from", "1952")
    page.select_option("#to", "1953")
    hover(page, chart, 0.9).to_contain_text(
        format_value(managed.annual.filter(replicate=worst, year=1953)["ssb"][0])
    )

    stop = managed.log.filter(replicate=worst).in_force(1952).filter(what="stop").row(0, named=True)
    page.locator("#timeline .bar.stop").first.click()
    expect(page.locator("#why")).to_contain_text(f"{stop['since']} to {stop['until']}: trawl stopped")
    expect(page.locator("#why li")).to_contain_text(managed.log.why(stop["cause"]).sentences[1:])
    expect(page.locator("#why li").last).to_contain_text("survey autumn")

    page.select_option("#kind", "spawned")
    expect(rows := page.locator("#events tr[tabindex]")).to_have_count(2)
    page.select_option("#kind", "")
    page.fill("#search", "Stopped quota")
    rows.first.click()
    expect(page.locator("#causes li")).to_contain_text(["was taken", "was set", "hockey-stick", "survey"])
    for width in (1280, 380):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == width


def test_users_names_stay_text_in_a_comparisons_page(page):
    name = "</script><i id='planted'>$x^$ {{ 1 }}</i>"
    scenario = grounds(Close(at=2002, reason=name), fleets={name: fleet()}, description=name)
    show(page, compare({"plain": grounds(), name: scenario}, metrics={name: len}))
    page.select_option("#scenario", "1")
    page.locator("#timeline .bar").click()
    expect(page.locator("#why")).to_contain_text(f"{name} stopped fishing: {name}")
    hover(page, page.locator("#bars .panels svg").first, 0.2).to_contain_text("A: 33.33 (33%)")
    assert page.locator("#planted").count() == 0


@pytest.mark.slow
def test_maps_stand_side_by_side_show_a_cells_value_and_play(page):
    zones = {"east": {"west": 1.25, "east": 2.5, "south": -1.25, "north": 1.25}}
    seas = [
        open_sea(*timeline, zones=zones, years=2, vessels=5)
        for timeline in ([], [Close(at=2025, areas="east")])
    ]
    show(page, comparison := compare({"open": seas[0], "closed": seas[1]}, detail="yearly"))
    expect(maps := page.locator("#maps .panels svg")).to_have_count(2)
    run = comparison.runs["closed"]
    area, effort = run.fleets.group_by("area").agg(pl.mean("effort")).top_k(1, by="effort").row(0)
    lon, lat = run.cells.filter(area=area)["lon", "lat"].row(0)
    across, down = (lon + 0.075) / 2.65, (1.325 - lat) / 2.65  # The frame has a rim of 3%.
    hover(page, maps.last, across, down).to_have_text(f"{area}{effort:.3g} days fishing a year")
    hover(page, maps.last, 0.92, 0.45).to_have_text("0.125N 2.375E0 days fishing a year")
    page.select_option("#layer", label="Biomass of fish on 1 January")
    page.click("#play")
    expect(page.locator("#maps figcaption").first).to_have_text("Biomass of fish on 1 January, 2026")


def test_the_findings_follow_from_the_paired_differences():
    usual = fishery(fish=RANDOM)
    changes = {
        "less": {"fleets.trawl.effort": 50},
        "twin": {},
        "luck": {"stocks.fish.recruitment.sigma": 0.62},
    }
    comparison = compare(
        {"usual": usual} | {k: usual.with_settings(v) for k, v in changes.items()}, replicates=20
    )
    words, _ = written(comparison)
    base, less = comparison.summary["landings"][:2]
    luck = comparison.differences.filter(scenario="luck", metric="landings").row(0, named=True)
    assert luck["low"] < 0 < luck["high"]
    assert "the same 20 random futures" in words["findings"] and "fleets.trawl.effort" in words["findings"]
    assert (
        f"Landings: {format_value(base)} t a year in the baseline; "
        f"lower under “less” ({less / base - 1:.0%});"
        " the same under “twin”; the difference is within the noise under “luck”."
    ) in words["findings"]


def test_empty_metrics_are_gone_and_the_others_have_units_and_definitions():
    def weight(years):
        """The heaviest year."""
        return years["landings"].max()

    scenarios = fishery().grid({f"{GEAR}.price": [1, 2]})
    words, _ = written(compare(scenarios, limit=1, metrics={"peak": weight}))
    assert "Discards" not in words["numbers"] + words["definitions"] and "closed" not in words["numbers"]
    assert "Landings t a year" in words["numbers"] and "Revenue currency units a year" in words["numbers"]
    assert "peak The heaviest year." in words["definitions"]
    assert "Risk of ever being below the limit % 0 0" in words["numbers"]
    assert "No scenario made any difference to landings" in words["findings"]
    assert "below the limit (0% in all)" in words["findings"]
    assert "cannot tell an effect from chance" in words["findings"]


def test_biomass_has_its_levels_catch_its_quota_and_each_regulation_a_lane(managed):
    _, data = written(managed, replicate=4)
    assert [level[1:] for level in data["charts"][0]["levels"]] == [[4000, "limit"], [20000, "trigger"]]
    (scenario,) = data["scenarios"]
    quota, caught = (series["alone"]["4"][3:] for series in scenario["charts"][0]["series"])
    decided = managed.log.filter(replicate=4).of("rule_applied")["tonnes"]
    assert quota == approx(decided.to_list(), rel=1e-4)
    assert caught == approx(managed.annual.filter(replicate=4)["catch"][3:].to_list(), rel=1e-4)
    labels = [lane["label"] for lane in scenario["logs"]["4"]["lanes"]]
    assert {"Quota on yellowtail", "trawl stopped: the spawning season", "a larger mesh"} <= set(labels)
    assert '<option value="4" selected>' in Path("report.html").read_text("utf-8")
    with refused("no replicate 9"):
        written(managed, replicate=9)


def test_estimates_stand_beside_the_truth():
    manager = {"stock": "fish", "survey": "s", "rule": {"rule": "constant-f", "f": 0.2}, "on": "06-01"}
    settings = {
        "years": (2001, 2010),
        "surveys": {"s": {"stock": "fish", "on": "05-01", "sigma": 0.1, "sample_size": 200}},
        "managers": {"m": manager | {"assessment": {"model": "catch-at-age"}}},
    }
    run = fishery(fish=RANDOM).with_settings(settings).run()
    fits, charts = run.log.of("assessed"), written(run)[1]["scenarios"][0]["charts"]
    for series, column in zip(charts[-1]["series"], ("true_ssb", "ssb"), strict=True):
        assert [median for median in series["middle"] if median] == approx(fits[column].to_list(), rel=1e-4)


def test_quotas_side_by_side_have_a_chart_each():
    quotas = Quota(at=2001, stock="fish", tonnes=300), Quota(at=2001, stock="fish", tonnes=40, areas="B")
    charts = written(grounds(*quotas).run())[1]["scenarios"][0]["charts"]
    found = {chart["title"]: chart["series"][0]["middle"][0] for chart in charts}
    assert found == {"Catch against quota": 300, "Catch against quota in B": 40}


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ({"year_starts": "07-01"}, [90] * 4 + [None]),
        ({"year_starts": "07-01", "by_quarter": [0.25] * 4}, [90] * 4 + [None]),
        ({"pooled_years": 3, "tonnes": 270}, [270] * 5),
    ],
)
def test_a_quota_is_drawn_by_the_year_and_not_for_a_part_of_one(terms, expected):
    run = fishery(Quota(at=2001, stock="fish", **{"tonnes": 90} | terms)).run()
    quota, taken = (series["middle"] for series in written(run)[1]["scenarios"][0]["charts"][0]["series"])
    assert quota == expected and taken == expected


def test_a_closures_lane_names_its_fleets_unless_it_is_for_all():
    def by_hand(world):
        yield world.calendar.at(2003)
        world.areas["C"].close(reason="whales")

    fleets = {"trawl": fleet(), "seine": fleet()}
    run = grounds(Close(at=2002, areas="B", fleets="seine"), fleets=fleets).with_process(by_hand).run()
    labels = [lane["label"] for lane in written(run)[1]["scenarios"][0]["logs"]["0"]["lanes"]]
    assert labels == ["B closed to seine", "C closed: whales"]


def test_a_scenario_that_never_breaks_even_is_said_not_to():
    words, _ = written(compare({"open": fishery(), "shut": fishery(Close(at=2002))}, replicates=2))
    assert "Time to break even years 0 not by the end" in words["numbers"] and "So few" in words["findings"]


def test_a_run_of_the_first_format_has_a_report():
    words, data = written(run := open_run(DATA / "format-1"))
    assert "Landings of" in words["findings"]
    assert all(log["lanes"] for log in data["scenarios"][0]["logs"].values())
    quota = data["scenarios"][0]["charts"][0]["series"][0]
    assert max(filter(None, quota["high"])) > 0 and len(quota["high"]) == run.annual["year"].n_unique()


def test_a_large_log_is_cut_short_says_so_and_keeps_all_causes(managed):
    part = build_log_excerpts(managed, [1], 50, {})[1]
    ids = {event[0] for event in part["events"]}
    assert len(ids) < 400 and {event[4] for event in part["events"]} <= {None, *ids}
    assert {bar[2] for lane in part["lanes"] for bar in lane["bars"]} <= ids
    assert "230 of the kind counted" in part["left_out"]
