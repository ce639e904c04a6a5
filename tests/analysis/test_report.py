import shutil
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from limanda.analysis import compare, write_report
from limanda.analysis.report.events import excerpt
from limanda.entities import Close
from limanda.scenarios import load
from support import fishery, fleet


@pytest.fixture
def page():
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("Chromium is not on the path")
    with sync_playwright() as playwright:
        page, trouble = playwright.chromium.launch(executable_path=chromium).new_page(offline=True), []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on(
            "request",
            lambda request: request.url.startswith(("file:", "data:")) or trouble.append(request.url),
        )
        yield page
        assert trouble == []


def show(page, source):
    write_report(source, "report.html")
    page.goto(Path("report.html").resolve().as_uri())


def test_the_events_can_be_searched_and_show_their_causes(page):
    run = load("yellowtail-managed").run()
    show(page, run)
    rows = page.locator("#events tr[tabindex]")
    page.select_option("#kind", "spawned")
    expect(rows).to_have_count(23)
    page.select_option("#kind", "")
    page.fill("#search", "Stopped quota")
    expect(rows).to_have_count(run.log.of("quota_exhausted").height)
    rows.first.click()
    expect(page.locator("#causes li")).to_contain_text(
        ["was taken", "was set", "hockey-stick", "survey autumn"]
    )
    assert page.locator("img").count() >= 8
    for width in (1280, 380):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") == width


def test_users_names_stay_text_in_a_comparisons_page(page):
    name = "</script><i id='planted'>$x^$</i>"
    scenario = fishery(Close(at=2002, reason=name), fleets={name: fleet()}, description=name)
    show(page, compare({"plain": fishery(), name: scenario}))
    page.select_option("#scenario", "1")
    page.fill("#search", "stopped")
    expect(page.locator("#events tbody")).to_contain_text(f"{name} stopped fishing: {name}")
    assert page.locator("#planted").count() == 0


def test_a_large_log_is_cut_short_says_so_and_keeps_all_causes():
    part = excerpt("", load("yellowtail-managed").run(replicates=2, detail="events"), 150)
    ids = {event[0] for event in part.events}
    assert len(ids) < 300 and {event[4] for event in part.events} <= {None, *ids}
    assert "2 replicates" in part.left_out and "230 counted" in part.left_out
