"""The base class of a problem, and the rule for which of its fields depend on y."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import METHODS
from bench_pde.system.plugins.members import takes


class Problem:
    """The base class of a problem, which is a family of equations with one equation for each y.

    Write a subclass in a file of its own, and define a method for each field that depends on the
    parameters y. By default kappa = 1, f = 1, and u = 0 on the boundary. To change what all samples
    share, set the class attribute `equation = Equation(...)`.

    For any other equation than the Darcy equation, define the method `solve`.
    """

    name: ClassVar[str] = ""
    """The name of the problem. The default is the file's name. A case is called NAME-P."""
    dimension: ClassVar[int] = 2
    """The number of coordinates, which is 2 for the unit square and 3 for the unit cube.

    With n cells along a side, a field has the shape (n+1, n+1), or (n+1, n+1, n+1) on a cube.
    """
    distribution: ClassVar[str] = "uniform"
    """The distribution of each entry of y, "uniform" on (-1, 1) or standard "normal"."""
    standard_p: ClassVar[tuple[int, ...]] = ()
    """The numbers of parameters that are run when the problem's file is given as a case."""
    affine: ClassVar[bool] = False
    """Whether kappa is an affine function of y, which hybrid models may exploit."""
    revision: ClassVar[int] = 1
    """The version number of the problem's definition.

    You rarely need to change it. An edit of your problem's code is noticed, and so is a library
    upgrade that changes the samples that bench_pde checks. Raise the number if the data
    has changed in a way that those checks miss, for example only in rare samples. That changes the
    problem's hash, so its data is solved again.
    """

    def check(self, p: int) -> None:
        """Raise ValueError, with the reason, if the problem has no case with p parameters.

        Parameters
        ----------
        p
            The number of parameters, which is the length of y.
        """

    def coefficient(self, y: Field, cells: int) -> Field:
        """Return kappa at the nodes, where entry [i, j] is the value at (i / cells, j / cells).

        Parameters
        ----------
        y
            The parameters of one sample, of shape (p,).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        return np.ones((cells + 1,) * self.dimension)

    def source(self, y: Field, cells: int) -> ArrayLike:
        """Return the source f at the nodes, or one number if f is constant.

        Parameters
        ----------
        y
            The parameters of one sample, of shape (p,).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        raise NotImplementedError

    def boundary_values(self, y: Field, cells: int) -> ArrayLike:
        """Return a nodal field that holds the values of u on the Dirichlet boundaries.

        The values at all other nodes are ignored.

        Parameters
        ----------
        y
            The parameters of one sample, of shape (p,).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        raise NotImplementedError

    def obstacle(self, y: Field, cells: int) -> ArrayLike:
        """Return the lower bound on u at the nodes, or one number if the bound is constant.

        Use minus infinity where there is no obstacle.

        Parameters
        ----------
        y
            The parameters of one sample, of shape (p,).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        raise NotImplementedError

    def solve(self, y: Field, cells: int) -> ArrayLike:
        """Return the solution u at the nodes, computed by any method.

        Define this method to pose your own equation. bench_pde then assumes nothing about the
        equation. It calls the method for the data, on a finer grid for the reference solutions,
        and on coarser grids for cheaper settings. The time of one call is the unit of cost.

        Parameters
        ----------
        y
            The parameters of one sample, of shape (p,).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        raise NotImplementedError

    def fields(self, y: Field, cells: int) -> Mapping[str, ArrayLike]:
        """Return the nodal fields that models see beside y, by name.

        Define `fields` only in a problem that also defines `solve`.
        Without `fields`, models see the results of `coefficient`,
        `source`, `boundary_values` and `obstacle`, as far as you define those methods.

        Parameters
        ----------
        y
            The parameters of one sample, of shape (p,).
        cells
            The number of cells along each side of the grid. With n cells, a side has n+1 nodes.
        """
        raise NotImplementedError


def defines(problem: Problem, method: str) -> bool:
    """Return whether the problem has its own method of this name, which takes y and cells."""
    is_own = getattr(type(problem), method) is not getattr(Problem, method)
    return is_own and takes(getattr(problem, method), 2)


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
