"""A built-in computes the same as long as its hash is the same, whatever library code it uses."""

import json

import pytest
import torch

import bench_pde
import pins
from bench_pde.data import fields
from bench_pde.nn import Schedule
from bench_pde.nn.networks.unet import ACTIVATIONS
from bench_pde.plugins.plugin import Plugin
from support import ROOT, write

PINS = json.loads(pins.FILE.read_text())


def require_pinned(file, data_dir):
    code, numbers = PINS[file]
    assert code == pins.hash_of(file, data_dir), (
        f"{file} has a new hash. Run 'python tests/pins.py'."
    )
    assert not pins.has_changed(file, numbers, pins.computed(file, data_dir)), (
        f"{file} computes something else under the same hash, so old and new rows would mix. If "
        "that is meant, raise its revision (a line 'revision = 2' in its class, or one more than "
        "it has), run 'python tests/pins.py', and measure its rows again."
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
def test_a_revision_enters_the_hash(file):
    text = (ROOT / file).read_text()
    same, raised = (
        Plugin.at(write(name, content)).digest
        for name, content in (("same.py", text), ("raised.py", f"{text}\n    revision = 2\n"))
    )
    assert same == Plugin.at(ROOT / file).digest != raised
