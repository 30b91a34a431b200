"""Tables say what each model was given."""

import csv
from pathlib import Path

import pytest

import bench_pde
from bench_pde.data.suites import load_suite
from bench_pde.system.plugins.built_in import builtin_files, cut_down, revision_hash
from support import records, tiny_suite

VARIANT = '[options.few]\nmodel = "reduced-basis"\nmodes = 4\n'


def test_trials_are_counted_and_stated_and_a_cut_down_model_says_so_everywhere(cli):
    line = f"run --suite {tiny_suite(VARIANT)} --model few"
    for values in ("8,16,32", "32,40"):
        cli(f"{line} --option train_samples={values}")
    assert "few (reduced size)" in cli(f"{line} --model mean").out
    assert bench_pde.load_results().query("split == 'test'")["trials"].fillna(0).tolist() == [4, 0]
    tiny_suite(f"{VARIANT}[trials]\nFew = 3")
    assert "0 to run" in cli(line).out
    cli("leaderboard merged --add runs --to t.csv")
    cli("leaderboard merged --to t.tex")
    found = {row["model"]: row for row in csv.DictReader(Path("t.csv").read_text().splitlines())}
    assert (found["few"]["trials"], found["few"]["cut_down"]) == ("7", "modes 4 of 128")
    assert found["mean"]["trials"] == found["mean"]["cut_down"] == ""
    assert records()["uniform-10", "few", 0]["card"].startswith("reduced-basis with modes = 4.")
    for name in ("merged/README.md", "merged/suite-tiny.md", "t.tex"):
        lines = Path(name).read_text("utf-8").splitlines()
        rows = [text for text in lines if text.startswith(("|", "few")) and "few" in text]
        assert rows and all("reduced" in text for text in rows)
    page = Path("merged/suite-tiny.md").read_text("utf-8")
    assert "| Parameters | Seeds | Training samples | Training time | Tuning trials |" in page


def test_trials_of_a_misspelt_model_are_refused_and_a_namesake_gets_none(cli):
    suite = tiny_suite("[trials]\nmeen = 1")
    assert "[trials]: unknown model" in cli(f"run --suite {suite}", status=2).err
    hard = load_suite("hard")
    assert hard.trials_of("fno", builtin=True) and not hard.trials_of("fno", builtin=False)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"channels": 8, "layers": 2, "modes": 32}, "channels 8 of 32, layers 2 of 4"),
        ({"channels": 64, "layers": 3, "modes": 32}, ""),
        ({"channels": 32, "layers": 4, "epochs": 1}, ""),
    ],
)
def test_a_model_is_cut_down_if_it_is_smaller_on_the_whole(options, said):
    assert cut_down(revision_hash(builtin_files("baselines")["fno"]), options) == said
    assert cut_down("0" * 16, options) == ""
