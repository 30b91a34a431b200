import subprocess
import sys

from bench_pde.system.plugins.built_in import builtin_files
from support import ROOT

WITH_TORCH = [
    name for name, path in builtin_files("baselines").items() if "torch" in path.read_text()
]


def test_every_torch_built_in_trains_resumes_predicts_saves_and_loads_on_a_strict_device():
    command = [sys.executable, ROOT / "tests" / "stand_in_device.py", *WITH_TORCH]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.split() == ["refused"] * 3 + WITH_TORCH, done.stderr
    assert len(WITH_TORCH) >= 17


def test_a_device_takes_a_loaded_models_fields_and_its_check_finds_faulty_training():
    trials = ["try_fields_on_the_device", "try_own_training", "try_the_check_of_devices"]
    command = [sys.executable, ROOT / "tests" / "stand_in_device.py", *trials]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.split() == ["refused"] * 3 + trials, done.stderr
