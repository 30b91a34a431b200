"""Refusing the members of a user's problem that look like part of its equation, but do nothing."""

import ast
import difflib
import inspect
import re
import symtable
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from bench_pde.data.cases import Case
from bench_pde.data.problems import Problem
from bench_pde.errors import UsageError
from bench_pde.fem.equation import Equation
from bench_pde.fem.inputs import METHODS
from bench_pde.system.plugins.loading import module_of
from bench_pde.system.plugins.members import require_spelt_rightly

# What people call the parts of an equation.
EQUATION_WORDS = (
    "source", "source_term", "rhs", "forcing", "boundary", "boundary_values",
    "boundary_conditions", "dirichlet", "neumann", "robin", "obstacle", "quantities", "recharge",
    "head", "reaction", "advection", "convection", "domain", "initial_condition",
)  # fmt: skip
# These count only as they are spelt here, since many harmless names are close to them.
OTHER_EQUATION_WORDS = (
    "f", "force", "forcing_term", "load", "sink", "right_hand_side", "source_function", "bc", "bcs",
    "eq", "eqn", "pde", "kappa", "psi",
)  # fmt: skip
DISTRIBUTION_WORDS = (
    "prior", "dist", "law", "pdf", "sample", "sampler", "sampling", "sample_y", "sample_parameters",
    "draw", "draw_y", "rvs", "bounds", "y_bounds", "y_range", "y_dist", "y_distribution",
    "prior_distribution", "parameter_distribution",
)  # fmt: skip
DIMENSION_WORD = re.compile(r"((n|num|space|spatial)_?)?dim(ension)?s?", re.IGNORECASE)


def _syntax_nodes(case: Case) -> Iterator[ast.AST]:
    """Yield every node in the syntax trees of the problem's files."""
    for content in case.formulas.plugin.code.contents.values():
        yield from ast.walk(ast.parse(content))


def _class_definitions(case: Case) -> list[ast.ClassDef]:
    """Return the syntax trees of the problem's class and of those bases that its author wrote."""
    names = {base.__name__ for base in type(case.definition).__mro__}
    nodes = _syntax_nodes(case)
    return [node for node in nodes if isinstance(node, ast.ClassDef) and node.name in names]


def _is_equation(problem: Problem, name: str) -> bool:
    """Return whether the problem's member of this name is an `Equation`."""
    return isinstance(inspect.getattr_static(problem, name), Equation)


def _own_members(problem: Problem, classes: list[ast.ClassDef]) -> set[str]:
    """Return the public names that the author defined, in a class or on the instance."""
    written = {type(problem).__name__, *(node.name for node in classes)}
    bases = [base for base in type(problem).__mro__ if base.__name__ in written]
    names = {name for base in bases if base is not Problem for name in vars(base)} | {
        *vars(problem)
    }
    public = (name for name in names if not name.startswith("_"))
    return {name for name in public if not name.isupper() or _is_equation(problem, name)}


def _names_in_the_code(classes: list[ast.ClassDef]) -> Iterator[str]:
    """Yield the members that the classes' code reads, as `self.name` or within a class's body.

    An attribute of another object, such as `raster.source`, is no member.
    """
    owners = {"self", "cls", "super()", "type(self)", *(node.name for node in classes)}
    for statement in (statement for node in classes for statement in node.body):
        method = statement.name if isinstance(statement, ast.FunctionDef) else None
        reads = [n for n in ast.walk(statement) if isinstance(getattr(n, "ctx", None), ast.Load)]
        for node in reads:
            if isinstance(node, ast.Name) and not method:
                yield node.id
            elif (
                isinstance(node, ast.Attribute)
                and ast.unparse(node.value) in owners
                and node.attr != method
            ):
                yield node.attr


def _names_read_from_the_class(case: Case) -> set[str]:
    """Return the members that any code reads as `Class.name`, as a quantity's function may."""
    owners = {base.__name__ for base in type(case.definition).__mro__}
    reads = (n for n in _syntax_nodes(case) if isinstance(n, ast.Attribute))
    return {n.attr for n in reads if isinstance(n.ctx, ast.Load) and ast.unparse(n.value) in owners}


def _names_looked_up(case: Case, cells: int) -> set[str]:
    """Return the members that are read while a sample is made, through `getattr` too."""
    names = set[str]()

    def look_up(problem: Problem, name: str) -> Any:
        names.add(name)
        return object.__getattribute__(problem, name)

    watched = type("Watched", (type(case.definition),), {"__getattribute__": look_up})
    # If the problem fails here, the checks of its fields report that.
    with suppress(Exception), case.formulas.entered():
        problem = watched()
        problem.check(case.p)
        for method in case.formulas.methods():
            getattr(problem, method)(case.sample("train", 0), cells)
    return names


def _parameters(problem: Problem, method: str) -> list[str]:
    """Return the names of a method's parameters after `self`. Other members have none."""
    member = inspect.getattr_static(problem, method)
    is_method = callable(member) or isinstance(member, classmethod)
    try:
        return [*inspect.signature(getattr(problem, method)).parameters] if is_method else []
    except ValueError:  # A function that is written in C may have no signature.
        return []


def _takes_a_grid(case: Case, name: str) -> bool:
    """Return whether a method takes `cells`, under that name or as the fields' methods call it."""
    words = {"cells"}
    for method in case.formulas.methods():
        words.update(_parameters(case.definition, method)[1:2])
    return bool(words.intersection(_parameters(case.definition, name)))


def _repeats_the_equation(case: Case, name: str) -> bool:
    """Return whether a member has a value that the problem's equation or distribution has too."""
    value, equation = getattr(case.definition, name), case.formulas.equation
    if name.lower() in DISTRIBUTION_WORDS:
        return isinstance(value, str) and value.lower() == case.distribution
    if not hasattr(case.definition, "equation"):
        return False
    if isinstance(value, Equation):
        return value is equation
    if isinstance(value, dict):
        return any(
            value.keys() <= part.keys()
            and all(callable(x) or x == part[key] for key, x in value.items())
            for part in (equation.boundary, equation.quantities)
        )
    return (np.isscalar(value) or callable(value)) and value in (equation.source, equation.obstacle)


def _nearest_word(name: str) -> str | None:
    """Return the word for a part of an equation or a distribution that a name resembles, if any."""
    if name.lower() in (*OTHER_EQUATION_WORDS, *DISTRIBUTION_WORDS):
        return name.lower()
    matches = difflib.get_close_matches(name.lower(), EQUATION_WORDS, n=1, cutoff=0.85)
    return matches[0] if matches else None


def _asks_for_a_cube(case: Case, name: str, value: object) -> bool:
    """Return whether a problem on the square sets a name that is like `dimension` to 3."""
    is_three = isinstance(value, int | float) and value == 3
    return is_three and case.dimension == 2 and bool(DIMENSION_WORD.fullmatch(name))


def _require_no_idle_dimension(case: Case, used: set[str], cells: int) -> None:
    """Raise UsageError if a problem on the square has an unused member such as `dim = 3`."""
    problem = case.definition
    for name in sorted({*dir(problem)} - used):
        value = inspect.getattr_static(problem, name, None)
        if _asks_for_a_cube(case, name, value) and name not in _names_looked_up(case, cells):
            raise UsageError(
                f"{type(problem).__name__}.{name} is not used, so the problem is posed on the "
                "square. For the cube, write dimension = 3. If the member means something else, "
                f"rename it to _{name}."
            )


def _global_names_read(scope: symtable.SymbolTable) -> Iterator[str]:
    """Yield the names of a module that its code reads. A function's local namesake is not one."""
    for symbol in scope.get_symbols():
        if symbol.is_referenced() and (symbol.is_global() or scope.get_type() != "function"):
            yield symbol.get_name()
    for inner in scope.get_children():
        yield from _global_names_read(inner)


def _require_nothing_unindented(case: Case) -> None:
    """Refuse an unused name in the problem's file that was meant to be a member of its class."""
    problem, path = case.definition, case.formulas.plugin.path
    text, module = (
        case.formulas.plugin.code.contents[path].decode(),
        module_of(case.formulas.plugin),
    )
    scope = symtable.symtable(text, str(path), "exec")
    assigned = {symbol.get_name() for symbol in scope.get_symbols() if symbol.is_assigned()}
    members = [inspect.getattr_static(problem, name, None) for name in dir(problem)]
    unset = {"equation", "distribution", *METHODS.values()} - _own_members(
        problem, _class_definitions(case)
    )
    for name in sorted(assigned.intersection(vars(module)) - {*_global_names_read(scope)}):
        value = vars(module)[name]
        is_method = inspect.isfunction(value) and [*inspect.signature(value).parameters][:1] == [
            "self"
        ]
        is_dimension = _asks_for_a_cube(case, name, value)
        is_meant = is_method or is_dimension or isinstance(value, Equation) or name in unset
        # Equal small numbers are one object, so identity does not show that a number is used.
        is_member = not is_dimension and any(value is x for x in members)
        if is_meant and not name.startswith("_") and not is_member:
            member = "equation" if isinstance(value, Equation) else name
            member = "dimension" if is_dimension else member
            raise UsageError(
                f"{name} in {path.name} is outside the class {type(problem).__name__}, so it does "
                f"not change what is solved. Indent it, as the class's member '{member}'. If it "
                f"means something else, rename it to _{name}."
            )


def _names_read_beside_the_class(case: Case) -> set[str]:
    """Return the names of all attributes that the problem's files read, on any object.

    A solver often passes its problem to other functions. It is not run here to see what they read.
    """
    reads = (node for node in _syntax_nodes(case) if isinstance(node, ast.Attribute))
    return {node.attr for node in reads if isinstance(node.ctx, ast.Load)}


def _require_solve_is_no_helper(case: Case, cells: int) -> None:
    """Raise UsageError if `coefficient` or a method like it calls `solve`, as it would a helper."""
    if not case.formulas.has_named_fields and "solve" in _names_looked_up(case, cells):
        raise UsageError(
            f"{type(case.definition).__name__}.solve is called for an input field, so it looks "
            "like a helper. But a method of that name is the problem's solver, and gives u. "
            "Rename a helper to _solve. If it is the solver, define the method fields."
        )


def _require_solver_members(case: Case, unused: set[str]) -> None:
    """Raise UsageError if `solve` or `fields` is among a problem's unused members."""
    owner = type(case.definition).__name__
    if "solve" in unused:
        raise UsageError(
            f"{owner}.solve is not used, since it is no method solve(self, y, cells). If the "
            "member means something else, rename it to _solve."
        )
    if "fields" in unused:
        raise UsageError(
            f"{owner}.fields is not used. It must be a method fields(self, y, cells), and the "
            "class must define solve(self, y, cells) too. If the member means something else, "
            "rename it to _fields."
        )


def require_no_idle_member(case: Case, cells: int) -> None:
    """Refuse a member that nothing uses, if it takes a grid or is named like part of an equation.

    The problem is tried on a grid of `cells` cells if its code does not show that a member is used.
    """
    problem, classes = case.definition, _class_definitions(case)
    _require_nothing_unindented(case)
    used = {"check", *case.formulas.methods(), *_names_in_the_code(classes)}
    used |= {"equation", *_names_read_from_the_class(case)}
    if case.has_own_solver:
        used |= {"solve", "quantities", *_names_read_beside_the_class(case)}
        _require_solve_is_no_helper(case, cells)
    _require_solver_members(case, _own_members(problem, classes) - used)
    _require_no_idle_dimension(case, used, cells)
    idle = {
        name
        for name in _own_members(problem, classes) - used
        if (_nearest_word(name) or _is_equation(problem, name) or _takes_a_grid(case, name))
        and not _repeats_the_equation(case, name)
    }
    if idle and (idle := idle - _names_looked_up(case, cells)):
        name = min(idle)
        word = _nearest_word(name)
        if not word:  # It may be a misspelt member, for which this has a better message.
            require_spelt_rightly(type(problem), ["equation"])
        if word in DISTRIBUTION_WORDS:
            raise UsageError(
                f"{type(problem).__name__}.{name} does not change how y is drawn, which is "
                f'distribution = "{case.distribution}". Set distribution to "uniform" or "normal", '
                "and transform y in the fields' methods for any other distribution. If the member "
                f"means something else, rename it to _{name}."
            )
        if case.has_own_solver:
            raise UsageError(
                f"{type(problem).__name__}.{name} is not used. Only the method solve decides what "
                "is solved, and if there is a method fields, only that gives the inputs. Use the "
                f"member in one of these methods, or rename it to _{name}."
            )
        method = word if word in METHODS else "source"
        others = " and ".join(field for field in METHODS if field not in ("kappa", method))
        raise UsageError(
            f"{type(problem).__name__}.{name} does not change what is solved, which is "
            f"{case.equation.described(case.varying)}. A field that depends on y is a method "
            f"{method}(self, y, cells), and the others are {others}. For what all samples share, "
            "write equation = bench_pde.Equation(source=..., boundary=...). For another equation, "
            "define solve(self, y, cells). If the member means something else, rename it to "
            f"_{name}."
        )
    require_spelt_rightly(type(problem), ["equation"])
