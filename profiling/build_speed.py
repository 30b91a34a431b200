"""Building data against its bare solves, and two workers against two independent processes."""

import multiprocessing
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from tabulate import tabulate
from threadpoolctl import threadpool_limits

import bench_pde
from bench_pde.data.build import build_shards
from bench_pde.data.store import Recipe, Shard
from bench_pde.system.timing import timed

ROUNDS = 5


def build_seconds(name: str, split: str, shards: int, workers: int) -> float:
    """Whole training shards, or test shards of 8 samples."""
    size, reference = (64, None) if split == "train" else (8, 1280)
    with tempfile.TemporaryDirectory() as root:
        wanted = Recipe(Path(root), bench_pde.get_case(name), split, 320, reference)
        pieces = [Shard(wanted, size * k, size * (k + 1)) for k in range(shards)]
        return timed(partial(build_shards, pieces, workers))[1]


def solve_seconds(name: str, split: str, count: int) -> float:
    case, total = bench_pde.get_case(name), 0.0
    for index in range(count):
        for cells in (320,) if split == "train" else (320, 1280):
            kappa = case.coefficient(case.sample(split, index), cells)
            total += timed(partial(bench_pde.solve, kappa))[1]
    return total


def main() -> None:
    lines = []
    context = multiprocessing.get_context("spawn")
    with threadpool_limits(1), ProcessPoolExecutor(2, context) as pool:

        def independent(*arguments: object) -> float:
            futures = [pool.submit(build_seconds, *arguments) for _ in range(2)]  # type: ignore[arg-type]
            return max(future.result() for future in futures)

        for name in ("lognormal-100", "cookie-fixed-64"):
            for split, shards, samples in (("train", 3, 192), ("test", 1, 8)):
                build_seconds(name, split, 1, 1)
                independent(name, split, 1, 1)
                overhead, scaling = [], []
                for _ in range(ROUNDS):
                    alone = build_seconds(name, split, shards, 1)
                    overhead.append(alone / solve_seconds(name, split, samples))
                    together = build_seconds(name, split, 2 * shards, 2)
                    scaling.append(together / independent(name, split, shards, 1))
                lines.append([name, split, *map(statistics.median, (overhead, scaling))])
    headers = ["Case", "Split", "Build / bare solves", "2 workers / 2 processes"]
    print(tabulate(lines, headers, tablefmt="github", floatfmt=".2f"))


if __name__ == "__main__":
    main()
