from functools import partial

import numpy as np
import pytest

import bench_pde
from bench_pde.data.build import ensure_built
from bench_pde.runner.checks.contracts import _check_fitted, _check_reloaded, check_model
from bench_pde.runner.plan.request import Request
from bench_pde.runner.plan.selection import select_jobs
from bench_pde.system.plugins.built_in import builtin_files
from bench_pde.system.plugins.loading import load
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.system.plugins.sharing import located
from bench_pde.system.processes import SILENT, call_isolated
from support import adapter, interior, skfem_stiffness, tiny_suite, write


def test_every_built_in_keeps_the_contract():
    """As `check` has it, but all share its two processes, since each takes seconds to start."""
    names = [name for name in builtin_files("baselines") if name != "fenics"]
    jobs = [select_jobs(Request.of("smoke", name, "cookie-fixed-16"))[0] for name in names]
    folders = [write(f"{name}/empty", "").parent.absolute() for name in names]
    ensure_built(shard for job in jobs for shard in job.shards)
    apart = partial(call_isolated, list, threads=1, listener=SILENT)
    findings, expected = zip(*apart(map(_check_fitted, jobs, folders)), strict=True)
    reloaded = apart(map(_check_reloaded, jobs, folders, expected))
    for name, fitted, last in zip(names, findings, reloaded, strict=True):
        assert len(fitted) >= 6 and not any(one.problem for one in (*fitted, last)), name


def test_fenics_keeps_the_contract(fenics):
    findings = check_model("fenics", case="cookie-fixed-16")
    assert [finding for finding in findings if finding.problem] == []
    assert findings[-1].check == "reloads in a new process"


@pytest.mark.parametrize("name", ["reduced-basis", "polynomial-chaos"])
@pytest.mark.parametrize("case", ["uniform-10", "lognormal-10"])
def test_the_classical_rivals_are_accurate_on_smooth_cases(name, case):
    write("s.toml", 'extends = "smoke"\nsamples.train = 300')
    job = select_jobs(Request.of("s.toml", [name], [case]))[0]
    model = job.entry.create(bench_pde.Task(job.case, 20))
    model.fit(*job.samples())
    test = bench_pde.load_dataset(case, suite="smoke")
    predicted = model.predict(test.y.values, test.kappa.values)
    assert bench_pde.mean_relative_error(predicted, test.u.values) < 2e-5


@pytest.mark.parametrize(
    ("case", "method"),
    [
        ("cookie-fixed-16", "affine"),
        ("lognormal-50", "expanded"),
        ("cookie-variable-200", "assembled"),
    ],
)
def test_the_reduced_basis_gives_the_galerkin_solution(case, method):
    write("s.toml", 'extends = "smoke"\ncells = 40\nreference_cells = 40')
    job = select_jobs(Request.of("s.toml", ["reduced-basis"], [case]))[0]
    model = job.entry.create(bench_pde.Task(job.case, 40))
    train, validation = job.samples()
    model.fit(train, validation)
    assert model.method == method
    y = job.case.sample("test", 0)[None]
    kappa = job.case.coefficient(y[0], 40)[None]
    basis, inner = model.basis, interior(40)
    matrix = basis.T @ (skfem_stiffness(kappa[0])[inner][:, inner] @ basis)
    expected = np.pad((basis @ np.linalg.solve(matrix, basis.sum(0) / 40**2)).reshape(39, 39), 1)
    error = bench_pde.mean_relative_error(model.predict(y, kappa), expected[None])
    assert error < (2e-6 if method == "expanded" else 1e-11)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"body": "return kappa[:, 1:, 1:]"}, "FAILED  predicts the right shape: predict must"),
        ({"body": "return kappa * np.nan"}, "FAILED  predicts finite values"),
        ({"body": "return kappa - kappa.mean(0)"}, "FAILED  is independent of the batch size"),
        ({"body": "return np.random.rand(*kappa.shape)"}, "FAILED  predicts the same twice"),
        ({"fit": "self.mean += np.random.default_rng().random()"}, "FAILED  fits the same"),
        ({"fit": "self.helper = object()"}, "FAILED  saves: self.helper is a object"),
        ({"fit": "self._k = 2", "body": "return self._k * kappa"}, "FAILED  reloads in a new"),
        ({"fit": "1 / 0"}, "FAILED  fits: mine.py, line 10: ZeroDivisionError"),
        ({"body": "os.abort()"}, "FAILED  keeps its process alive"),
    ],
)
def test_check_says_what_to_mend(cli, change, expected):
    assert expected in cli(f"check {adapter('mine', **change)}", status=1).out


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x = (\n", "mine.py, line 1: SyntaxError"),
        ("\nimport no_such_module\n", "mine.py, line 2: ModuleNotFoundError"),
        ("x = 1\n", "must define one subclass of bench_pde.Baseline"),
        ("", "is empty"),
        ("import bench_pde\nclass A(bench_pde.Baseline): track = 'lerned'", "mean 'learned'"),
    ],
)
def test_a_broken_file_is_the_users_mistake(cli, text, expected):
    assert expected in cli(f"run --suite smoke --model {write('mine.py', text)}", status=2).err


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("np.full((cells, cells), 1.0)", "must have shape (21, 21)"),
        ("np.zeros((cells + 1, cells + 1))", "kappa must be positive"),
        ("1 + np.random.rand(cells + 1, cells + 1)", "All randomness must come from y"),
        ("np.ones((cells + 1, cells + 1)) * cells", "a function of y and x alone"),
        ("np.ones((cells + 1, cells + 1)) * np.exp(y[0])", "Set affine = False"),
    ],
)
def test_check_finds_faults_in_problems(cli, formula, expected):
    text = f"""
        import numpy as np, bench_pde
        class Mine(bench_pde.Problem):
            standard_p, affine = (2,), True
            def coefficient(self, y, cells): return {formula}
    """
    assert expected in cli(f"check {write('mine.py', text)}", status=1).out


@pytest.mark.parametrize("fate", ["edited", "deleted"])
def test_the_code_that_was_hashed_is_the_code_that_runs(fate, tmp_path):
    text = "import bench_pde\nclass A(bench_pde.Baseline): name = '{}'"
    file = write("mine.py", text.format("hashed"))
    plugin = located(Plugin.at(file), tmp_path, same_files=False)
    if fate == "edited":
        write(file, text.format("edited"))
    else:
        file.unlink()
    assert load(plugin, bench_pde.Baseline).name == "hashed"


def test_default_saving_keeps_arrays_and_plain_values(tmp_path):
    model, restored = bench_pde.Baseline(), bench_pde.Baseline()
    state = {"a": np.arange(6.0).reshape(2, 3).T, "z": np.array([1 + 2j]), "s": np.float32(2)}
    vars(model).update(state, settings={"k": [1, None]})
    model.save(tmp_path)
    restored.load(tmp_path)
    assert restored.settings == {"k": [1, None]}
    assert all(np.array_equal(getattr(restored, name), value) for name, value in state.items())


def test_a_random_problem_that_has_only_its_own_grids_is_refused_before_its_data(cli):
    write(
        "raster.py",
        """
        import numpy as np
        import bench_pde

        class Raster(bench_pde.Problem):
            def coefficient(self, y, cells):
                return 1 + np.random.default_rng().random((41, 41))[:: 40 // cells, :: 40 // cells]
        """,
    )
    suite = tiny_suite("cells = 10\nreference_cells = 40")
    said = cli(f"run --suite {suite} --problem raster.py --case raster-1 --dry-run", status=2).err
    assert "differs from one call to the next" in said
