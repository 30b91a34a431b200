"""The pages open with the paper's table, stay short, and say where each figure comes from."""

import csv
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from bench_pde.report.costs import in_solves
from bench_pde.report.grouping import group_by_suite
from bench_pde.report.pages import render_pages
from bench_pde.report.row_details import case_table
from bench_pde.results.directory import Results
from bench_pde.system.plugins.built_in import revision_hash
from support import ROOT, beside, made_up, records, tiny_suite

BOARD = ROOT / "leaderboard"


def page(name):
    return (BOARD / name).read_text("utf-8")


def first_table(text):
    block = re.search(r"(?m)^(\|.*\n)+", text)[0]
    headings, _, *lines = (
        [c.strip(" *") for c in row.split("|")[1:-1]] for row in block.splitlines()
    )
    return [dict(zip(headings, line, strict=True)) for line in lines]


def test_the_front_page_opens_with_the_papers_twelve_cases():
    text = page("README.md")
    opening = text.partition("\n|")[0].partition("-->")[2]
    assert len(opening.split()) <= 100 and "arxiv.org/abs/2304.00388" in opening
    *cases, training = first_table(text)
    problems = [line["Problem"] for line in cases if line["Problem"]]
    assert len(cases) == 12 and problems == [
        "uniform",
        "lognormal",
        "cookie-fixed",
        "cookie-variable",
    ]
    seeds = [
        record["metrics"]["mrh1"]
        for (case, model, _), record in records_of("full").items()
        if (case, model) == ("cookie-variable-32", "mlnet-compact")
    ]
    ours = "mlnet-compact<br><sub>measured, reduced training</sub>"
    assert float(cases[10][ours]) == pytest.approx(sum(seeds) / len(seeds), rel=0.005)
    assert (cases[10]["p"], cases[10]["ML-Net<br><sub>published</sub>"]) == ("32", "4.69e-3")
    assert training[ours].endswith(" min")


def records_of(suite):
    shutil.copytree(BOARD / "results" / suite, f"copy/results/{suite}")
    return records("copy")


def test_the_pages_are_short_and_link_to_nothing_outside_their_folder():
    for path in [*BOARD.glob("*.md"), BOARD / "index.html"]:
        text = path.read_text("utf-8")
        assert path.suffix == ".html" or len(text.split()) <= 5000, path
        links = re.findall(r'(?:\]\(|(?:href|src)=")(?!https:|data:|#)([^")]+)', text)
        assert all((BOARD / link.replace("%2B", "+")).is_file() for link in links), path
        assert not any(".." in link for link in links) and "self.task" not in text
    assert len(first_table(page("README.md").partition("## Ranking")[2])[0]) <= 7


def test_the_findings_name_their_network_their_source_and_a_case_that_tests_nothing():
    assert "Cases on which mlnet-compact gains" in page("suite-decay.md")
    obstacle = page("suite-obstacle.md").partition("\n|")[0]
    assert (
        "arxiv.org/abs/2504.05026" in obstacle and "published figure**: mlnet-compact" in obstacle
    )
    assert "On uniform-100, even the mean" in page("suite-paper-small.md")
    advice = first_table(page("suite-paper-small.md").partition("## Which method")[2])
    assert {line["Method"] for line in advice} == {"the solver"}


def test_the_pages_explain_a_surprising_first_rank_and_reword_stored_notes():
    assert "polynomial-chaos has the lowest MRH¹ most often, on 8 of 12" in page("README.md")
    assert "12 cases for mlnet-compact, and on only 10 for polynomial-chaos." in page("README.md")
    assert "unetseq-compact got 0.5 %" in page("README.md")  # 1 epoch of 200
    assert "most often" not in page("suite-quick.md")
    assert "It has 24 modes instead of 32 and 16 channels instead of 32." in page("suite-hard.md")
    assert "was repeated" in page("suite-hard.md") and "new fit" not in page("index.html")


def test_a_users_model_stands_in_the_papers_table_and_says_that_its_training_was_reduced():
    (record,) = (
        record
        for record in Results(BOARD).test_records("full")
        if (record.case, record.model) == ("uniform-10", "fno-compact")
    )
    short = record.model_copy(update={"model": "short", "builtin": False})
    whole = short.model_copy(update={"model": "whole", "options": {"epochs": 200}})
    line, _ = first_table(render_pages([short, whole], with_pictures=False)["README.md"])
    assert line.keys() >= {
        "ML-Net<br><sub>published</sub>",
        "short<br><sub>measured, reduced training</sub>",
        "whole<br><sub>measured</sub>",
    }
    hashes = record.hashes.model_copy(update={"adapter": revision_hash(ROOT / "baselines/fno.py")})
    variant = record.model_copy(
        update={"model": "fno-one-core", "hashes": hashes, "options": {"epochs": 1}}
    )
    text = render_pages([variant], with_pictures=False, is_public=True)["README.md"]
    assert "fno-one-core<br><sub>measured, reduced training, full size</sub>" in text
    assert "not the paper's training" in text


def test_a_users_suite_gives_the_finding_that_it_declares_whatever_its_question(cli):
    cli(f"run --suite {tiny_suite()}")
    assert "Best model that learns" in Path("runs/README.md").read_text("utf-8")
    suite = tiny_suite('finding = "accuracy"\nquestion = "Do levels save data?"')
    assert "0 to run" in cli(f"run --suite {suite}").out
    text = Path("runs/README.md").read_text("utf-8")
    assert "- **Within 5 % of the solver's H¹ error**" in text and "Best model" not in text
    assert "In checkpoints/, for seed 0." in Path("runs/index.html").read_text("utf-8")
    shutil.rmtree("runs/checkpoints")
    cli(f"run --suite {suite}")
    assert "Not stored here." in Path("runs/index.html").read_text("utf-8")


def test_the_cost_is_the_median_of_all_seeds_and_the_opened_row_has_that_very_timing():
    def seed(number, cost, hardware):
        timing = {"solves": [cost] * 3, "rounds": 6, "is_steady": True}
        fields = {"seed": number, "timing": timing, "hardware": hardware, "stochastic": True}
        return beside("m", 0.1 + number, cost, **fields)

    (suite,) = group_by_suite([seed(0, 9, "here"), seed(1, 2, "there"), seed(2, 4, "there")])
    assert in_solves(suite, suite.rows[0]).value == 4
    facts = {fact.label: fact.text for fact in case_table(suite, "a-1", ()).lines[0].facts}
    assert re.search(r": 4 solves.* Machine: there\. .* seed 2,", facts["Timing"])
    assert "Machine: here. A prediction costs 9.0 solves." in facts["Seed 0"]


def test_transfers_reach_the_summary_latex_and_csv(cli):
    suite = tiny_suite("[transfers.wider]\ncase = 'uniform-50'")
    said = cli(f"run --suite {suite}").out
    error = records()["uniform-10", "mean", 0]["transfers"]["wider"]["metrics"]["mrh1"]
    written = f"{error:.2e}".replace("e-0", "e-")
    cli("leaderboard runs --to t.tex")
    assert "wider" in said and written in said.partition("Test errors")[2]
    assert rf"mean & {written} \\" in Path("t.tex").read_text().partition("transfer wider")[2]
    (line,) = csv.DictReader(Path("runs/all-rows.csv").read_text("utf-8-sig").splitlines())
    assert float(line["mrh1_to_wider"]) == pytest.approx(error)


def test_a_users_file_is_not_overwritten_by_the_csv(cli):
    Results(Path("board")).save(made_up("a", 0.1))
    Path("board/all-rows.csv").write_text("mine")
    assert "would be overwritten" in cli("leaderboard board", status=2).err


@pytest.fixture
def full_as_latex(cli):
    shutil.copytree(BOARD / "results/full", "copy/results/full")
    cli("leaderboard copy --to t.tex")
    return Path("t.tex").read_text()


def test_latex_has_one_tabular_for_each_metric_and_only_its_own_floor(full_as_latex):
    *errors, sizes = full_as_latex.split(r"\begin{tabular}")[1:]
    assert ["& Floor &" in table for table in errors] == [False, False, True, True]
    assert all(len(re.findall(r"(?m)^[a-z-]* & \d+ & ", table)) == 12 for table in errors)
    assert "Parameters & Seeds" in sizes


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_the_latex_tables_compile_and_fit_a_page(full_as_latex):
    head = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    Path("paper.tex").write_text(head + "\n" + full_as_latex + r"\end{document}")
    command = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    log = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert "Overfull" not in log and "too large" not in log
