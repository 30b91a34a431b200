"""What a user asked for, checked for the mistakes that show without reading a file."""

import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from bench_pde.arguments import positive, several, whole
from bench_pde.data.room import Room
from bench_pde.errors import UsageError, choose
from bench_pde.limits import MAX_SEEDS
from bench_pde.models.baseline import Baseline
from bench_pde.models.entries import Entry, Model
from bench_pde.models.options import Grid, as_grid, value_text
from bench_pde.results.directory import Results
from bench_pde.system.allowance import core_count
from bench_pde.system.files import data_directory

_COUNTS = {"seeds": MAX_SEEDS, "workers": 4096, "threads": 4096}


def _text(option: str, value: object) -> str:
    if not isinstance(value, str | os.PathLike):
        raise UsageError(f"{option} must be a name or a path, not {value!r:.80}")
    return str(os.fspath(value))


def _model(value: object) -> Model:
    if isinstance(value, type) and issubclass(value, Baseline):
        return value
    if isinstance(value, Baseline):
        raise UsageError(f"give the class {type(value).__name__} itself, not an instance of it")
    if isinstance(value, str | os.PathLike):
        return _text("a model", value)
    raise UsageError(
        f"a model must be a name, a file, or a subclass of bench_pde.Baseline, not {value!r:.80}. "
        "For a PyTorch module, subclass bench_pde.TorchBaseline, and return the module from "
        "network(self)."
    )


def _split(chosen: object, grid: Grid) -> str:
    is_sweep = any(len({*map(value_text, values)}) > 1 for values in grid.values())
    default = "validation" if is_sweep else "test"
    split = choose("split", str(chosen or default), ("test", "validation"))
    if is_sweep and split == "test":
        raise UsageError(
            "the best of several options would look too good on the test samples. Leave the split "
            "out to compare them on validation samples, and then score the one that you choose."
        )
    return split


@dataclass(frozen=True)
class Request:
    """The options of `run`. Empty lists and None mean the suite's own choice.

    A list may be given as its one item, and a name or a folder as a path or as text.
    """

    suite: str
    models: list[Model]
    cases: list[str]
    problems: list[str]
    seeds: int | None = None
    device: str | None = None
    workers: int | None = None
    threads: int | None = None
    scheduler: str | None = None
    max_train_seconds: float | None = None
    solver: str = "multigrid"
    out: Path = Path("runs")
    data_dir: Path | None = None
    force: bool = False
    dry_run: bool = False
    split: str = "test"
    options: Grid = field(default_factory=dict)
    disk_gb: float | None = None
    tensorboard: bool = False

    @classmethod
    def of(
        cls,
        suite: object,
        models: object = None,
        cases: object = None,
        problems: object = None,
        **options: Any,
    ) -> "Request":
        for name, value in options.items():
            if name == "options":
                options[name] = as_grid({} if value is None else value)
            elif value is None and name not in ("out", "solver"):
                continue
            elif name in _COUNTS:
                options[name] = whole(value, f"--{name}", 1, _COUNTS[name])
            elif name in ("max_train_seconds", "disk_gb"):
                options[name] = positive(value, f"--{name.replace('_', '-')}")
            elif name in ("out", "data_dir"):
                options[name] = Path(_text(name, value)).expanduser()
            elif name in ("device", "scheduler", "solver"):
                options[name] = str(value)
        options["split"] = _split(options.get("split"), options.get("options", {}))
        return cls(
            _text("the suite", suite),
            [*map(_model, several(models))],
            [_text("a case", case) for case in several(cases)],
            [_text("a problem", problem) for problem in several(problems)],
            **options,
        )

    @property
    def cores(self) -> int:
        return self.workers or core_count()

    def room(self) -> Room:
        """The disk that its data and its checkpoints may take."""
        return Room.of(data_directory(self.data_dir), self.disk_gb, Results(self.out).checkpoints)

    def _arguments(self) -> dict[str, Any]:
        """Those beside the suite, the models and the options, where they are not the default."""
        names = ("seeds", "device", "workers", "threads", "scheduler", "max_train_seconds")
        places = ("solver", "out", "data_dir", "split", "disk_gb")
        plain = {name: getattr(self, name) for name in (*names, *places)}
        changed = {k: v for k, v in plain.items() if v != getattr(Request, k)}
        lists = {"problems": self.problems, "cases": self.cases}
        given = {k: v for k, v in lists.items() if v} | changed
        return {k: str(v) if isinstance(v, Path) else v for k, v in given.items()}

    def command(self, entries: Sequence[Entry]) -> str:
        """This request for these of its models, which must be files."""
        files = {
            Path(one).expanduser().absolute(): one for one in self.models if isinstance(one, str)
        }
        models = dict.fromkeys(files.get(entry.plugin.path, entry.name) for entry in entries)
        varied = {name for entry in entries for name in entry.varied}
        options = [
            f"{name}={','.join(map(value_text, values))}"
            for name, values in self.options.items()
            if name in varied
        ]
        given = {"suite": self.suite, "model": [*models], "option": options} | self._arguments()
        flags = {"problems": "problem", "cases": "case"}
        words = [
            word
            for name, values in given.items()
            for value in (values if isinstance(values, list) else [values])
            for word in (f"--{flags.get(name, name).replace('_', '-')}", str(value))
        ]
        return f"python -m bench_pde run {shlex.join(words)}"

    def for_the_test(self, entry: Entry) -> str:
        """What scores one row of this request on the test samples: a command, or else a call."""
        options = {name: [entry.options[name]] for name in entry.varied}
        test = replace(self, split="test", options=options)
        if entry.plugin.is_file:
            return test.command([entry])
        classes = (one for one in self.models if isinstance(one, type))
        name = next(one.__name__ for one in classes if entry.name in (one.name, one.__name__))
        given = {"options": options} if options else {}
        more = "".join(f", {k}={v!r}" for k, v in (given | test._arguments()).items())
        return f"bench_pde.run({self.suite!r}, [{name}]{more})"
