import json

from bench_pde.report import prices
from bench_pde.report.advice import headline
from bench_pde.report.data_saving import saving_tables
from bench_pde.report.rows import group_by_suite
from bench_pde.results.directory import Results
from bench_pde.results.record import FORMAT_VERSION
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from support import ROOT


def test_the_readmes_findings_are_those_of_the_committed_board():
    suites = {one.name: one for one in group_by_suite(Results(ROOT / "leaderboard").read_all()[0])}
    for case in suites["full"].cases:
        rows = suites["full"].rows_of(case)
        paper = min(row.mrh1 for row in rows if row.published)
        ahead = [r for r in rows if r.is_contender and r.track == "learned" and r.mrh1 < paper]
        assert any(row.cost("train_seconds") < 1800 for row in ahead)
        assert "cookie" in case or "polynomial-chaos" in [row.model for row in ahead]
    assert "no model is faster than the solver" in headline(suites["hard"])
    assert prices.finding(prices.markets(suites["statistics"])).startswith("No model ever pays")


def test_every_committed_row_has_the_code_and_options_of_today():
    committed, _ = Results(ROOT / "leaderboard").read_all()
    built_in = [
        r for r in committed if r.builtin and r.seed == 0 and r.model != "fenics" and not r.varied
    ]
    for suite in {record.suite for record in built_in}:
        ours = {(r.case, r.model): r.hashes.job for r in built_in if r.suite == suite}
        cases, models = map(sorted, map(set, zip(*ours, strict=True)))
        jobs = select_jobs(Request.of(suite, models, cases, out=ROOT / "leaderboard"))
        assert ours.items() <= {(j.case.name, j.model): j.hash for j in jobs if not j.seed}.items()


def test_the_page_of_decay_compares_every_network_that_was_measured():
    (suite,) = group_by_suite(
        r for r in Results(ROOT / "leaderboard").read_all()[0] if r.suite == "decay"
    )
    measured = [row.model for row in suite.rows if row.is_contender and row.track == "learned"]
    shown = [line.model for table in saving_tables(suite) for line in table.lines]
    assert sorted(shown) == sorted(measured) and "mlnet-compact-few" in shown


def test_the_public_board_is_stored_in_todays_format():
    paths = Results(ROOT / "leaderboard").record_paths()
    assert {json.loads(path.read_bytes())["format_version"] for path in paths} == {FORMAT_VERSION}
