"""Run asv's benchmarks on a packed commit, and store their results as if git were there.

Usage: python asv_without_git.py RESULTS_FOLDER MACHINE PATTERN
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from asv.commands.run import Run
from asv.config import Config
from asv.console import log
from asv.environment import ExistingEnvironment
from asv.repo import NoRepository

ROOT = Path(__file__).resolve().parents[2]
PACKED = json.loads((ROOT / "packed-commit.json").read_text("utf-8"))


class PackedCommit(NoRepository):
    """A repository of which only one commit's hash and date are known."""

    dvcs = "packed"

    def get_hash_from_name(self, name: str | None) -> str:
        return PACKED["commit"]

    def get_date(self, hash: str) -> int:
        return 1000 * PACKED["seconds_since_1970"]


def main(results: str, machine: str, pattern: str) -> int:
    """Return asv's exit status."""
    # By default, the name of a results file would hold the path of the temporary environment.
    ExistingEnvironment.name = "existing-py{}.{}".format(*sys.version_info)
    settings = json.loads((ROOT / "asv.conf.json").read_text("utf-8"))
    log.enable()
    with TemporaryDirectory() as scratch:
        folders = {"benchmark_dir": ROOT / "benchmarks", "results_dir": results, "env_dir": scratch}
        settings |= {"dvcs": PackedCommit.dvcs} | {key: str(path) for key, path in folders.items()}
        machines = Path(scratch, "machines.json")
        machines.write_text(json.dumps({machine: {"machine": machine}, "version": 1}))
        status = Run.run(
            Config.from_json(settings),
            bench=[pattern],
            env_spec=["existing:same"],
            set_commit_hash=PACKED["commit"],
            machine=machine,
            _machine_file=str(machines),
            show_stderr=True,
        )
    log.flush()
    return status or 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
