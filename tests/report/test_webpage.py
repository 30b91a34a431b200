from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from bench_pde.report.pages import render_pages
from support import ROOT, made_up

HOSTILE = '</td></script><img src=x onerror="alert(1)">'


def solves(own, solve=1.0):
    return {"predict_seconds_per_sample": own * solve, "solve_seconds": solve}


RECORDS = [
    made_up("fine", 0.002, cost=solves(0.5)),
    made_up("rough", 0.1, cost=solves(0.02)),
    made_up("remote", 0.03, hardware="a slow machine", cost=solves(0.1, 100)),
    made_up("exact", 0.0, "b-1", track="solver", cost=solves(2)),
    made_up(HOSTILE, 0.5, suite="zoo", note=HOSTILE, hardware=f"z{HOSTILE}"),
]
# The elements that are wider than the window, or that have to be scrolled sideways.
OVERFLOWING = """() => [document.documentElement, ...document.querySelectorAll(".scroll")]
    .filter(e => e.scrollWidth > e.clientWidth).map(e => e.innerText.slice(0, 80))"""
# In a picture: the labels that touch another, or leave it.
CLASHING = """() => {
    const all = [...document.querySelectorAll("text")].map(t => [t, t.getBoundingClientRect()]);
    const frame = document.documentElement.getBoundingClientRect();
    const meet = (a, b) => a.left < b.right && b.left < a.right
        && a.top + 2 < b.bottom && b.top + 2 < a.bottom;
    return all.filter(([t, a]) => a.left < 0 || a.right > frame.right || a.bottom > frame.bottom
        || all.some(([u, b]) => u !== t && meet(a, b))).map(([t]) => t.textContent);
}"""


@pytest.fixture
def tab(chromium):
    """A phone's window. Its pages must load nothing, log nothing and open no dialog."""
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=quiet)
        opened, events = browser.new_page(viewport={"width": 375, "height": 700}), []
        for kind in ("console", "pageerror", "dialog"):
            opened.on(kind, lambda event: events.append(event))
        opened.on("request", lambda r: r.is_navigation_request() or events.append(r.url))
        yield opened
        assert [event for event in events if not str(event).startswith("data:")] == []


@pytest.fixture
def page(tab):
    path = Path("index.html").absolute()
    path.write_text(render_pages(RECORDS)["index.html"], encoding="utf-8")
    tab.goto(path.as_uri())
    tab.select_option("[name=suite]", "toy")
    return tab


def shown(page):
    return page.locator(".rows tbody th:visible").all_inner_texts()


def test_sorting_is_numeric_and_costs_are_in_solves(page):
    page.select_option("[name=case]:visible", "")
    page.get_by_role("button", name="MRH¹", exact=True).click()
    assert shown(page) == ["exact", "fine", "remote", "rough"]
    page.locator("[aria-sort] button").click()
    assert shown(page) == ["rough", "remote", "fine", "exact"]
    page.get_by_role("button", name="Cost").click()
    assert shown(page) == ["rough", "remote", "fine", "exact"]


def test_a_case_brings_its_picture_and_its_rows(page):
    for case, models in {"a-1": ["fine", "remote", "rough"], "b-1": ["exact"]}.items():
        page.select_option("[name=case]:visible", case)
        picture = page.locator(".plots img:visible")
        assert case in picture.get_attribute("alt") and picture.evaluate("i => i.naturalWidth")
        assert shown(page) == models


def test_filters_and_the_download(page):
    page.select_option("[name=case]:visible", "")
    page.select_option("[name=track]", "solver")
    assert shown(page) == ["exact"]
    page.select_option("[name=metric]:visible", "mrl2_ref")
    headings = page.locator(".rows thead th:visible")
    assert headings.all_inner_texts() == ["Model", "Case", "MRL² ref", "Cost", "Speed-up"]
    page.check("#everything")
    assert {"Break-even", "Hardware"} < set(headings.all_inner_texts())
    with page.expect_download() as download:
        page.click("#csv")
    assert len(download.value.path().read_text(encoding="utf-8-sig").splitlines()) == 6


def test_a_hostile_name_is_shown_as_text_and_the_page_fits_a_phone(page):
    page.select_option("[name=suite]", "zoo")
    assert shown(page) == [HOSTILE]
    assert page.locator("img[src=x]").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


@pytest.mark.parametrize("width", [400, 1300])
def test_nothing_overflows_on_the_committed_board(tab, width):
    tab.set_viewport_size({"width": width, "height": 800})
    tab.goto((ROOT / "leaderboard/index.html").as_uri())
    tab.locator("details").evaluate_all("all => all.forEach(one => one.open = true)")
    for select in tab.locator("[name=case]").all():
        for index in range(1, select.locator("option").count()):
            select.select_option(index=index)
            assert tab.evaluate(OVERFLOWING) == []


def test_no_labels_overlap_in_the_committed_pictures(tab):
    paths = list((ROOT / "leaderboard/plots").rglob("*.svg"))
    assert paths
    for path in paths:
        tab.goto(path.as_uri())
        assert tab.evaluate(CLASHING) == [], path
