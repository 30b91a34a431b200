import json
import re
import subprocess

from bench_pde.results.directory import Results, directory_hash
from bench_pde.results.record import FORMAT_VERSION
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from support import ROOT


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


def test_the_pages_read_as_text():
    pages = {path.name: path.read_text("utf-8") for path in ROOT.glob("leaderboard/*.md")}
    assert not [name for name, text in pages.items() if re.search(r"&#?\w+;", text)]


def test_the_published_weights_are_small_and_those_of_the_rows():
    listed = subprocess.check_output(["git", "ls-files", "leaderboard/checkpoints"], cwd=ROOT)
    files = [ROOT / name for name in listed.decode().splitlines()]
    assert 0 < sum(path.stat().st_size for path in files) <= 15e6
    results = Results(ROOT / "leaderboard")
    scored = {results.checkpoint(r): r.hashes.checkpoint for r in results.read_all()[0]}
    published = (results.root / "published-weights.txt").read_text().split()
    assert {results.root / name for name in published} == {path.parent for path in files}
    assert all(directory_hash(path.parent) == scored[path.parent] for path in files)


def test_the_public_board_is_stored_in_todays_format():
    paths = Results(ROOT / "leaderboard").record_paths()
    assert {json.loads(path.read_bytes())["format_version"] for path in paths} == {FORMAT_VERSION}
