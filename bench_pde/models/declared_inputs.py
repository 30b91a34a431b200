"""The inputs that a model says it reads, and whether they are enough for a case."""

from bench_pde.data.cases import Case
from bench_pde.errors import NotApplicable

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


def _assumes_darcy(adapter: type) -> bool:
    """Return whether a model relies on the Darcy equation. By default, all do but learned ones."""
    is_learned = str(getattr(adapter, "track", "")).lower() == "learned"
    declared_value = getattr(adapter, "assumes_darcy", None)
    return not is_learned if declared_value is None else bool(declared_value)


def require_enough(adapter: type, case: Case) -> None:
    """Raise NotApplicable if a model would misread the case's equation, or miss a varying field.

    The parameters y stand in for all fields, unless the model applies the Darcy operator itself.
    """
    names, assumes_darcy = declared(adapter), _assumes_darcy(adapter)
    if case.has_own_solver and assumes_darcy:
        raise NotApplicable(
            f"the model assumes the Darcy equation, but {case.name} poses an equation of its own, "
            "whose solver is the model own-solver. A model that is written for that equation sets "
            "assumes_darcy = False"
        )
    if case.has_obstacle and assumes_darcy and not {FIELDS, "obstacle"} & {*names}:
        raise NotApplicable(
            f"the model assumes a linear equation, but {case.name} has an obstacle. A model that "
            'handles obstacles lists "obstacle" among its inputs'
        )
    unseen = [name for name in case.varying if name not in fields_read(adapter, case)]
    if case.further and unseen and (assumes_darcy or "y" not in names or not case.p):
        raise NotApplicable(
            f"the model does not read {' or '.join(unseen)}, which differs between the samples of "
            f'{case.name}. To read all fields, declare inputs = ("{FIELDS}",). To learn from the '
            'parameters, declare inputs = ("y",)'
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
        raise NotApplicable(
            f"the model reads only fields, but the solution of {case.name} changes with a part of "
            "y that its fields do not show. Return that part from the problem's method fields, "
            'even as a constant field, or give the model inputs = ("y",)'
        )
