"""Time the command `build` for a problem whose own solver takes 50 ms, against its bare solves.

Run it on an idle machine with at least two cores. The times include the command's start, its
checks of the problem and its plan.
"""

import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

TRAIN, VALIDATION, TEST = 1000, 16, 16
# A test sample is also solved on the reference grid.
SOLVES = TRAIN + VALIDATION + 2 * TEST
TIMED_SOLVES = 20
PROBLEM = """
import time
import numpy as np
from bench_pde import Problem

class Slow(Problem):
    standard_p = (2,)

    def solve(self, y, cells):
        started = time.thread_time()
        while time.thread_time() - started < 0.05:  # This is pure Python, which holds the GIL.
            sum(range(2000))
        x = np.arange(cells + 1) / cells
        return np.outer(x * (1 - x), x * (1 - x)) * (2 + y[0] + y[1] * x)
"""
SUITE = f"""
cells = 80
reference_cells = 160
cases = ["slow.py"]
samples = {{ train = {TRAIN}, validation = {VALIDATION}, test = {TEST} }}
"""


def bare_seconds(folder: Path) -> float:
    """Return the time of all solves without the benchmark, extrapolated from a few of them."""
    problem = runpy.run_path(str(folder / "slow.py"))["Slow"]()
    started = time.perf_counter()
    for _ in range(TIMED_SOLVES):
        problem.solve(np.zeros(2), 80)
    return (time.perf_counter() - started) / TIMED_SOLVES * SOLVES


def build_seconds(folder: Path, workers: int) -> float:
    """Return the time in which the command `build` generates the data from scratch."""
    words = f"-m bench_pde build --suite slow.toml --workers {workers} --data-dir data{workers}"
    started = time.perf_counter()
    subprocess.run([sys.executable, *words.split()], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - started


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "slow.py").write_text(PROBLEM)
        (folder / "slow.toml").write_text(SUITE)
        bare = bare_seconds(folder)
        one_core, two_cores = build_seconds(folder, 1), build_seconds(folder, 2)
    print(f"{SOLVES:,} bare solves take {bare:.1f} s.")
    print(f"One core takes {one_core:.1f} s, which is {one_core / bare:.2f} times as long.")
    print(f"Two cores take {two_cores:.1f} s, and are {one_core / two_cores:.2f} times as fast.")


if __name__ == "__main__":
    main()
