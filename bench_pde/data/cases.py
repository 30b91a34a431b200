"""A case, which is a problem with a parameter count, and finding one by its name."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.arguments import is_differentiated, whole
from bench_pde.data.problems import Problem, varying_fields
from bench_pde.data.sampling import DISTRIBUTIONS, SPLITS, draw
from bench_pde.errors import NotApplicable, UsageError, choose, unknown_name
from bench_pde.fem.boundary import UNKNOWN, Boundary
from bench_pde.fem.equation import DEFAULT, Equation
from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import METHODS, Inputs, of_sample
from bench_pde.fem.load import as_term
from bench_pde.limits import MAX_CELLS, MAX_PARAMETERS
from bench_pde.system.files import check_name, data_directory, is_python_file
from bench_pde.system.plugins import copies
from bench_pde.system.plugins.built_in import builtin_files, default_name
from bench_pde.system.plugins.loading import (
    describe_failure,
    forget,
    in_its_directory,
    load,
    with_files_read,
)
from bench_pde.system.plugins.plugin import Plugin
from bench_pde.upgrade.code import PROBLEMS as UNLISTED_PROBLEMS

PROBE_CELLS = 20


def problem_name(plugin: Plugin) -> str:
    return check_name(load(plugin, Problem).name or default_name(plugin.path)).lower()


@dataclass(frozen=True)
class Case:
    """A problem with `p` parameters."""

    problem: str
    """Its problem's name."""
    p: int
    """The length of y."""
    plugin: Plugin
    is_imported: ClassVar[bool] = False
    """Whether it is data from elsewhere, which has no formula."""

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def definition(self) -> Problem:
        with in_its_directory(self.plugin):
            return load(self.plugin, Problem)()

    def reloaded(self) -> Self:
        """This case as a new process would have it: with its problem's file run anew."""
        forget(self.plugin)
        return replace(self)

    def located(self, data_dir: Path) -> Self:
        """This case, with its problem's code as this machine has it."""
        return replace(self, plugin=copies.located(self.plugin, data_dir, same_files=True))

    @cached_property
    def equation(self) -> Equation:
        posed = getattr(self.definition, "equation", DEFAULT)
        if not isinstance(posed, Equation):
            raise UsageError(
                f"{self.name}: equation must be a bench_pde.Equation, not {posed!r:.80}. If it "
                "means something else to your class, rename it."
            )
        return posed

    @cached_property
    def varying(self) -> tuple[str, ...]:
        """The names of the fields that depend on y."""
        return varying_fields(self.definition)

    @property
    def further(self) -> tuple[str, ...]:
        """Those of them that are not kappa."""
        return tuple(name for name in self.varying if name != "kappa")

    @property
    def has_obstacle(self) -> bool:
        return "obstacle" in self.varying or self.equation.obstacle is not None

    @property
    def is_plain(self) -> bool:
        # Only then do the direct solver, the one in torch and the adjoint apply.
        return not (self.further or self.has_obstacle)

    @contextmanager
    def _running_its_code(self) -> Iterator[None]:
        try:
            with in_its_directory(self.plugin):
                yield
        except Exception as error:
            raise UsageError(f"{self.name}: {describe_failure(error, self.plugin.path)}") from None

    def shared(self, cells: int) -> dict[str, Any]:
        """Return the arguments of `solve_many` that all samples share.

        Parameters
        ----------
        cells
            The grid has so many cells a side, and one node more.
        """
        equation = self.equation
        with self._running_its_code():
            return {k: x for k, x in equation.posed(cells).items() if k not in self.varying}

    def posed(self, cells: int, y: ArrayLike | None = None) -> dict[str, Any]:
        """Return the arguments that `solve` needs for this case, besides kappa.

        Parameters
        ----------
        cells
            The grid has so many cells a side, and one node more.
        y
            A sample's parameters, if more than kappa depends on them.
        """
        if y is None and self.further:
            raise UsageError(f"{self.further[0]} of {self.name} depends on y; call posed(cells, y)")
        own = {name: self.field(name, y, cells) for name in self.further}
        return of_sample(self.shared(cells), own)

    @property
    def boundary(self) -> Boundary:
        """The sides on which u is known beforehand, and the same in all samples."""
        return UNKNOWN if "boundary_values" in self.varying else self.equation.sides

    @property
    def has_positive_kappa(self) -> bool:
        return True

    @property
    def is_symmetric(self) -> bool:
        """Whether a mirror image of the inputs that keeps the mesh has that image of u."""
        return self.equation.is_symmetric

    def require_y(self) -> None:
        if not self.p:
            raise NotApplicable(
                f"it needs the parameters y, which the imported data {self.name} does not have"
            )

    @property
    def name(self) -> str:
        return f"{self.problem}-{self.p}"

    @cached_property
    def stored_name(self) -> str:
        """The name that seeds its samples and names its files. It outlasts a renaming."""
        first = getattr(self.definition, "_stored_as", None) if self.plugin.is_builtin else None
        return f"{first}-{self.p}" if first else self.name

    @property
    def former_name(self) -> str | None:
        """The stored name, if that is not its name today."""
        return self.stored_name if self.stored_name != self.name else None

    @property
    def distribution(self) -> str:
        return choose("distribution", self.definition.distribution, DISTRIBUTIONS)

    @property
    def affine(self) -> bool:
        return self.definition.affine

    def sample(self, split: str, index: int) -> Field:
        """Return the parameters y (p,) of one sample.

        Parameters
        ----------
        split
            "train", "validation" or "test".
        index
            Its number in that split, from 0.
        """
        split, index = choose("split", split, SPLITS), whole(index, "index", 0)
        return draw(self.stored_name, split, index, self.distribution, self.p)

    def coefficient(self, y: ArrayLike, cells: int = 320) -> Field:
        """Return kappa at the nodes, in float64.

        Parameters
        ----------
        y
            The parameters, (p,). A torch tensor that is being differentiated gives a tensor.
        cells
            The grid has so many cells a side, and one node more.
        """
        return self.field("kappa", y, cells)

    def field(self, name: str, y: Any, cells: int = 320) -> Field:
        """Return kappa, or another field that varies, at the nodes.

        Parameters
        ----------
        name
            "kappa", "source", "boundary_values" or "obstacle". The boundary values are 0 off the
            fixed sides.
        y, cells
            As for `coefficient`.
        """
        from bench_pde.fem.operator import as_coefficient

        name = choose("field", name, ("kappa", *self.further))
        if is_differentiated(y):
            from bench_pde.data.derivatives import fields_of

            return fields_of(self, name, y, cells)  # type: ignore[return-value]
        try:
            vector = np.array(y, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise UsageError(f"y must hold numbers: {error}") from None
        if vector.shape != (self.p,):
            raise UsageError(f"y must have length {self.p} for {self.name}, not {vector.shape}")
        if not np.isfinite(vector).all():
            raise UsageError("y must be finite")
        cells = whole(cells, "cells", 1, MAX_CELLS)
        with self._running_its_code():
            found, nodes = getattr(self.definition, METHODS[name])(vector, cells), (cells + 1,) * 2
            found = as_coefficient(found)[0] if name == "kappa" else found
            if (shape := np.shape(found)) not in ((), nodes):
                raise UsageError(f"{name} on {cells} cells must have shape {nodes}, not {shape}")
            if name == "boundary_values":
                found = np.where(self.equation.sides.mask(cells), found, 0)
            return found if name == "kappa" else np.full(nodes, as_term(found, cells, name))

    def inputs(self, y: ArrayLike, cells: int) -> Inputs:
        """Return a batch's `y`, and its `fields`: kappa, and each other that varies.

        Parameters
        ----------
        y
            (batch, p).
        cells
            The grid has so many cells a side, and one node more.
        """
        y, names = np.asarray(y), ("kappa", *self.further)
        return Inputs(y, {name: self.batch_of(name, y, cells) for name in names})

    def batch_of(self, name: str, y: Field, cells: int) -> Field:
        """Return `field` for a batch.

        Parameters
        ----------
        name, y, cells
            As for `field`, with y (batch, p).
        """
        if name == "kappa":
            return self.coefficients(y, cells)
        return np.array([self.field(name, vector, cells) for vector in y])

    def coefficients(self, y: Field, cells: int) -> Field:
        """Return `coefficient` for a batch, with its checks made once for all.

        Parameters
        ----------
        y
            (batch, p).
        cells
            The grid has so many cells a side, and one node more.
        """
        with suppress(Exception), in_its_directory(self.plugin):
            kappa = np.empty((len(y), cells + 1, cells + 1))
            for field, vector in zip(kappa, np.array(y, dtype=np.float64), strict=True):
                # A problem may return one buffer each time, so each field is copied at once.
                np.copyto(field, found := self.definition.coefficient(vector, cells))
                if found.shape != field.shape:
                    break
            else:
                if np.shape(y)[1] == self.p and kappa.min() > 0 and kappa.max() < np.inf:
                    return kappa
        # This way names the fault.
        return np.array([self.coefficient(vector, cells) for vector in y])


_with_files: dict[tuple[Plugin, int], Plugin] = {}


def _checked(case: Case) -> Case:
    """A user's problem, whose hash covers the files that it reads, since they decide its data."""
    from bench_pde.data.problem_checks import require_sound

    plugin, data_dir = case.plugin, data_directory()

    def use() -> None:
        fresh = replace(case)
        for name in fresh.varying:
            getattr(fresh.definition, METHODS[name])(fresh.sample("train", 0), PROBE_CELLS)
        fresh.equation.posed(PROBE_CELLS)

    known = _with_files.get((plugin, case.p))
    if not known or known.footprint.changed(data_dir):
        known = with_files_read(plugin, use, data_dir)
        require_sound(replace(case, plugin=known))
        _with_files[plugin, case.p] = known
    return replace(case, plugin=known)


def make_case(plugin: Plugin, p: int, *, is_checked: bool = True) -> Case:
    case = Case(problem_name(plugin), p, plugin)
    if not 1 <= p <= MAX_PARAMETERS:
        raise UsageError(f"{case.name}: p must be from 1 to the limit of {MAX_PARAMETERS:,}")
    try:
        case.definition.check(p)
    except Exception as error:
        reason = error if type(error) is ValueError else describe_failure(error, plugin.path)
        raise UsageError(f"{case.name} is no valid case: {reason}") from None
    return _checked(case) if is_checked and not plugin.is_builtin else case


def standard_cases(plugin: Plugin, *, is_checked: bool = True) -> list[Case]:
    counts = load(plugin, Problem).standard_p
    if isinstance(counts, str) or np.ndim(counts) != 1:
        raise UsageError(f"{plugin.path.name}: standard_p must be a tuple such as (16, 64)")
    lengths = (whole(p, f"{plugin.path.name}: standard_p", 0) for p in counts)
    return [make_case(plugin, p, is_checked=is_checked) for p in lengths]


def get_case(name: str, problems: Iterable[str | Path] = ()) -> Case:
    """Return the case of this name.

    Parameters
    ----------
    name
        A problem and a length of y, such as "uniform-100".
    problems
        Files of your own problems. Their names win over the built-in ones.
    """
    own: dict[str, Plugin] = {}
    for plugin in map(Plugin.at, problems):
        if own.setdefault(problem := problem_name(plugin), plugin).digest != plugin.digest:
            raise UsageError(f"{plugin.path}: the problem name '{problem}' is taken; rename it")
    listed = builtin_files("datasets") | {name: plugin.path for name, plugin in own.items()}
    files = builtin_files(UNLISTED_PROBLEMS) | listed
    match = re.fullmatch(r"(.+)-([0-9]{1,12})", name.strip().lower())
    if not match or match[1] not in files:
        every = (standard_cases(Plugin.at(path), is_checked=False) for path in listed.values())
        valid = [case.name for cases in every for case in cases]
        raise UsageError(
            f"{unknown_name('case', name, valid)} Any p that fits a problem works too. For your "
            "own problem, give its file with --problem, or as problems=[...]."
        )
    return make_case(Plugin.at(files[match[1]]), int(match[2]))


def one_case(name: str, problems: Iterable[str | Path] = ()) -> Case:
    """Return the case of this name, or the only standard case of this problem file."""
    if not is_python_file(name):
        return get_case(name, problems)
    if len(cases := standard_cases(Plugin.at(name))) != 1:
        raise UsageError(f"{name} has {len(cases)} cases; name one, and give the file as --problem")
    return cases[0]
