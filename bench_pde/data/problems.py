"""What a problem's author subclasses, and which of its fields depend on y."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import METHODS
from bench_pde.system.plugins.members import takes


class Problem:
    """A family of equations, one for each y. Subclass it in a file of its own.

    Define a method for each field that depends on y. By default kappa = 1, f = 1, and u = 0 on the
    boundary. A member `equation = Equation(...)` changes what all samples share.
    """

    name: ClassVar[str] = ""
    """Defaults to the file's name. Cases are called NAME-P."""
    distribution: ClassVar[str] = "uniform"
    """Each entry of y is "uniform" on (-1, 1) or standard "normal"."""
    standard_p: ClassVar[tuple[int, ...]] = ()
    """The parameter counts that are run when the file is given as a case."""
    affine: ClassVar[bool] = False
    """Whether kappa is affine in y, which hybrid models may exploit."""
    revision: ClassVar[int] = 1
    """Raise it when a library changes a field. Like any edit, that changes the problem's hash."""

    def check(self, p: int) -> None:
        """Raise ValueError, with the reason, if the problem has no case with p parameters.

        Parameters
        ----------
        p
            The length of y.
        """

    def coefficient(self, y: Field, cells: int) -> Field:
        """Return kappa at the nodes, with [i, j] at (i, j) / cells.

        Parameters
        ----------
        y
            The parameters, (p,).
        cells
            The grid has so many cells a side, and one node more.
        """
        return np.ones((cells + 1, cells + 1))

    def source(self, y: Field, cells: int) -> ArrayLike:
        """Return f at the nodes, or one number for all.

        Parameters
        ----------
        y, cells
            As for `coefficient`.
        """
        raise NotImplementedError

    def boundary_values(self, y: Field, cells: int) -> ArrayLike:
        """Return a field that has u's values on the fixed sides. No other node is read.

        Parameters
        ----------
        y, cells
            As for `coefficient`.
        """
        raise NotImplementedError

    def obstacle(self, y: Field, cells: int) -> ArrayLike:
        """Return what u may not go below, at the nodes or as one number for all.

        It is minus infinity where there is no obstacle.

        Parameters
        ----------
        y, cells
            As for `coefficient`.
        """
        raise NotImplementedError


def varying_fields(problem: Problem) -> tuple[str, ...]:
    """Return the names of the fields for which the problem has a method of y and cells."""
    shared = getattr(getattr(problem, "equation", None), "source", None)
    own = ((name, getattr(type(problem), method), method) for name, method in METHODS.items())
    return tuple(
        name
        for name, member, method in own
        if member is not getattr(Problem, method)
        and member is not shared
        and (name == "kappa" or takes(getattr(problem, method), 2))
    )
