"""The inputs and dimensions that a model declares, and whether they are enough for a case."""

from pathlib import Path

from bench_pde.data.cases import Case
from bench_pde.errors import NotApplicable
from bench_pde.fem.grid import SHAPE_WORDS
from bench_pde.system.plugins.built_in import FOLDERS

# In a model's `inputs`, this name stands for every field that varies.
FIELDS = "fields"


def declared(adapter: type) -> list[str]:
    """Return the names in an adapter's `inputs` in lower case, or [] if that holds no names."""
    inputs = getattr(adapter, "inputs", ())
    if isinstance(inputs, str):
        inputs = [inputs]
    names = inputs if isinstance(inputs, tuple | list) else []
    return [str(name).strip().casefold() for name in names]


def fields_meant(name: str, case: Case) -> tuple[str, ...]:
    """Return the fields of a case that one entry of `inputs` stands for, which may be none."""
    if name == FIELDS:
        return case.varying
    available = dict.fromkeys(("kappa", *case.varying))
    return tuple(field for field in available if field.casefold() == name)


def fields_read(adapter: type, case: Case) -> set[str]:
    """Return the names of the case's fields that the adapter declares among its inputs."""
    return {field for name in declared(adapter) for field in fields_meant(name, case)}


def _method_folders(base: type) -> set[Path]:
    """Return the folders of the files that define the methods of this class itself."""
    members = vars(base).values()
    functions = (getattr(member, "fget", getattr(member, "func", member)) for member in members)
    return {Path(f.__code__.co_filename).parent for f in functions if hasattr(f, "__code__")}


def declared_dimensions(adapter: type) -> tuple[int, ...]:
    """Return the dimensions in which a model runs.

    The result is (2,) if `dimensions` holds anything but dimensions, as it may mean something else
    to the class. A built-in's declaration does not cover the methods that a subclass adds.
    """
    has_other_methods = False
    for base in adapter.__mro__:
        if "dimensions" in vars(base):
            values = vars(base)["dimensions"]
            is_valid = isinstance(values, tuple | list) and all(
                isinstance(value, int) and value in SHAPE_WORDS for value in values
            )
            is_outdated = has_other_methods and _is_builtin(base)
            return tuple(values) if is_valid and values and not is_outdated else (2,)
        has_other_methods |= bool(_method_folders(base))
    return (2,)


def _not_applicable(reason: str, advice: str, *, is_builtin: bool) -> NotApplicable:
    """Return the exception for a reason, with advice only if the model is the user's to edit."""
    return NotApplicable(reason if is_builtin else f"{reason}. {advice}")


def _is_builtin(adapter: type) -> bool:
    return not _method_folders(adapter).isdisjoint(FOLDERS)


def require_dimension(dimensions: tuple[int, ...], case: Case, *, is_builtin: bool) -> None:
    """Raise NotApplicable if the dimension of a case is not among a model's `dimensions`."""
    if case.dimension not in dimensions:
        raise _not_applicable(
            f"the model is not written for {case.dimension} dimensions, which {case.name} has",
            "A model declares a tuple in its own class: dimensions = (2, 3) for both squares and "
            "cubes, or dimensions = (3,) for cubes alone",
            is_builtin=is_builtin,
        )


def _assumes_darcy(adapter: type) -> bool:
    """Return whether a model relies on the Darcy equation. By default, all do but learned ones."""
    is_learned = str(getattr(adapter, "track", "")).lower() == "learned"
    declared_value = getattr(adapter, "assumes_darcy", None)
    return not is_learned if declared_value is None else bool(declared_value)


def require_enough(adapter: type, case: Case) -> None:
    """Raise NotApplicable if a model would misread a case, or miss a field that varies in it.

    The parameters y stand in for all fields, unless the model applies the Darcy operator itself.
    """
    is_builtin = _is_builtin(adapter)
    require_dimension(declared_dimensions(adapter), case, is_builtin=is_builtin)
    names, assumes_darcy = declared(adapter), _assumes_darcy(adapter)
    if case.has_own_solver and assumes_darcy:
        raise _not_applicable(
            f"the model assumes the Darcy equation, but {case.name} poses an equation of its own, "
            "whose solver is the model own-solver",
            "A model that is written for that equation sets assumes_darcy = False",
            is_builtin=is_builtin,
        )
    if case.has_obstacle and assumes_darcy and not {FIELDS, "obstacle"} & {*names}:
        raise _not_applicable(
            f"the model assumes a linear equation, but {case.name} has an obstacle",
            'A model that handles obstacles lists "obstacle" among its inputs',
            is_builtin=is_builtin,
        )
    unseen = [name for name in case.varying if name not in fields_read(adapter, case)]
    if case.further and unseen and (assumes_darcy or "y" not in names or not case.p):
        raise _not_applicable(
            f"the model does not read {' or '.join(unseen)}, which differs between the samples of "
            f"{case.name}",
            f'To read all fields, declare inputs = ("{FIELDS}",). To learn from the parameters, '
            'declare inputs = ("y",)',
            is_builtin=is_builtin,
        )


def require_visible_inputs(adapter: type, case: Case, cells: int) -> None:
    """Raise NotApplicable if a model reads no y, although the case's fields do not decide u.

    This runs a problem's own solver a few times on a small grid.
    """
    require_enough(adapter, case)
    if not case.has_own_solver or "y" in declared(adapter):
        return
    from bench_pde.data.hidden_parameters import has_hidden_parameters

    if has_hidden_parameters(case, cells):
        raise _not_applicable(
            f"the model reads only fields, but the solution of {case.name} changes with a part of "
            "y that its fields do not show. Return that part from the problem's method fields, "
            "even as a constant field",
            'Or give the model inputs = ("y",)',
            is_builtin=_is_builtin(adapter),
        )
