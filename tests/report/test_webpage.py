import csv
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from bench_pde.report.pages import render_pages
from support import ROOT, made_up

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
# How often the Tab key stops.
STOPS = """() => [...document.querySelectorAll("a, button, select, summary, input, [tabindex]")]
    .filter(one => one.tabIndex >= 0 && one.checkVisibility()).length"""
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
    tab.select_option("[name=suite]", "toy")
    return tab


def shown(page):
    return page.locator(".row th").all_inner_texts()


def plotted(page):
    return sorted(page.locator(".point").evaluate_all("all => all.map(p => p.dataset.model)"))


def downloaded(page):
    with page.expect_download() as download:
        page.click("#csv")
    return list(csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines()))


def view(page):
    controls = [page.input_value(f"select[name={k}]") for k in ("suite", "case", "track", "metric")]
    models = page.locator("[name=model]:checked").count()
    return controls, models, shown(page), plotted(page), page.inner_text("main")


def test_sorting_is_numeric_and_costs_are_in_solves(page):
    page.select_option("[name=case]", "")
    page.get_by_role("button", name="MRH¹", exact=True).click()
    assert shown(page) == ["exact", "fine", "remote", "rough"]
    page.locator("[aria-sort] button").click()
    assert shown(page) == ["rough", "remote", "fine", "exact"]
    page.get_by_role("button", name="Cost").click()
    assert shown(page) == ["rough", "remote", "fine", "exact"]
    assert [line["model"] for line in downloaded(page)] == shown(page)


def test_one_state_drives_the_tables_the_plot_and_the_download(page):
    assert plotted(page) == ["fine", "remote", "rough"] == sorted(shown(page))
    page.select_option("[name=track]", "learned")
    assert plotted(page) == shown(page) == ["fine", "rough"]
    page.click("#models summary")
    page.check("[name=model][value=rough]")
    page.select_option("[name=metric]", "mrh1_ref")
    assert plotted(page) == shown(page) == ["rough"]
    assert page.locator("#scorecard tbody .name").all_inner_texts() == ["rough"]
    assert "reach the H¹ floor" in page.text_content(".plot .title")
    (line,) = downloaded(page)
    assert (line["model"], line["mrh1_ref"]) == ("rough", "0.1") and "mrh1" not in line


def test_back_and_reload_bring_the_whole_view_back(page):
    views = [view(page)]
    for name, value in {"track": "solver", "case": "b-1", "metric": "mrl2", "suite": "zoo"}.items():
        page.select_option(f"[name={name}]", value)
        views.append(view(page))
    page.reload()
    assert view(page) == views.pop()
    Path("elsewhere.html").write_text('<link rel="icon" href="data:,">')
    page.goto(Path("elsewhere.html").absolute().as_uri())
    page.go_back()
    for earlier in reversed(views):
        page.go_back()
        page.wait_for_function("() => drawnAddress === location.hash")
        assert view(page) == earlier


def test_an_empty_view_says_so_and_a_wrong_address_falls_back(page):
    page.select_option("[name=track]", "solver")
    assert "No row matches" in page.inner_text("#rows") and page.is_disabled("#csv")
    page.click("#reset")
    first = view(page)
    page.goto(page.url.partition("#")[0] + "#suite=x&case=y&metric=z&model=w&sort=-v&track=%")
    page.reload()
    assert view(page) == first


def test_a_point_is_named_on_focus_and_hover_and_a_row_opens(page):
    page.focus(".point[data-model=fine]")
    assert page.inner_text("#tip") == "fine: MRH¹ 2.00e-3, 0.50 solves, as accurate as the solver"
    page.hover(".point[data-model=rough] .marker")
    assert page.inner_text("#tip").startswith("rough")
    page.get_by_role("button", name="fine").click()
    facts = dict(zip(*(page.locator(k).all_inner_texts() for k in ("dt", "dd")), strict=True))
    wanted = {"Model card": "Mine.", "Options": "width = 8", "Command": "go", "Seeds": "0"}
    assert facts.items() >= (wanted | {"Hardware": "one machine", "Commit": "release 0"}).items()


def test_open_rows_stay_open_and_the_arrow_keys_lead_through_them(page):
    page.get_by_role("button", name="fine").click()
    page.get_by_role("button", name="Cost").click()
    assert shown(page)[-1] == "fine" and "Mine." in page.inner_text(".facts")
    page.locator(".row button").first.focus()
    for key in ("ArrowDown", "Enter"):
        page.keyboard.press(key)
    assert "a slow machine" in page.inner_text(".facts")


def test_downloads_are_named_for_their_view_and_the_statistics_have_one(tab):
    tab.goto(f"{(ROOT / 'leaderboard/index.html').as_uri()}#suite=statistics&case=cookie-soft-8")
    names = []
    for button in ("#csv", "#prices-csv"):
        with tab.expect_download() as download:
            tab.click(button)
        names.append(download.value.suggested_filename)
    assert names == [
        "bench_pde-statistics-cookie-soft-8-mrh1.csv",
        "bench_pde-statistics-prices.csv",
    ]
    lines = list(csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines()))
    assert {line["quantity"] for line in lines} == {"centre", "flux", "integral"}
    assert all(float(line["solves"]) >= float(line["outlay"]) for line in lines)
    assert "flux is the flow through the cell" in tab.inner_text("#prices")


def test_a_hostile_name_is_shown_as_text_and_the_page_fits_a_phone(page):
    page.select_option("[name=suite]", "zoo")
    page.locator(".row button").click()
    assert shown(page) == plotted(page) == [HOSTILE]
    assert page.locator("img").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


@pytest.mark.parametrize("width", [390, 1280])
def test_the_committed_page_is_small_fits_its_window_and_keeps_names_in_view(tab, width):
    path = ROOT / "leaderboard/index.html"
    assert path.stat().st_size < 2e6
    tab.set_viewport_size({"width": width, "height": 800})
    tab.goto(path.as_uri())
    assert tab.locator("[name=case]").bounding_box()["y"] < 400
    for index in range(tab.locator("[name=suite] option").count()):
        tab.select_option("[name=suite]", index=index)
        tab.locator("details").evaluate_all("all => all.forEach(one => one.open = false)")
        assert tab.evaluate(STOPS) <= 20
        tab.locator("details").evaluate_all("all => all.forEach(one => one.open = true)")
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert tab.evaluate(BROKEN) == []
        cut = "all => all.filter(one => one.scrollWidth > one.clientWidth).length"
        assert width > 400 or not tab.locator(".scroll").evaluate_all(cut)
        tab.locator(".scroll").evaluate_all("all => all.forEach(one => one.scrollLeft = 1e4)")
        lefts = "all => all.map(one => one.getBoundingClientRect().left)"
        assert min(tab.locator(".name:visible").evaluate_all(lefts)) >= 0


def test_no_labels_overlap_in_the_committed_pictures(tab):
    paths = list((ROOT / "leaderboard/plots").rglob("*.svg"))
    assert paths
    for path in paths:
        tab.goto(path.as_uri())
        assert tab.evaluate(CLASHING) == [], path
        assert "no name" not in path.read_text("utf-8"), path
