"""The request of a user, checked for the mistakes that show without reading any file."""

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
    """Return a name or a path as text, or raise a UsageError that names `option`."""
    if not isinstance(value, str | os.PathLike):
        raise UsageError(f"{option} must be a name or a path, not {value!r:.80}")
    return str(os.fspath(value))


def _model(value: object) -> Model:
    """Return a model as a name, a file's path or a Baseline subclass, or raise UsageError."""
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
    """Return the split to score on, given the user's choice and the options to try.

    Several combinations of options are only ever scored on the validation split.
    """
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
    """The options of `run`. An empty list or None means that the suite decides."""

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
        """Check and convert the arguments of `run`, and return them as a request.

        A list may be given as its single item, and a name or a folder may be a path or text.
        """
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
        """Return the disk space that the request's data and checkpoints may take."""
        return Room.of(data_directory(self.data_dir), self.disk_gb, Results(self.out).checkpoints)

    def _arguments(self) -> dict[str, Any]:
        """Return the arguments that differ from their defaults, except suite, models
        and options.
        """
        names = ("seeds", "device", "workers", "threads", "scheduler", "max_train_seconds")
        places = ("solver", "out", "data_dir", "split", "disk_gb")
        plain = {name: getattr(self, name) for name in (*names, *places)}
        changed = {k: v for k, v in plain.items() if v != getattr(Request, k)}
        lists = {"problems": self.problems, "cases": self.cases}
        arguments = {k: v for k, v in lists.items() if v} | changed
        return {k: str(v) if isinstance(v, Path) else v for k, v in arguments.items()}

    def command(self, entries: Sequence[Entry]) -> str:
        """Return the shell command that runs this request for only these models.

        Each of the models must be a built-in or a file, because a command cannot name a class.
        """
        files = {
            Path(model).expanduser().absolute(): model
            for model in self.models
            if isinstance(model, str)
        }
        models = dict.fromkeys(files.get(entry.plugin.path, entry.name) for entry in entries)
        varied = {name for entry in entries for name in entry.varied}
        options = [
            f"{name}={','.join(map(value_text, values))}"
            for name, values in self.options.items()
            if name in varied
        ]
        arguments = {"suite": self.suite, "model": [*models], "option": options} | self._arguments()
        flags = {"problems": "problem", "cases": "case"}
        words = [
            word
            for name, values in arguments.items()
            for value in (values if isinstance(values, list) else [values])
            for word in (f"--{flags.get(name, name).replace('_', '-')}", str(value))
        ]
        return f"python -m bench_pde run {shlex.join(words)}"

    def for_the_test(self, entry: Entry) -> str:
        """Return a shell command or a Python call that scores one model on the test samples.

        The model keeps its options from this request.
        """
        options = {name: [entry.options[name]] for name in entry.varied}
        test = replace(self, split="test", options=options)
        if entry.plugin.is_file:
            return test.command([entry])
        classes = (model for model in self.models if isinstance(model, type))
        name = next(
            model.__name__ for model in classes if entry.name in (model.name, model.__name__)
        )
        arguments = {"options": options} if options else {}
        keywords = "".join(f", {k}={v!r}" for k, v in (arguments | test._arguments()).items())
        return f"bench_pde.run({self.suite!r}, [{name}]{keywords})"
