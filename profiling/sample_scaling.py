"""Time and peak memory with ten times the samples at 320 cells, and how soon commands answer."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from tabulate import tabulate

import bench_pde
from bench_pde.data.build import build_shards
from bench_pde.data.generated import Generated
from bench_pde.data.suites import load_suite
from bench_pde.models.entries import find_entry
from bench_pde.models.predictions import Predictions
from bench_pde.scoring.scorer import Scorer
from bench_pde.system.plugins.loading import load
from bench_pde.system.processes import Listener, call_isolated
from bench_pde.system.timing import peak_memory_bytes, timed

FEW = 128


def stage(name: str, root: Path, count: int) -> tuple[float, int]:
    """One stage's seconds and peak memory. The reference is the grid itself, to save time."""
    case = bench_pde.get_case("uniform-100")
    data = Generated(root=root, case=case, cells=320, reference_cells=320, counts=(count, 4, count))
    train, validation, test = map(data.split, ("train", "validation", "test"))
    task, suite = bench_pde.Task(case, 320), load_suite("smoke")
    job: Callable[[], object]
    if name == "build":
        build_shards(validation.shards, 1)
        job = partial(build_shards, [*train.shards, *test.shards], 1)
    elif name == "train":
        adapter = load(find_entry(suite, "unetseq").plugin, bench_pde.TorchBaseline)
        network = adapter.create(task, channels=2, unets=1, epochs=1)
        network.estimate_seconds([1], 1)
        held_out = bench_pde.Samples(validation)
        job = partial(network.fit, bench_pde.Samples(train), held_out)
    else:
        mean = find_entry(suite, "mean").create(task)
        vars(mean)["mean"] = np.zeros((321, 321))
        job = partial(Scorer, test, Predictions(mean, test))
        job()
    # Scoring few samples is brief, so it repeats until it has met as much noise as scoring many.
    repeats = 30 * FEW // count if name == "score" else 1
    return sum(timed(job)[1] for _ in range(repeats)) / repeats, peak_memory_bytes()


def main() -> None:
    # Under its module's name, so that the isolated process can find the function.
    from sample_scaling import stage

    measure = partial(call_isolated, stage, threads=1, listener=Listener())
    lines = []
    with tempfile.TemporaryDirectory() as root:
        for name in ("build", "train", "score"):
            few, many = (measure(name, Path(root, str(n)), n) for n in (FEW, 10 * FEW))
            lines.append([name, f"{many[0] / few[0]:.1f}", few[1] // 10**6, many[1] // 10**6])
    headers = ["Stage", "Time ratio", f"MB at {FEW}", f"MB at {10 * FEW}"]
    print(tabulate(lines, headers, tablefmt="github"))
    for command in ("--help", "list"):
        words = [sys.executable, "-m", "bench_pde", command]
        answer = partial(subprocess.run, words, capture_output=True, check=True)
        print(f"{command}: {min(timed(answer)[1] for _ in range(3)):.2f} s")


if __name__ == "__main__":
    main()
