"""Trying a problem against its contract, on grids that are small enough to do so on every load."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bench_pde.arguments import finite
from bench_pde.data.cases import Case
from bench_pde.data.findings import Finding, attempt, require_close
from bench_pde.data.problem_members import require_no_idle_member
from bench_pde.errors import UsageError
from bench_pde.fem.boundary import CUBE_SIDES, side_indices
from bench_pde.fem.equation import DEFAULT
from bench_pde.fem.grid import SHAPE_WORDS, Field, Grid, offset_of
from bench_pde.fem.load import as_term, load_vector
from bench_pde.fem.omitted_dimension import running_for
from bench_pde.limits import max_cells

SAMPLES = 6
# This share of the nodes may lie on a jump, where rounding decides.
ON_JUMPS = 0.02
# A narrow source must be resolved on one of these multiples of the small grid, by the dimension.
SOURCE_GRIDS = {2: (1, 16), 3: (1, 4, 8)}
IN_UNITS_OF_U = ("boundary_values", "obstacle", "the boundary", "the obstacle")
DISTRIBUTION_NAMES = {
    "uniform": "the uniform distribution on (-1, 1)",
    "normal": "the standard normal distribution",
}


def _require_one_meaning(case: Case) -> None:
    """Raise UsageError if a Darcy problem sets a term twice, varies nothing, or has u = 0."""
    problem, posed = type(case.definition).__name__, case.equation
    is_set = {
        "source": posed.source != DEFAULT.source,
        "boundary_values": any(posed.sides.sides),
        "obstacle": posed.obstacle is not None,
    }
    for name in filter(is_set.get, case.varying):
        raise UsageError(
            f"{problem} sets {name} twice: by its method, and in its equation. Take the values out "
            "of the equation, and give them all in the method."
        )
    if not case.varying:
        raise UsageError("a problem must define coefficient(self, y, cells), or another field")
    if posed.source == 0 and not (case.further or any(is_set[k] for k in is_set if k != "source")):
        raise UsageError(
            "with source = 0 and u = 0 on every Dirichlet boundary, u is always 0. Set a source "
            "or a boundary value."
        )


def _require_understood(case: Case) -> None:
    """Raise UsageError if a problem has a member that would be ignored, or is ambiguous."""
    require_no_idle_member(case, _grid_of(case) or case.formulas.small_grids[0])
    if not case.has_own_solver:
        _require_one_meaning(case)


def _inputs(case: Case, cells: int) -> dict[str, Field]:
    """Return all inputs of the first training sample by name, each evaluated anew."""
    y, equation = case.sample("train", 0), case.formulas.equation
    with case.formulas.entered():
        return {
            "the source": np.array(as_term(equation.source, cells, dimension=case.dimension)),
            "the obstacle": np.array(as_term(equation.obstacle or 0, cells, "obstacle")),
            "the boundary": equation.sides.on(cells).values(cells),
        } | {name: case.field(name, y, cells).copy() for name in case.varying}


def _offset_of_u(case: Case, cells: int) -> float:
    """Return how far the boundary values of the first sample are from zero."""
    if solver := case.own_solver:
        return offset_of(solver.trial_solution(0, solver.small_cells))
    sides = case.posed(cells, case.sample("train", 0))["boundary"]
    return offset_of(sides.values(cells)[sides.mask(cells)])


def _differing(name: str, first: Field, second: Field, offset: float, share: float) -> Field:
    """Return at which nodes two evaluations of an input differ by more than `share` of its value.

    The value of an input that is in the units of u is counted from the `offset` of u.
    """
    offset = offset if name in IN_UNITS_OF_U else 0
    largest = np.abs(second).max(where=np.isfinite(second), initial=0)
    rounding = 0 if name == "kappa" else (1e-12 if offset else 1e-9) * largest
    return ~np.isclose(first - offset, second - offset, share, rounding)


def _require_repeatable(case: Case, cells: int) -> None:
    """Raise UsageError if an input changes on a second call, or when the file is loaded anew."""
    first, offset, name = (
        _inputs(case, cells),
        _offset_of_u(case, cells),
        case.formulas.plugin.path.name,
    )
    for when, again in (("call", case), (f"import of {name}", case.reloaded())):
        for what, values in _inputs(again, cells).items():
            if _differing(what, values, first[what], offset, 1e-6).any():
                raise UsageError(
                    f"for the same y, {what} differs from one {when} to the next. All randomness "
                    "must come from y, or from a generator with a fixed seed."
                )


def _require_one_source(case: Case, cells: int) -> None:
    """Raise UsageError if the source's values or its total strength depend on the grid.

    A well at a single node has the same values on each grid, but fades as the grid is refined.
    """
    dimension = case.dimension
    coarsest = cells // (2 if cells % 4 else 4)
    for size in (factor * cells for factor in SOURCE_GRIDS[dimension]):
        coarse, fine = (
            case.posed(argument, case.sample("train", 0))["source"] for argument in (size, 4 * size)
        )
        if np.ndim(coarse) == 0:
            return require_close(coarse, fine, 0, "The source must not depend on the grid.")
        loads = [load_vector(argument, coarsest, dimension) for argument in (coarse, fine)]
        is_apart = np.abs(coarse - case.grid(size).subsample(fine)) > 0.01 * np.abs(fine).max()
        strength = load_vector(np.abs(fine), coarsest, dimension).sum()
        if is_apart.mean() <= ON_JUMPS and np.abs(loads[0] - loads[1]).sum() <= strength / 4:
            return None
    raise UsageError(
        f"the source on {size} cells differs from the source on {4 * size}. It must be a function "
        "of x alone. For a point source such as a well, give it a width, or multiply the value "
        f"at its node by cells**{dimension}."
    )


def _require_nested(case: Case, cells: int, factor: int) -> None:
    """Refuse an input, other than the source, that differs on a grid `factor` times as fine."""
    coarse, finer = (_inputs(case, n) for n in (cells, factor * cells))
    for name in (name for name in coarse if "source" not in name and coarse[name].ndim):
        values, finer_values = coarse[name], case.grid(cells).subsample(finer[name])
        share = _differing(name, values, finer_values, _offset_of_u(case, cells), 1e-5).mean()
        if share > ON_JUMPS:
            raise UsageError(
                f"{name} differs between the grids of {cells} and {factor * cells} cells, at "
                f"{share:.0%} of the nodes. {name} must be a function of y and x alone, with node "
                "i at x = i / cells."
            )


def _has_grid(case: Case, cells: int) -> bool:
    """Return whether the problem gives its fields on this grid.

    A field of the other dimension counts too, so that the checks meet that mistake and name it.
    """
    y, fitting = case.sample("train", 0), [Grid(cells, axes).shape for axes in SHAPE_WORDS]
    try:
        with case.formulas.entered():
            field = case.formulas.unchecked_field
            shapes = {name: np.shape(field(name, y, cells)) for name in case.varying}
    except Exception:  # The same error is reported if a suite asks for this grid.
        return False
    if "kappa" in shapes and not case.formulas.has_named_fields and shapes["kappa"] == ():
        return False
    return all(shape in (*fitting, ()) for shape in shapes.values())


def _grid_of(case: Case) -> int | None:
    """Return the first small grid on which the problem can be checked, if there is one."""
    grids = case.formulas.small_grids
    return next((n for n in grids if _has_grid(case, n) and _has_grid(case, 4 * n)), None)


def _require_finite_quantities(case: Case, cells: int) -> None:
    """Raise UsageError unless each quantity is a finite number for the first training sample."""
    y = case.sample("train", 0)
    u, kappa = case.solve(y, cells), case.kappa_for_quantities(case.coefficient(y, cells).copy())
    hint = "" if case.has_kappa else ", whose kappa is NaN as the problem has no such field,"
    for name, quantity in case.quantities.items():
        try:
            with running_for(case.dimension):
                value = quantity(u, kappa)
        except UsageError as error:
            raise UsageError(
                f"the quantity {name}{hint} fails when it is called with u and kappa: {error}"
            ) from None
        finite(value, f"the quantity {name}{hint}")


def _require_values_on_dirichlet_sides(case: Case, cells: int) -> None:
    """Raise UsageError if the boundary values vary only where they have no effect."""
    method = case.definition.boundary_values
    with case.formulas.entered():
        first, second = (np.array(method(case.sample("train", k), cells)) for k in range(2))
    change = np.abs(first - second)
    inner = (slice(1, -1),) * (case.dimension - 1)
    indices = side_indices(case.dimension) if change.ndim else ()
    sides = [k for k, at in enumerate(indices) if (change[at][inner] > 0).any()]
    if sides and not any(case.formulas.equation.sides.fixed[k] for k in sides):
        raise UsageError(
            f"the boundary values vary only on the {CUBE_SIDES[sides[0]]} side, which is a no-flux "
            "boundary"
        )


def _require_affine(case: Case, cells: int) -> None:
    """Raise UsageError unless kappa at the midpoint of two samples is the mean of their kappas."""
    first, second = (case.sample("train", index) for index in range(2))
    mean = case.coefficients(np.array([first, second]), cells).mean(0)
    require_close(case.coefficient((first + second) / 2, cells), mean, 1e-6, "Set affine = False.")


def _require_solvable(case: Case, cells: int) -> None:
    for index in range(SAMPLES):
        case.solve(case.sample("train", index), cells)


def _require_valid_fields(case: Case, cells: int) -> None:
    case.inputs([case.sample("train", index) for index in range(SAMPLES)], cells)


def _tests(case: Case, cells: int) -> dict[str, Callable[[], object]]:
    """Return the tests of a case's contract, each under the words that `check` prints.

    The first test is about the problem's members. If the second fails, the others cannot be run.
    """
    posed = case.require_pde().description
    if case.has_own_solver:
        posed += f", on the unit {'square' if case.dimension == 2 else 'cube'}"
    understood = {f"poses {posed}": partial(_require_understood, case)}
    same_fields = {
        "gives the same field twice": partial(_require_repeatable, case, cells),
        "gives the same field on a finer grid": partial(_require_nested, case, cells, 4),
    }
    tests: dict[str, Callable[[], object]]
    if solver := case.own_solver:
        from bench_pde.data.solver_checks import solver_tests

        tests = {**understood, **solver_tests(case, solver)}
        tests |= {"gives finite fields": partial(_require_valid_fields, case, cells)} | same_fields
        cells = solver.small_cells
    else:
        solvable = partial(_require_solvable, case, cells)
        tests = {**understood, "gives positive fields that can be solved": solvable, **same_fields}
        tests["gives the same source on a finer grid"] = partial(_require_one_source, case, cells)
    tests["has finite quantities"] = partial(_require_finite_quantities, case, cells)
    if case.affine:
        tests["is affine in y"] = partial(_require_affine, case, cells)
    if "boundary_values" in case.varying:
        on_sides = partial(_require_values_on_dirichlet_sides, case, cells)
        tests["has its varying values on Dirichlet boundaries"] = on_sides
    return tests


def check_case(case: Case, cells: int | None = None) -> list[Finding]:
    """Try a case on a small grid, or on `cells` cells, and return the finding of each test."""
    findings: list[Finding] = []
    cells = cells or _grid_of(case) or case.formulas.small_grids[0]
    for name, test in _tests(case, cells).items():
        findings.append(attempt(f"{case.name} {name}", test, case.formulas.plugin.path))
        if len(findings) == 2 and findings[1].problem:
            return findings
    drawn = f"{case.name} draws each entry of y from {DISTRIBUTION_NAMES[case.distribution]}"
    return [findings[0], Finding(drawn), *findings[1:]]


def require_sound(case: Case) -> None:
    """Raise UsageError if a user's problem breaks its contract on a small grid.

    A Darcy problem that supports none of the small grids is left to `require_sound_on_own_grid`.
    """
    _require_understood(case)
    if not (_grid_of(case) or case.has_own_solver):
        return
    for finding in check_case(case):
        if finding.problem:
            raise UsageError(f"the check '{finding.check}' fails: {finding.problem}")


def require_sound_on_own_grid(case: Case, cells: int) -> None:
    """Check a problem on `cells` cells and finer grids, if it supports none of the small grids."""
    if _grid_of(case):
        return
    _require_repeatable(case, cells)
    for factor in (2, 4):
        if factor * cells <= max_cells(case.dimension) and _has_grid(case, factor * cells):
            _require_nested(case, cells, factor)
