import csv
import re
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from bench_pde.report.pages import render_pages
from support import ROOT, made_up

COMMITTED = ROOT / "leaderboard/index.html"
HOSTILE = '</td></script><img src=x onerror="alert(1)">'


def solves(own, solve=1.0):
    return {"predict_seconds_per_sample": own * solve, "solve_seconds": solve}


RECORDS = [
    made_up("fine", 0.002, cost=solves(0.5), options={"width": 8}, card="Mine.", command="go"),
    made_up("rough", 0.1, cost=solves(0.02)),
    made_up("remote", 0.03, track="hybrid", hardware="a slow machine", cost=solves(0.1, 100)),
    made_up("exact", 0.0, "b-1", track="solver", cost=solves(2)),
    made_up(
        HOSTILE,
        0.5,
        suite="zoo",
        cost=solves(1),
        card=HOSTILE,
        note=HOSTILE,
        hardware=f"z{HOSTILE}",
    ),
]
# The headings in which a word is broken over two lines.
BROKEN = """() => [...document.querySelectorAll("thead th, h1, h2, h3")].flatMap(heading => {
    const text = document.createTreeWalker(heading, NodeFilter.SHOW_TEXT).nextNode();
    return [...(text?.data ?? "").matchAll(/[^ -]+/g)].filter(word => {
        const range = new Range();
        range.setStart(text, word.index);
        range.setEnd(text, word.index + word[0].length);
        return new Set([...range.getClientRects()].map(box => box.top)).size > 1;
    }).map(word => word[0]);
})"""
BEFORE_THE_TABLE = """() => document.body.innerText
    .split(document.querySelector("table").innerText)[0]"""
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
        assert [event for event in events if not str(event).startswith(("data:", "blob:"))] == []


@pytest.fixture
def page(tab):
    path = Path("index.html").absolute()
    path.write_text(render_pages(RECORDS)["index.html"], encoding="utf-8")
    tab.goto(path.as_uri())
    return tab


def texts(page, selector):
    return [text.split("\n")[0] for text in page.locator(f"{selector}:visible").all_inner_texts()]


def rows(page):
    return texts(page, ".cases tbody button")


def is_in_window(page, selector):
    return 0 <= page.locator(f"{selector}:visible").first.bounding_box()["y"] < 600


def follow(page, action):
    """Do something that changes the address, and wait until the page has followed it."""
    before = page.url
    action()
    page.wait_for_function(
        "url => location.href !== url && shownAddress === location.hash", arg=before
    )


def test_sorting_is_numeric_and_costs_are_in_solves(page):
    page.get_by_role("button", name="MRH¹", exact=True).click()
    assert rows(page) == ["fine", "remote", "rough"]
    page.locator("[aria-sort] button").click()
    assert rows(page) == ["rough", "remote", "fine"]
    page.locator("[aria-sort] button").click()
    page.get_by_role("button", name="Cost").click()
    assert rows(page) == ["rough", "remote", "fine"]


def test_each_menu_changes_the_table_below_it(tab):
    tab.set_viewport_size({"width": 1280, "height": 800})
    tab.goto(COMMITTED.as_uri())
    assert texts(tab, ".errors td[data-model='ML-Net (published)']")[0] == "2.24e-4"
    tab.select_option("[name=metric]:visible", "mrh1_ref")
    assert texts(tab, ".errors td[data-model='ML-Net (published)']")[0] == "5.33e-3"
    tab.get_by_text("Choose models").first.click()
    tab.uncheck("[value=fno-compact]:visible")
    tab.check("[value=mean]:visible")
    headings = texts(tab, ".errors thead th")
    assert "mean" in headings and "fno-compact" not in headings
    tab.select_option("[name=case]:visible", "uniform-10")
    assert "uniform-10 at 320" in tab.locator(".plot:visible").text_content()
    tab.reload()
    assert texts(tab, ".errors thead th") == headings


def test_a_link_a_copied_address_and_back_lead_to_what_has_changed(tab):
    tab.goto(f"{COMMITTED.as_uri()}#suite=quick&case=cookie-fixed-16")
    assert is_in_window(tab, ".plot")
    follow(tab, lambda: tab.click("nav a:text-is('full')"))
    follow(tab, lambda: tab.click("article:visible .facts a:text-is('hard')"))
    assert is_in_window(tab, "h2") and texts(tab, "h2")[0].startswith("Suite hard")
    follow(tab, tab.go_back)
    assert tab.get_attribute("article:visible", "data-suite") == "full"


def test_the_squares_and_the_cubes_of_a_suite_have_an_address_each(tab):
    records = [made_up("m", 0.1), made_up("m", 0.1, "b-1", dimension=3)]
    path = Path("index.html").absolute()
    path.write_text(render_pages(records, with_pictures=False)["index.html"], encoding="utf-8")
    tab.goto(f"{path.as_uri()}#suite=toy")
    assert tab.get_attribute("article:visible", "data-dimension") == "2"
    follow(tab, lambda: tab.click("nav a:text-is('toy (on cubes)')"))
    tab.select_option("article:visible [name=metric]", "mrl2")
    assert tab.get_attribute("article:visible", "data-dimension") == "3"


def test_a_wrong_address_falls_back(page):
    first = page.inner_text("body")
    page.goto(page.url.partition("#")[0] + "#suite=x&case=y&metric=z&model=w&sort=-v&track=%")
    page.reload()
    assert page.inner_text("body") == first


def test_hovering_names_the_point_under_the_pointer_in_a_crowded_plot(tab):
    tab.set_viewport_size({"width": 1280, "height": 800})
    tab.goto(f"{COMMITTED.as_uri()}#suite=quick&case=uniform-100")
    points = tab.locator(".point:visible").all()
    assert len(points) > 25
    for point in points:
        box = point.locator(".marker").bounding_box()
        tab.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        name = point.locator("text").text_content().replace("*", " (reduced size)")
        assert tab.inner_text("#tip").startswith(f"{name}: ")


def test_a_row_opens_and_the_arrow_keys_lead_to_the_next(page):
    page.locator(".cases").get_by_role("button", name="▸ fine").click()
    facts = dict(zip(texts(page, "dt"), texts(page, "dd"), strict=True))
    wanted = {"Model": "Mine.", "Options": "width = 8", "Command": "go", "Commit": "release 0"}
    assert facts.items() >= wanted.items() and "one machine" in facts["Seed 0"]
    for key in ("ArrowDown", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    assert "a slow machine" in " ".join(texts(page, "dd"))


def test_the_costs_of_means_can_be_downloaded(tab):
    tab.goto(f"{COMMITTED.as_uri()}#suite=statistics")
    with tab.expect_download() as download:
        tab.click("a[download]:visible")
    assert download.value.suggested_filename == "bench_pde-statistics-means.csv"
    lines = list(csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines()))
    assert {line["quantity"] for line in lines} == {"centre", "flux", "integral"}
    assert all(float(line["solves"]) >= float(line["outlay"]) for line in lines)


def test_a_hostile_name_is_shown_as_text_and_the_page_fits_a_phone(page):
    follow(page, lambda: page.click("nav a:text-is('zoo')"))
    page.locator(".cases tbody button:visible").click()
    assert rows(page) == [HOSTILE] and page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


@pytest.mark.parametrize("width", [390, 1280])
def test_the_committed_page_is_small_opens_with_its_table_and_cuts_no_table_off(tab, width):
    assert COMMITTED.stat().st_size < 2e6
    tab.set_viewport_size({"width": width, "height": 800})
    tab.goto(COMMITTED.as_uri())
    assert len(tab.evaluate(BEFORE_THE_TABLE).split()) <= 100 and is_in_window(tab, "table")
    tab.locator("details").evaluate_all("all => all.forEach(one => one.open = true)")
    for suite in tab.locator("nav a").all_inner_texts():
        for metric in ("mrh1", "mrl2_ref"):
            tab.goto(f"{COMMITTED.as_uri()}#suite={suite}&metric={metric}")
            tab.wait_for_function("() => shownAddress === location.hash")
            cut = "all => all.filter(one => one.scrollWidth > one.clientWidth).length"
            assert not tab.locator(".scroll").evaluate_all(cut), suite
            assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert tab.evaluate(BROKEN) == []


def test_no_labels_overlap_in_the_committed_pictures(tab):
    paths = list((ROOT / "leaderboard/plots").rglob("*.svg"))
    assert paths
    for path in paths:
        tab.goto(path.as_uri())
        assert tab.evaluate(CLASHING) == [], path
        assert not re.search("no name|…", path.read_text("utf-8")), path
