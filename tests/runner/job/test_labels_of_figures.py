"""A figure in a record is what its label says."""

import numpy as np
import pytest

import bench_pde
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.plugins.classes import class_plugin
from support import adapter, records, skfem_mass, skfem_stiffness, tiny_suite, write

KEEPS_LAST_WEIGHTS = """
    import bench_pde

    class Last(bench_pde.Baseline):
        stochastic = False

        def fit(self, train, validation):
            self.u = 1.08 * train.u[:].mean(0)
            self.history += [(0, 1e-6), (1, 0.5)]

        def predict(self, y, kappa):
            return self.u[None].repeat(len(kappa), 0)
"""


def mrh1_by_skfem(predicted, truth):
    matrix = skfem_stiffness(np.ones_like(truth[0])) + skfem_mass(len(truth[0]) - 1)
    error, size = (
        sum(u.ravel() @ matrix @ u.ravel() for u in fields) for fields in (predicted - truth, truth)
    )
    return np.sqrt(error / size)


def test_the_validation_error_is_that_of_the_scored_model():
    suite = tiny_suite("samples.validation = 8\noptions.last.validation_samples = 5")
    table = bench_pde.run(suite, [write("last.py", KEEPS_LAST_WEIGHTS), "pod-nn", "mean"])
    errors = table.set_index("model").validation_mrh1
    data = bench_pde.load_dataset("uniform-10", "validation", suite=suite)
    for model, count in (("last", 5), ("pod-nn", 8)):
        predicted = bench_pde.load_model("runs", model, "uniform-10")(y=data.y.values[:count])
        expected = mrh1_by_skfem(predicted, data.u.values[:count])
        assert errors[model] == pytest.approx(expected, rel=1e-5)
    assert np.isnan(errors["mean"])  # It is given no validation samples.


@pytest.mark.parametrize(
    ("setting", "flags"),
    [
        ("", "--option train_samples=49"),
        ("", "--option train_samples=4,49"),
        ("", "--option validation_samples=49"),
        ("options.mean.train_samples = 49", ""),
        ('options.more = { model = "mean", train_samples = 49 }', "--model more"),
        ('options.more = { model = "mean", train_samples = 49 }', "--model all"),
        ("training.train_samples = 49", "--model unet"),
    ],
)
def test_a_count_of_samples_that_cannot_be_met_is_refused(cli, setting, flags):
    said = cli(f"run --suite {tiny_suite(setting)} {flags}", status=2).err
    assert "_samples = 49, but suite 'tiny' has only" in said


@pytest.mark.parametrize(
    ("model", "options", "limit"),
    [
        ("polynomial-chaos", {"snapshots": 49}, 48),
        ("polynomial-chaos", {"snapshots": 6, "modes": 7}, 6),
        ("reduced-basis", {"train_samples": 8, "modes": 9}, 8),
        ("mlnet-compact", {"fine_samples": 49}, 48),
    ],
)
def test_a_built_ins_size_that_its_samples_cannot_give_is_refused(model, options, limit):
    with pytest.raises(bench_pde.UsageError, match=f"allow only {limit}"):
        bench_pde.run("smoke", model, "uniform-10", options=options, dry_run=True)


def test_a_shrunk_suite_lowers_the_counts_that_it_inherits():
    suite = write("small.toml", 'extends = "decay"\nsamples = { train = 8, validation = 4 }')
    (job,) = select_jobs(Request.of(suite, "mlnet-compact-few", "uniform-100", seeds=1))
    assert job.train_counts[0] == 8
    assert "train_samples = 8" in job.entry.card.partition("\n")[0]


def test_a_solver_is_not_labelled_with_samples_that_it_never_gets(cli):
    cli(f"run --suite {tiny_suite()} --model mean --model multigrid --option train_samples=4")
    varied = {model: record["varied"] for (_, model, _), record in records().items()}
    assert varied == {"mean": ["train_samples"], "multigrid": []}


def test_check_reports_a_training_that_fails_with_the_second_seed(cli):
    mine = adapter("mine", fit="1 / (1 - self.task.seed)")
    mine.write_text(mine.read_text().replace("stochastic = False", "pass"))
    assert "ZeroDivisionError" in cli(f"check {mine}", status=1).out


@pytest.mark.parametrize(
    "view", [lambda x: {"factor": x}.values(), lambda x: memoryview(bytes([x]))]
)
def test_a_class_is_another_model_if_a_view_that_it_uses_has_other_contents(view):
    def model_with(factors):
        class Scaled(bench_pde.Baseline):
            def predict(self, y, kappa):
                return kappa * next(iter(factors))

        return Scaled

    first, same, other = (class_plugin(model_with(view(x))).digest for x in (1, 1, 2))
    assert first == same != other
