"""Problems (families of coefficient fields) and cases (a problem with a parameter count)."""

import re
import threading
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bench_pde import legacy
from bench_pde.data.sampling import DISTRIBUTIONS, SPLITS, draw
from bench_pde.errors import UsageError, choose, unknown_name
from bench_pde.fem.grid import Field
from bench_pde.files import check_name, data_directory
from bench_pde.limits import MAX_CELLS, MAX_PARAMETERS
from bench_pde.plugins.plugin import Plugin
from bench_pde.plugins.source import builtin_files, default_name, describe_failure
from bench_pde.plugins.watching import Watcher

PROBE_CELLS = 20


class Problem:
    """A family of coefficient fields kappa(y). Subclass it in a file of its own."""

    name: ClassVar[str] = ""
    """Defaults to the file's name. Cases are called NAME-P."""
    distribution: ClassVar[str] = "uniform"
    """Each entry of y is "uniform" on (-1, 1) or standard "normal"."""
    standard_p: ClassVar[tuple[int, ...]] = ()
    """The parameter counts that are run when the file is given as a case."""
    affine: ClassVar[bool] = False
    """Whether kappa is affine in y, which hybrid models may exploit."""

    def check(self, p: int) -> None:
        """Raise ValueError, with the reason, if the problem has no case with p parameters."""

    def coefficient(self, y: Field, cells: int) -> Field:
        """Evaluate kappa at the nodes: (p,) -> (cells+1, cells+1), with [i, j] at (i, j)/cells."""
        raise NotImplementedError("a problem must define coefficient(self, y, cells)")


def problem_name(plugin: Plugin) -> str:
    return check_name(plugin.load(Problem).name or default_name(plugin.path)).lower()


@dataclass(frozen=True)
class Case:
    """A problem with `p` parameters."""

    problem: str
    p: int
    plugin: Plugin

    def __getstate__(self) -> dict[str, Any]:
        return {"problem": self.problem, "p": self.p, "plugin": self.plugin}

    @cached_property
    def definition(self) -> Problem:
        with self.plugin.in_its_directory():
            return self.plugin.load(Problem)()

    @property
    def name(self) -> str:
        return f"{self.problem}-{self.p}"

    @property
    def stored_name(self) -> str:
        return legacy.stored_name(self.name, self.plugin.digest)

    @property
    def distribution(self) -> str:
        return choose("distribution", self.definition.distribution, DISTRIBUTIONS)

    @property
    def affine(self) -> bool:
        return self.definition.affine

    def sample(self, split: str, index: int) -> Field:
        """The parameters y (p,) of one sample of "train", "validation" or "test"."""
        split = choose("split", split, SPLITS)
        return draw(self.stored_name, split, index, self.distribution, self.p)

    def coefficient(self, y: ArrayLike, cells: int = 320) -> Field:
        """Evaluate kappa at the nodes: (p,) -> (cells+1, cells+1), in float64."""
        from bench_pde.fem.operator import as_coefficient

        try:
            vector = np.array(y, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise UsageError(f"y must hold numbers: {error}") from None
        if vector.shape != (self.p,):
            raise UsageError(f"y must have length {self.p} for {self.name}, not {vector.shape}")
        if not np.isfinite(vector).all():
            raise UsageError("y must be finite")
        if not isinstance(cells, int | np.integer) or not 1 <= cells <= MAX_CELLS:
            raise UsageError(f"cells must be a whole number from 1 to {MAX_CELLS}, not {cells}")
        try:
            with self.plugin.in_its_directory():
                kappa, _, _ = as_coefficient(self.definition.coefficient(vector, int(cells)))
        except Exception as error:
            raise UsageError(f"{self.name}: {describe_failure(error, self.plugin.path)}") from None
        if len(kappa) != cells + 1:
            raise UsageError(
                f"{self.name}: kappa on {cells} cells must have shape {(cells + 1, cells + 1)}, "
                f"not {kappa.shape}"
            )
        return kappa


_with_files: dict[tuple[Path, Path, str, int], Plugin] = {}


def _including_files(case: Case) -> Case:
    """A user's problem whose hash covers the files that it reads, since they decide its data."""
    plugin, data_dir = case.plugin, data_directory()
    key = (plugin.path, plugin.cwd, plugin.code_digest, case.p)
    known = _with_files.get(key)
    if not known or (known.footprint and known.changed_since(known.footprint, data_dir)):
        watcher = Watcher(plugin.path.parent, plugin.cwd, data_dir, thread=threading.get_ident())
        y = case.sample("train", 0)
        watcher.start()
        try:
            plugin.note_named_files(watcher)
            # A fault shows again, with its message, wherever the problem is first used.
            with suppress(Exception):
                plugin.load(Problem, plugin.run())().coefficient(y, PROBE_CELLS)
        finally:
            watcher.stop()
        known = plugin.having_read(watcher.footprint())
        known = _with_files[key] = replace(known, digest=known.key)
    return replace(case, plugin=known)


def make_case(plugin: Plugin, p: int) -> Case:
    case = Case(problem_name(plugin), p, plugin)
    if not 1 <= p <= MAX_PARAMETERS:
        raise UsageError(f"{case.name}: p must be from 1 to the limit of {MAX_PARAMETERS:,}")
    try:
        case.definition.check(p)
    except Exception as error:
        reason = error if type(error) is ValueError else describe_failure(error, plugin.path)
        raise UsageError(f"{case.name} is no valid case: {reason}") from None
    return case if plugin.is_builtin else _including_files(case)


def standard_cases(plugin: Plugin) -> list[Case]:
    counts = plugin.load(Problem).standard_p
    if not isinstance(counts, tuple | list) or not all(isinstance(p, int) for p in counts):
        raise UsageError(f"{plugin.path.name}: standard_p must be a tuple such as (16, 64)")
    return [make_case(plugin, p) for p in counts]


def get_case(name: str, problems: Iterable[str | Path] = ()) -> Case:
    """The case called `name`, such as "uniform-100". `problems` adds users' problem files."""
    files, taken = builtin_files("datasets"), set(legacy.RESERVED_PROBLEMS)
    for path in problems:
        plugin = Plugin.at(path)
        problem = problem_name(plugin)
        if problem in taken and Plugin.at(files[problem]).digest != plugin.digest:
            raise UsageError(f"{path}: the problem name '{problem}' is taken; rename it")
        if problem not in taken:
            files[problem] = plugin.path
            taken.add(problem)
    match = re.fullmatch(r"(.+)-([0-9]{1,12})", name.strip().lower())
    if not match or match[1] not in files:
        valid = [case.name for path in files.values() for case in standard_cases(Plugin.at(path))]
        raise UsageError(
            f"{unknown_name('case', name, valid)} Any p that fits a problem works too."
        )
    return make_case(Plugin.at(files[match[1]]), int(match[2]))
