"""A user's model, problem or suite keeps working under the name of a built-in."""

import json
from pathlib import Path

import bench_pde
from bench_pde.data.suites import load_suite
from bench_pde.models.entries import find_entry
from support import ROOT, adapter, write

RUN = "run --suite smoke --case uniform-10 --workers 1"


def test_a_model_keeps_its_name_and_its_old_record_beside_the_built_in(cli):
    own = adapter("multigrid_torch")
    cli(f"{RUN} --model {own}")
    (path,) = Path("runs/results").rglob("*.json")
    record = json.loads(path.read_text())
    assert record["model"] == "multigrid-torch"
    # Where a release without that built-in has left it.
    write("runs/results/smoke/uniform-10/multigrid-torch/seed-0.json", path.read_text())
    path.unlink()
    assert "1 to run, 1 finished" in cli(f"{RUN} --model {own} --model multigrid-torch").out
    table = bench_pde.load_results()
    assert dict(zip(table.model, table.mrh1 > 0.01, strict=True)) == {
        "multigrid-torch": False,
        "multigrid-torch (own)": True,
    }
    write("mine.toml", f'extends = "smoke"\nmodels = ["{own}"]')
    assert (
        "multigrid-torch (own)"
        in cli("run --suite mine.toml --model multigrid-torch --dry-run").out
    )


def test_a_problem_keeps_its_name():
    own = write("threshold.py", (ROOT / "datasets/uniform.py").read_text())
    cases = [bench_pde.get_case("threshold-4", files) for files in ([own], [])]
    assert [case.distribution for case in cases] == ["uniform", "normal"]


def test_a_suite_keeps_its_name_and_its_ranks(cli):
    write("paper-small.toml", 'extends = "smoke"\ncases = ["uniform-10"]\nmodels = ["mean"]')
    assert load_suite("paper-small.toml").samples != load_suite("paper-small").samples
    cli("run --suite paper-small.toml")
    page = Path("runs/suite-paper-small.md").read_text()
    assert "a user's own suite" in page and "other data" not in page and "Not ranked" not in page


def test_a_built_in_suites_options_reach_only_the_built_in():
    own = write(
        "unet.py",
        """\
        import bench_pde

        class Model(bench_pde.Baseline):
            class Options(bench_pde.Baseline.Options):
                channels: int = 99
                depth: int = 1
        """,
    )
    assert find_entry(load_suite("smoke"), "unet").options["channels"] == 4
    assert find_entry(load_suite("smoke"), str(own)).options["channels"] == 99
    for table in ("models = ['unet.py']\n[options.unet]", "[options.unet]\nmodel = 'unet.py'"):
        suite = load_suite(write("mine.toml", f"extends = 'smoke'\n{table}\ndepth = 2"))
        entry = find_entry(suite, "unet")
        assert (entry.builtin, entry.options["channels"], entry.options["depth"]) == (False, 99, 2)


def test_a_variant_keeps_its_name_and_its_model():
    suite = load_suite(write("mine.toml", "extends = 'smoke'\n[options.unet]\nmodel = 'unetseq'"))
    entry = find_entry(suite, "unet")
    assert not entry.builtin and entry.options == find_entry(suite, "unetseq").options


def test_any_built_ins_name_may_be_taken_and_is_marked(cli):
    write("full.toml", f'extends = "smoke"\ncases = ["uniform.py"]\nmodels = ["{adapter("mean")}"]')
    write(
        "uniform.py", (ROOT / "datasets/lognormal.py").read_text().replace("10, 50, 100, 200", "3,")
    )
    cli("run --suite full.toml")
    assert list(bench_pde.load_results().model) == ["mean (own)"]
    assert bench_pde.load_model("runs", "mean", "uniform-3").case.distribution == "normal"
    page = Path("runs/suite-full.md").read_text()
    assert "a user's own suite" in page and "(published)" not in page
