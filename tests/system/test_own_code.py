"""An adapter runs its own code, and its record depends on all of the user's files that it read."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import safetensors.numpy

import bench_pde
from bench_pde.system.plugins import checksums
from support import ROOT, adapter, records, write

RUN = "run --suite smoke --case uniform-10 --workers 1"
HALF, WHOLE = pytest.approx(0.5, abs=0.02), pytest.approx(0.02, abs=0.02)


def scaled(path, head="", factor="FACTOR"):
    """Predicts the mean times a factor, so a factor of 0.5 scores about 0.5."""
    file = adapter(path, fit=f"self.mean = self.mean * {factor}")
    return write(
        file, f"from pathlib import Path\nHERE = Path(__file__).parent\n{head}\n{file.read_text()}"
    )


def errors(out="runs"):
    return {model: record["metrics"]["mrh1"] for (_, model, _), record in records(out).items()}


@pytest.mark.parametrize(
    ("file", "head"),
    [
        ("model.py", "from model import FACTOR"),
        ("nets/core.py", "from nets.core import FACTOR"),
        ("yaml.py", "import importlib; FACTOR = importlib.import_module('yaml').FACTOR"),
    ],
)
def test_each_adapter_sees_its_own_modules(cli, monkeypatch, file, head):
    for folder, factor in (("first", 1), ("second", 0.5), (".", 0)):
        write(f"{folder}/{file}", f"FACTOR = {factor}")
    write("nets/__init__.py", "")
    if file == "yaml.py":
        Path(file).unlink()
    monkeypatch.syspath_prepend(Path.cwd())
    cli(f"{RUN} --model {scaled('first/a', head)} --model {scaled('second/b', head)}")
    assert errors() == {"a": WHOLE, "b": HALF}
    assert "2 verified" in cli("verify runs").out


def test_an_adapter_may_be_called_like_the_library_that_it_wraps(cli):
    cli(f"{RUN} --model {scaled('xarray', 'import xarray', 'float(xarray.DataArray(0.5))')}")
    assert errors() == {"xarray": HALF}


def test_problems_and_the_adapter_each_see_their_own_helper(cli):
    text = """
        import numpy as np, bench_pde
        class Flat(bench_pde.Problem):
            standard_p = (1,)
            def coefficient(self, y, cells):
                from helper import VALUE
                return np.full((cells + 1, cells + 1), VALUE)
    """
    for name, value in (("one", 1.0), ("two", 2.0), ("own", 0.5)):
        write(f"{name}/helper.py", f"VALUE = {value}")
    problems = [write(f"{name}/{name}.py", text) for name in ("one", "two")]
    assert [
        bench_pde.get_case(n, problems).coefficient([0], 2).max() for n in ("one-1", "two-1")
    ] == [1, 2]
    own = scaled("own/a", "from helper import VALUE", "VALUE")
    cli(f"run --suite smoke --case two/two.py --model {own}")
    assert errors() == {"a": HALF}


def test_a_problem_whose_configuration_changes_gets_new_data(cli):
    write(
        "flat.py",
        """
        import json, numpy as np, bench_pde
        VALUE = json.load(open("flat.json"))
        class Flat(bench_pde.Problem):
            standard_p = (1,)
            def coefficient(self, y, cells): return np.full((cells + 1, cells + 1), VALUE)
        """,
    )
    for value, out in (("1.0", "before"), ("2.0", "after")):
        write("flat.json", value)
        cli(f"run --suite smoke --case flat.py --model multigrid --out {out}")
        assert errors(out)["multigrid"] < 1e-9
    cli("verify before")


def to_hdf5(path, factor):
    with h5py.File(path, "w") as file:
        file["f"] = factor


def to_module(path, factor):
    write(path, f"FACTOR = {factor:.1f}")


def to_text(path, factor):
    write(path, f"{factor:.1f}")


DEPENDENCIES = {
    "the project's package": (
        "src/nets/core.py",
        to_module,
        "from src.nets.core import FACTOR",
        "FACTOR",
    ),
    "a folder added to the path": (
        "../far/lib.py",
        to_module,
        "import sys; sys.path.insert(0, str(HERE / '../../far'))",
        "__import__('lib').FACTOR",
    ),
    "a file opened while fitting": (
        "conf/a.yaml",
        to_text,
        "",
        "float(open('conf/' + 'a.ya' + 'ml').read())",
    ),
    "HDF5": ("adapters/w.h5", to_hdf5, "import h5py", "h5py.File(HERE / ('w.' + 'h5'))['f'][()]"),
    "safetensors": (
        "adapters/w.st",
        lambda path, f: safetensors.numpy.save_file({"f": np.array([f])}, path),
        "from safetensors.numpy import load_file",
        "load_file(HERE / ('w.' + 'st'))['f']",
    ),
    "another program": (
        "adapters/w/f.dat",
        to_text,
        "import os",
        "float(os.popen('cat ' + str(HERE / 'w' / 'f.dat')).read())",
    ),
    "a Python subprocess": (
        "late.py",
        to_module,
        "import subprocess, sys",
        "float(subprocess.check_output([sys.executable, '-c', 'import late; print(late.FACTOR)']))",
    ),
}


@pytest.mark.parametrize("kind", DEPENDENCIES)
def test_an_edit_to_what_the_job_read_reruns_it(cli, monkeypatch, kind):
    name, save, head, factor = DEPENDENCIES[kind]
    mine = scaled("project/adapters/mine", head, factor).absolute()
    monkeypatch.chdir("project")
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    save(name, 1.0)
    cli(f"{RUN} --model {mine}")
    assert errors() == {"mine": WHOLE} and str(Path.cwd().parent) not in json.dumps(
        [*records().values()]
    )
    times = Path(name).stat()
    save(name, 0.5)
    os.utime(name, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert f"{Path(name).name} changed" in cli(f"{RUN} --model {mine}").out
    assert errors() == {"mine": HALF}
    save(name, 1.0)
    assert "0 to run" in cli(f"{RUN} --model {mine}").out and errors() == {"mine": WHOLE}
    if kind == "the project's package":
        save(name, 0.0)
        cli("verify runs")


def test_a_jobs_own_outputs_and_unread_files_rerun_nothing(cli):
    steps = [
        "open('log.txt', 'a').write(str(time.time()))",
        "open('log.txt').read()",
        "np.save('best.npy', np.random.default_rng().random(3))",
        "np.load('best.npy')",
        "np.save(self.task.scratch / 'a.npy', 1)",
    ]
    line = (
        f"{RUN} --case uniform-11 --model {adapter('mine', fit='; '.join(steps))} --data-dir data"
    )
    write("notes.json", "1")
    cli(line)
    write("notes.json", "2")
    assert "0 to run" in cli(line).out and all(not r["sources"] for r in records().values())


def test_training_does_not_resume_across_an_edit(cli):
    note = "(self.task.scratch / 'note')"
    fit = f"f = float(open('f.txt').read()); {note}.exists() or {note}.write_text(str(f)); "
    fit += f"self.mean *= float({note}.read_text()); f < 1 or os.abort()"
    write("f.txt", "1.0")
    cli(f"{RUN} --model {adapter('mine', fit=fit)}", status=1)
    write("f.txt", "0.5")
    cli(f"{RUN} --model mine.py")
    assert errors() == {"mine": HALF}


def test_cases_from_before_and_after_an_edit_get_no_rank(cli):
    write("two.toml", 'extends = "smoke"\ncases = ["uniform-10", "uniform-11"]')
    mine = scaled("mine", factor="float(open('f.txt').read())")
    for case, factor in (("uniform-10", "1"), ("uniform-11", "0.5")):
        write("f.txt", factor)
        cli(f"run --suite two.toml --case {case} --model {mine}")
    assert "versions of the adapter" in Path("runs/suite-two.md").read_text()


def test_a_large_file_is_read_once_and_an_edit_in_place_is_seen(monkeypatch, tmp_path):
    path, reads, hash_ = tmp_path / "weights.bin", [], checksums._content_hash
    monkeypatch.setattr(checksums, "_content_hash", lambda p: reads.append(p) or hash_(p))
    hashes = []
    for byte in (b"a", b"b"):
        path.write_bytes(byte * checksums.LARGE_BYTES)
        os.utime(path, (1, 1))
        hashes += [checksums.file_hash(path, tmp_path / "data") for _ in range(2)]
        subprocess.run(["sleep", "0.05"], check=True)
    assert len(reads) == 2 and hashes[0] == hashes[1] != hashes[2] == hashes[3]


def test_an_adapters_classes_are_found_in_its_processes_and_after_a_move(cli, monkeypatch):
    write("project/src/parts.py", "def halve(x): return x / 2")
    write("project/conf.json", "1")
    write(
        "project/adapters/mine.py",
        """
        import argparse, json, multiprocessing, pickle
        import numpy as np, bench_pde
        from src.parts import halve

        parser = argparse.ArgumentParser()
        parser.add_argument("--rate", default=1)
        FACTOR = parser.parse_args().rate * json.load(open("conf.json"))

        class Average:
            def __init__(self, field): self.field = FACTOR * halve(field)

        class Mine(bench_pde.Baseline):
            def fit(self, train, validation):
                with multiprocessing.get_context("spawn").Pool(1) as pool:
                    self.inner = pool.apply(Average, [train.u.mean(0)])
            def predict(self, y, kappa): return np.broadcast_to(self.inner.field, kappa.shape)
            def save(self, directory): (directory / "a").write_bytes(pickle.dumps(self.inner))
            def load(self, directory): self.inner = pickle.loads((directory / "a").read_bytes())
        """,
    )
    top = Path.cwd()
    monkeypatch.chdir("project")
    cli(f"{RUN} --model adapters/mine.py")
    assert (
        errors() == {"mine": HALF}
        and records()["uniform-10", "mine", 0]["cost"]["parameters"] == 441
    )
    monkeypatch.chdir(top)
    shutil.move("project", "moved")
    cli("verify moved/runs")
    monkeypatch.chdir("moved")
    cli("verify runs --model adapters/mine.py --data-dir elsewhere")
    assert "0 to run" in cli(f"{RUN} --model adapters/mine.py").out


def test_an_adapter_inside_a_package_imports_relatively(cli):
    write("pkg/__init__.py", "")
    write("pkg/core.py", "FACTOR = 0.5")
    cli(f"{RUN} --model {scaled('pkg/mine', 'from .core import FACTOR')}")
    assert errors() == {"mine": HALF}


def test_the_plan_names_rows_from_other_code_and_keeps_them(cli):
    cli(f"{RUN} --model mean")
    assert "another version" not in cli(f"{RUN} --model mean").out
    path = Path("runs/results/smoke/uniform-10/mean/seed-0.json")
    record = json.loads(path.read_text())
    record["environment"]["computed_by"] |= {"numpy": "1.0", "bench_pde.fem": "0"}
    path.write_text(json.dumps(record))
    out = cli(f"{RUN} --model mean").out
    assert "0 to run" in out and "From another version: mean on uniform-10" in out
    assert "numpy 1.0" in out and "other code of bench_pde" in out


def test_a_problems_hash_covers_a_package_from_the_import_path_in_any_order(monkeypatch):
    write("far/own_fields/__init__.py", "VALUE = 1.0")
    monkeypatch.syspath_prepend("far")
    text = (ROOT / "datasets/uniform.py").read_text()
    problem = write("near/flat.py", f"import own_fields\n{text}")
    before = {bench_pde.get_case(f"flat-{p}", [problem]).plugin.digest for p in (1, 2)}
    write("far/own_fields/__init__.py", "VALUE = 2.0")
    assert len(before) == 1 and bench_pde.get_case("flat-1", [problem]).plugin.digest not in before


def test_two_adapters_of_one_name_are_not_taken_for_one(cli):
    line = f"{RUN} --model {adapter('first/mine')} --model {adapter('second/mine')}"
    assert "two different models" in cli(line, status=2).err


def test_an_adapter_is_asked_again_when_what_it_read_or_the_environment_changes(cli, monkeypatch):
    options = """
    class Options(bench_pde.Baseline.Options):
        factor: float = float(open("f.txt").read()) * float(os.environ["GAIN"])
"""
    mine = adapter("mine", fit="self.mean *= self.options.factor")
    write(mine, mine.read_text() + options)
    for text, gain, expected in (("1", "1", WHOLE), ("0.5", "1", HALF), ("0.5", "2", WHOLE)):
        write("f.txt", text)
        monkeypatch.setenv("GAIN", gain)
        cli(f"{RUN} --model {mine}")
        assert errors() == {"mine": expected}
    assert "0 to run" in cli(f"{RUN} --model {mine}").out
