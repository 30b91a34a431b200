"""How scoring grows with the test samples, and how long a board of 5,004 records takes."""

import itertools
import random
import tempfile
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

import bench_pde
from bench_pde.report.leaderboard import update_board
from bench_pde.results.directory import Results
from bench_pde.results.record import Record
from bench_pde.system.timing import timed

SUITE = 'extends = "smoke"\ncells = 10\nreference_cells = 10\nsamples.test = {}'
CASES = [f"uniform-{p}" for p in range(10, 22)]


def scoring_seconds(root: Path, count: int) -> float:
    (suite := root / "many.toml").write_text(SUITE.format(count))
    u = bench_pde.load_dataset(CASES[0], suite=suite, data_dir=root).u.values
    evaluate = partial(bench_pde.evaluate, 1.01 * u, suite=suite, case=CASES[0], data_dir=root)
    return min(timed(evaluate)[1] for _ in range(3))


def varied(record: Record, case: str, model: int, seed: int) -> Record:
    factor, table = (1 + model / 10) * random.uniform(0.9, 1.1), record.model_dump()
    table["protocol"]["cases"] = CASES
    table["hashes"]["data"] = record.protocol.data_hash(case, record.hashes.problem)
    for metric, sums in table["groups"].items():
        sums["errors"] = [factor**2 * error for error in sums["errors"]]
        table["metrics"][metric] *= factor
    return Record.model_validate(table | {"case": case, "model": f"model-{model}", "seed": seed})


def board_seconds(root: Path) -> float:
    (suite := root / "few.toml").write_text(SUITE.format(8))
    bench_pde.run(suite, "mean", CASES[0], out=root / "one", data_dir=root)
    (record,), board = Results(root / "one").read_all()[0], Results(root / "board")
    for case, model, seed in itertools.product(CASES, range(139), range(3)):
        one = varied(record, case, model, seed)
        board.record_path(one.location).parent.mkdir(parents=True, exist_ok=True)
        board.record_path(one.location).write_text(one.to_json())
    return timed(partial(update_board, board.root, add=[], to=None, replace=False, check=False))[1]


def main() -> None:
    random.seed(0)
    with tempfile.TemporaryDirectory() as root, threadpool_limits(1):
        few, many = (scoring_seconds(Path(root), count) for count in (1024, 10_240))
        seconds = board_seconds(Path(root))
    print(f"Scoring 10,240 samples takes {many:.2f} s, {many / few:.1f} times as long as 1,024")
    print(f"A board of 5,004 records takes {seconds:.0f} s")


if __name__ == "__main__":
    main()
