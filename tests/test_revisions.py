"""A built-in computes the same as long as its hash is the same, whatever library code it uses."""

import json
from pathlib import Path

import pydantic
import pytest
import torch

import bench_pde
import pins
from bench_pde.data import fields
from bench_pde.nn import Schedule
from bench_pde.nn.networks.unet import ACTIVATIONS
from bench_pde.system.plugins import built_in, loading
from bench_pde.system.plugins.plugin import Plugin
from support import ROOT, write

PINS = json.loads(pins.FILE.read_text())


def require_pinned(file, data_dir):
    code, numbers, defaults = PINS[file]
    assert code == pins.hash_of(file), f"{file} has a new hash. Run 'python tests/pins.py'."
    is_kept = defaults.items() <= pins.defaults_of(file).items()
    assert is_kept and not pins.has_changed(file, numbers, pins.computed(file, data_dir)), (
        f"{file} computes something else under the same hash, so old and new rows would mix. If "
        "that is meant, raise its revision by one, "
        "run 'python tests/pins.py', and measure its rows again."
    )


@pytest.mark.parametrize("file", pins.BUILT_INS)
def test_a_built_in_computes_what_its_hash_stands_for(file, data_dir, request):
    if file not in PINS:
        pytest.skip("a new built-in, which 'python tests/pins.py' pins before it is released")
    if file == "baselines/fenics.py":
        request.getfixturevalue("fenics")
    require_pinned(file, data_dir)


@pytest.mark.parametrize(
    ("file", "change"),
    [
        ("datasets/uniform.py", (fields, "_sines", lambda *a, f=fields._sines: 1.0001 * f(*a))),
        ("baselines/mlnet.py", (ACTIVATIONS, "relu", torch.nn.functional.leaky_relu)),
        ("baselines/unet.py", (Schedule, "rate", lambda *a, f=Schedule.rate: 1.01 * f(*a))),
        ("baselines/unet.py", (bench_pde.nn.training.soap, "REFRESH_STEPS", 41)),
    ],
)
def test_a_change_in_library_code_asks_for_a_revision(file, change, data_dir, monkeypatch):
    (monkeypatch.setitem if isinstance(change[0], dict) else monkeypatch.setattr)(*change)
    with pytest.raises(AssertionError, match="raise its revision"):
        require_pinned(file, data_dir)


@pytest.mark.parametrize("file", ["datasets/uniform.py", "baselines/fno.py"])
def test_a_built_in_goes_by_its_revision_and_not_by_its_text(file, monkeypatch):
    monkeypatch.setattr(built_in, "FOLDERS", (Path.cwd(),))
    text, name = (ROOT / file).read_text(), Path(file).name
    edits = (f"import os\n{text}", text.replace("revision = 1", "revision = 2"))
    edited, raised = (Plugin.at(write(name, content)).digest for content in edits)
    # Until a new one states a revision, each edit counts.
    drafts = {
        Plugin.at(write(name, one.replace("revision = 1", ""))).digest for one in (text, edits[0])
    }
    monkeypatch.undo()
    assert edited == Plugin.at(ROOT / file).digest != raised and len(drafts) == 2


def test_a_new_option_of_a_base_class_reruns_nothing(cli, monkeypatch):
    line = "run --suite smoke --case uniform-10 --model mean"
    cli(line)
    base = bench_pde.Baseline.Options
    more = pydantic.create_model("Options", __base__=base, __module__=base.__module__, new=(int, 3))
    monkeypatch.setattr(bench_pde.Baseline, "Options", more)
    monkeypatch.setattr(loading, "_modules", {})
    monkeypatch.setenv("ANOTHER_RELEASE", "1")
    assert (
        "0 to run" in cli(line).out
        and "1 to run" in cli(line, "--option", "new=4", "--dry-run").out
    )
