"""The table [scaling] trains each model on several numbers of samples, and gives them no rank."""

import itertools
import json
import math
from pathlib import Path

import pytest
from hypothesis import given, strategies as st

import bench_pde
from bench_pde.report.grouping import group_by_suite
from bench_pde.report.pages import render_pages
from bench_pde.report.study_figures import study_figures
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.studies.scaling.steps import with_equal_steps
from support import made_up, tiny_suite, write

SUITE = """
cells = 8
reference_cells = 16
cases = ["cookie-fixed-4"]
models = ["own.py"]
threads = 1
samples = {train = 16, validation = 2, test = 2}
"""
NETWORK = """
import torch
import bench_pde

class Own(bench_pde.TorchBaseline):
    class Options(bench_pde.TorchBaseline.Options):
        epochs: int = 2
        batch_size: int = 4

    def network(self):
        return torch.nn.Conv2d(1, 1, 3, padding=1)
"""


def test_a_network_gets_equal_steps_on_each_count_and_only_one_rank(cli):
    write("own.py", NETWORK)
    write("grow.toml", SUITE)
    cli("run --suite grow.toml")
    write("grow.toml", SUITE + "scaling = {train_samples = [16, 4]}")
    output = cli("run --suite grow.toml").out
    assert "1 to run, 1 finished" in output and "by the number of training samples" in output

    table = bench_pde.load_results("runs").set_index("train_samples")
    assert table["steps"].to_dict() == {16: 8, 4: 8}
    assert table["study"].fillna("").to_dict() == {16: "", 4: "scaling"}
    assert table["trials"].isna().all() and set(table["split"]) == {"test"}
    few = bench_pde.load_model("runs", "own", "cookie-fixed-4", options={"train_samples": 4}).record
    assert [step for step, _ in few.history] == [0, 4, 8] and "--option" not in few.command
    assert bench_pde.load_model("runs", "own", "cookie-fixed-4").record.study is None

    slope = math.log(table["mrh1"][16] / table["mrh1"][4]) / math.log(4)
    page = Path("runs/suite-grow.md").read_text("utf-8").replace("\N{MINUS SIGN}", "-")
    assert f"| {slope:z.2f} | 8 | steps |" in page and "train_samples" not in page
    assert Path("runs/plots/grow/cookie-fixed-4+scaling.svg").exists()
    assert "own (train_samples=4),learned,scaling study" in Path("runs/all-rows.csv").read_text()
    cli("leaderboard runs --to table.tex --metric mrl2")
    latex = Path("table.tex").read_text("utf-8")
    assert latex.count("by the number of training samples") == 1 and latex.isascii()
    plot = Path("runs/plots/grow/cookie-fixed-4+scaling.svg")
    plot.write_bytes(edited := plot.read_bytes().replace(b"</svg>", b"<text>mine</text></svg>"))
    cli("leaderboard runs")
    assert [path.read_bytes() for path in plot.parent.glob("*-edited-*")] == [edited]
    cli("leaderboard runs --to table.csv --model own")
    assert "own (train_samples=4),learned,scaling study" in Path("table.csv").read_text()
    cli("plot --suite grow.toml --case cookie-fixed-4 --to . --format pdf")
    assert Path("scaling.pdf").read_bytes().startswith(b"%PDF")

    (path,) = Path("runs/results").rglob("scaling-seed-0.json")
    record = json.loads(path.read_text("utf-8"))
    record["scaling"]["steps"] = 80
    path.write_text(json.dumps(record))
    output = cli("verify runs", status=1).out
    assert "1 verified, 1 failed" in output and "ended at step 8" in output


def jobs_of(table, models, **request):
    suite = tiny_suite(f"[scaling]\n{table}")
    return {job.model: job for job in select_jobs(Request.of(suite, models, **request))}


def test_only_the_epochs_of_a_model_with_steps_are_adjusted():
    jobs = jobs_of("train_samples = [16]", ["multigrid", "reduced-basis", "mlnet-compact"])

    def changes(model):
        ordinary, few = jobs[model].entry.options, jobs[f"{model} (train_samples=16)"].entry.options
        return {name: value for name, value in few.items() if value != ordinary[name]}

    assert len(jobs) == 5
    assert changes("reduced-basis") == {"train_samples": 16}
    assert changes("mlnet-compact") == {"train_samples": 16, "epochs": 9, "validate_every": 3}


def test_equal_epochs_are_another_job_and_the_command_keeps_the_ordinary_options():
    table, options = "train_samples = [16]", {"epochs": 5}
    ordinary, few = jobs_of(table, "fno", options=options).values()
    assert few.entry.options["epochs"] == 15 and few.command() == ordinary.command()
    _, same = jobs_of(f"{table}\nequal = 'epochs'", "fno", options=options).values()
    assert same.entry.options["epochs"] == 5 and len({ordinary.hash, few.hash, same.hash}) == 3


@pytest.mark.parametrize("flags", [{"split": "validation"}, {"options": {"train_samples": 16}}])
def test_tuning_and_a_count_from_the_command_run_no_study(flags):
    (job,) = jobs_of("train_samples = [8, 16]", "mean", **flags).values()
    assert not job.study and not job.study_parts


@given(st.integers(1, 500), st.integers(1, 64), st.integers(1, 5000), st.integers(1, 5000))
def test_no_other_whole_number_of_epochs_comes_nearer_to_the_steps(epochs, size, ordinary, count):
    chosen = with_equal_steps({"epochs": epochs, "batch_size": size}, ordinary, count)["epochs"]
    wanted, per_epoch = epochs * len(range(0, ordinary, size)), len(range(0, count, size))
    gaps = {k: abs(k * per_epoch - wanted) for k in (max(chosen - 1, 1), chosen, chosen + 1)}
    assert gaps[chosen] == min(gaps.values())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("train_samples = [49]", "has only 48"),
        ("train_samples = [0]", "scaling.train_samples.0"),
        ("train_samples = []", "at least 1"),
        ("train_sample = [8]", "Did you mean 'train_samples'"),
        ("train_samples = [8]\nequal = 'time'", "'steps' or 'epochs'"),
    ],
)
def test_a_bad_table_is_explained(cli, table, message):
    assert message in cli("check", tiny_suite(f"[scaling]\n{table}"), status=2).err


def trained_on(count, error, steps=600, ordinary_job="1" * 16, **fields):
    """Return a record of a series whose ordinary training has 100 samples."""
    options = {"train_samples": count, "epochs": 600 // count, "batch_size": 1}
    if count != 100:
        fields |= {"study": "scaling", "varied": ("train_samples",)}
    plan = {"train_samples": [1, 4, 25, 100]}
    scaling = {"plan": plan, "ordinary_job": ordinary_job, "steps": steps}
    return made_up("net", error, options=options, scaling=scaling, **fields)


def line_of(records):
    page = render_pages(records)["suite-toy.md"].replace("\N{MINUS SIGN}", "-")
    section = page.partition("## Error against training samples")[2]
    return next(line for line in section.splitlines() if line.startswith("| net"))


def test_the_slope_is_that_of_the_power_law_and_the_rows_have_no_rank():
    records = [trained_on(count, 0.4 / math.sqrt(count)) for count in (4, 25, 100)]
    assert line_of(records) == "| net | 2.00e-1 | 8.00e-2 | 4.00e-2 | -0.50 | 600 | steps |"
    (suite,) = group_by_suite(records)
    assert [row.label for row in suite.rows] == ["net"] and suite.finding == "scaling"


def test_unequal_steps_failures_and_outdated_trainings_are_not_passed_off():
    records = [
        trained_on(1, 0.9, ordinary_job="2" * 16),
        trained_on(4, 0.9, status="failed", metrics=None, groups={}),
        trained_on(25, 0.08, steps=590),
        trained_on(100, 0.02),
    ]
    assert line_of(records) == (
        "| net | failed | 8.00e-2 | 2.00e-2 | -1.00 (2 of 3 points) | 590 to 600 | steps, roughly |"
    )


def test_a_training_that_diverged_or_gave_nan_is_marked_and_not_fitted():
    failed = trained_on(1, 0.9, status="failed", metrics=None, groups={})
    records = [
        failed.model_copy(update={"error": "every error is NaN"}),
        trained_on(4, 0.9, divergence={"step": 3}),
        trained_on(25, 0.08),
        trained_on(100, 0.04),
    ]
    assert line_of(records).startswith(
        "| net | failed (NaN) | 9.00e-1 (diverged) | 8.00e-2 | 4.00e-2 | -0.50 (2 of 4 points) |"
    )
    svg = render_pages(records)["plots/toy/a-1+scaling.svg"]
    assert "0.50*)" in svg and (svg.count('class="marker"'), svg.count('class="filled"')) == (3, 2)
    fit, *points, _ = study_figures(records, "a-1", [])["scaling"].axes[0].lines
    assert [[*line.get_xdata()] for line in (fit, *points)] == [[25, 100], [25, 100], [4]]


def test_the_pages_can_be_written_whichever_jobs_have_finished():
    records = [
        trained_on(count, 0.1, case=case, cases=("a-1", "b-1"))
        for case in ("a-1", "b-1")
        for count in (25, 100)
    ]
    for size in range(1, len(records)):
        for finished in itertools.combinations(records, size):
            has_ordinary = any(not record.study for record in finished)
            assert ("suite-toy.md" in render_pages(finished)) == has_ordinary


def test_the_built_in_suite_shares_its_data_with_hard_and_has_exactly_equal_steps():
    (hard,) = select_jobs(Request.of("hard", "mean", "threshold-4096"))
    jobs = select_jobs(Request.of("scaling"))
    assert len(jobs) == 12 and {job.data_hash for job in jobs} == {hard.data_hash}
    seen = {(job.entry.name, job.entry.options["epochs"] * job.train_counts[0]) for job in jobs}
    assert len(seen) == 4
