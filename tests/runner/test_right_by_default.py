"""What would give a wrong number is refused, or shown without a rank. A warning is not enough."""

import errno
import fcntl
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import bench_pde
from bench_pde import UsageError
from bench_pde.report.grouping import group_by_suite
from bench_pde.report.latex_table import latex_text
from bench_pde.report.ranking import standings, winners
from bench_pde.results.record import Record
from bench_pde.system import files
from support import adapter, made_up, records, tiny_suite, write


def problem(members="", top=""):
    return write(
        "own.py",
        f"import numpy as np\nfrom bench_pde import Equation, Problem\n{top}\n"
        f"class Own(Problem):\n    standard_p = (1,)\n    {members}\n"
        "    def coefficient(self, y, cells): return np.full((cells + 1,) * 2, 2 + y[0])\n",
    )


WELL = "def well(n):\n    f = np.zeros((n + 1, n + 1))\n    f[n // 2, n // 2] = {}\n    return f"


@pytest.mark.parametrize(
    ("members", "top", "message"),
    [
        ("distributon = 'normal'", "", "Did you mean 'distribution'"),
        ("equaton = Equation(source=2)", "", "Did you mean 'equation'"),
        ("def source(self, y): return 2", "", "Own.source does not change"),
        ("equation, rhs = Equation(source=2), 3", "", "Own.rhs does not change"),
        ("def obstacle(self, cells): return 0", "", "Own.obstacle does not change"),
        ("equation = Equation(source=well)", WELL.format(1), "source on 320 cells differs"),
        ("equation = Equation(source=lambda n: n)", "", "source must not depend on the grid"),
        (
            "equation = Equation(source=lambda n: rng(0).normal(1, 1, (n + 1, n + 1)))",
            "rng = np.random.default_rng",
            "source on 320 cells differs",
        ),
        ("equation = Equation(source=lambda n: np.random.rand())", "", "source differs.*call"),
        ("equation = Equation(boundary={'top': np.random.rand()})", "", "boundary differs.*import"),
        ("equation = Equation(quantities={'q': lambda u, k: np.nan})", "", "quantity q"),
    ],
)
def test_a_faulty_problem_is_refused_wherever_it_is_loaded(members, top, message):
    path = problem(members, top)
    for load in (
        lambda: bench_pde.get_case("own-1", [path]),
        lambda: bench_pde.estimate(path, cells=4),
        lambda: bench_pde.run("smoke", "mean", path),
    ):
        with pytest.raises(UsageError, match=message):
            load()


@pytest.mark.parametrize(
    ("members", "top"),
    [
        ("equation = Equation(source=well)", WELL.format("n * n")),
        ("source = 2.0; equation = Equation(source=source)", ""),
        ("boundary = {'left': 1.0}; equation = Equation(boundary=boundary)", ""),
        ("names = obstacle = 1\n    def check(self, p): assert self.names == self.obstacle", ""),
        ("def modes(self): return 3", ""),
    ],
)
def test_sound_problems_and_their_helpers_stay_free(members, top):
    assert bench_pde.get_case("own-1", [problem(members, top)]).p == 1


def test_a_problem_need_not_have_the_grids_that_checks_prefer():
    write("own.py", Path(problem()).read_text().replace("np.full", "cells % 7 or np.full"))
    assert bench_pde.get_case("own-1", ["own.py"]).coefficient([0], 14).max() == 2


def test_a_misspelt_member_of_a_model_fails_its_job(cli):
    path = Path(adapter("mine"))
    path.write_text(path.read_text().replace("stochastic", "stochastc"))
    assert (
        "Did you mean 'stochastic'"
        in cli(f"run --suite {tiny_suite()} --model {path}", status=1).out
    )


def test_several_options_are_compared_on_validation_samples_by_their_values(cli):
    line = f"run --suite {tiny_suite()} --model reduced-basis --option modes=10,2,3"
    assert "too good on the test samples" in cli(line, "--split", "test", status=2).err
    table = cli(line).out.partition("Errors on the validation samples")[2]
    assert table.index("modes=2") < table.index("modes=3") < table.index("modes=10")
    assert not records()
    cli(line.replace("10,2,3", "3"))
    assert bench_pde.load_model("runs", "reduced-basis", "uniform-10").record.options["modes"] == 3


def test_an_option_is_found_by_the_value_that_run_was_given():
    path = Path(adapter("mine"))
    options = (
        "    class Options(bench_pde.Baseline.Options):\n        sizes: tuple[int, ...] = ()\n"
    )
    path.write_text(path.read_text() + options)
    bench_pde.run(tiny_suite(), path, options={"sizes": [(1,), (1, 2)]})
    for value in ((1, 2), [1, 2], np.array([1, 2])):
        model = bench_pde.load_model("runs", "mine", "uniform-10", options={"sizes": value})
        assert model.record.options["sizes"] == [1, 2]


SOLVED = "np.array([bench_pde.solve(k, 1e-3) for k in kappa])"


def test_a_row_that_cannot_be_trusted_is_shown_with_its_cause_and_has_no_rank(cli):
    rows = {
        "the test solutions": adapter("a", "return np.array([*map(bench_pde.solve, kappa)])"),
        "random predictions": adapter("b", f"return {SOLVED} + 1e-2 * np.random.rand()"),
        "cannot be saved": adapter("c", f"return {SOLVED}", "self.kept = object()"),
        "does not reload": adapter("d", f"return {SOLVED} * self._one", "self._one = 1"),
        "looks transposed or flipped": adapter("e", f"return {SOLVED}.swapaxes(1, 2)"),
        "looks rescaled": adapter("f", f"return 3 * {SOLVED}"),
    }
    bench_pde.run("smoke", [*rows.values(), "mean", "multigrid"], "cookie-fixed-16")
    u = bench_pde.load_dataset("cookie-fixed-16", suite="smoke")["u"].values
    with pytest.warns(UserWarning, match="shuffled"):
        bench_pde.score(u[::-1], suite="smoke", case="cookie-fixed-16", name="g")
    (suite,) = group_by_suite(Record(**one) for one in records().values())
    flaws = {row.model: row.flaw for row in suite.rows}
    assert flaws == dict(zip("abcdefg", [*rows, "looks shuffled"], strict=True)) | {
        "mean": None,
        "multigrid": None,
    }
    ranked = [one for one in standings(suite.on_cases(["cookie-fixed-16"]), "learned") if one.rank]
    assert [one.rows[0].model for one in ranked] == ["mean"] and not winners(
        suite, suite.rows, "mrh1"
    )
    assert "(looks rescaled)" in Path("runs/suite-smoke.md").read_text()


def test_a_warning_in_an_earlier_record_takes_its_rank():
    stored = json.loads(made_up("mine", 0.1).to_json()) | {"format_version": 3}
    note = "Warning: the transposed predictions would score far better. a[i, j] must be"
    assert Record(**stored).disqualified is None
    assert Record(**stored | {"note": note}).disqualified == "looks transposed or flipped"


def test_a_job_runs_again_when_a_variable_that_it_read_changes(cli, monkeypatch):
    fit = "self.mean *= float(os.getenv('MY_SCALE', 1)); dict(os.environ)"
    line = f"run --suite {tiny_suite()} --model {adapter('mine', fit=fit)}"
    cli(line)
    first = records()
    monkeypatch.setenv("UNRELATED", "1")
    assert "0 to run" in cli(line).out
    monkeypatch.setenv("MY_SCALE", "1.0625123")
    assert "$MY_SCALE changed" in cli(line).out
    key = ("uniform-10", "mine", 0)
    assert records()[key]["metrics"]["mrh1"] > 2 * first[key]["metrics"]["mrh1"]
    assert "0 to run" in cli(line).out and "1 verified" in cli("verify runs").out
    stored = [path.read_bytes() for path in Path("runs").rglob("*") if path.is_file()]
    assert not any(b"0625123" in content for content in stored)
    monkeypatch.delenv("MY_SCALE")
    assert "0 to run" in cli(line).out and records() == first


def test_a_job_runs_again_when_a_folder_that_it_listed_gains_a_file(cli):
    write("parts/a.txt", "1")
    fit = "self.mean *= sum(float(open(p).read()) for p in __import__('glob').glob('parts/*.txt'))"
    line = f"run --suite {tiny_suite()} --model {adapter('mine', fit=fit)}"
    cli(line)
    write("parts/notes.md", "")
    assert "0 to run" in cli(line).out
    write("parts/b.txt", "1")
    assert "1 verified" in cli("verify runs").out
    assert "parts/*.txt changed" in cli(line).out
    assert records()["uniform-10", "mine", 0]["metrics"]["mrh1"] > 0.9


def test_only_seeds_with_the_same_libraries_are_averaged():
    def seed(number, **used):
        return made_up(
            "a", 0.1 + number, seed=number, environment={"bench_pde": "0", "computed_by": used}
        )

    (suite,) = group_by_suite(
        [seed(0, torch="2.1"), seed(1, torch="2.2"), seed(2, torch="2.1", **{"bench_pde.nn": "b"})]
    )
    assert [([r.seed for r in row.records], row.flaw) for row in suite.rows] == [
        ([0, 2], None),
        ([1], "other version"),
    ]


def test_a_latex_table_has_only_letters_that_pdflatex_can_set():
    assert latex_text("β=1 Δ Müller") == r"$\beta$=1 $\Delta$ Müller"
    assert latex_text("透") == r"{\ifdefined\Umathchar 透\else [U+900F]\fi}"


def test_without_flock_the_lock_of_a_killed_worker_on_another_host_ends(monkeypatch):
    holder = """
        import errno, fcntl, os, pathlib, platform, socket
        def lacking(*_): raise OSError(errno.ENOSYS, "no flock")
        fcntl.flock, socket.gethostname = lacking, lambda: "elsewhere"
        from bench_pde.system import files
        files.LEASE_SECONDS = 0.5
        lock = files.file_lock(pathlib.Path("locks/job").absolute())
        lock.acquire()
        os.kill(os.getpid(), 9)
    """
    assert subprocess.run([sys.executable, write("holder.py", holder)]).returncode == -9
    assert "elsewhere" in Path("locks/job").read_text()

    def lacking(*_):
        raise OSError(errno.ENOSYS, "no flock")

    monkeypatch.setattr(fcntl, "flock", lacking)
    monkeypatch.setattr(files, "LEASE_SECONDS", 0.5)
    with files.file_lock(Path("locks/job").absolute(), timeout=60) as lock:
        assert lock.is_locked
