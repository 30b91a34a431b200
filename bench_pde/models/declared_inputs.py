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


def require_enough(adapter: type, case: Case) -> None:
    """Raise NotApplicable unless the adapter's inputs cover all that varies in the case.

    For a learned model, y covers every field. Any other model must also declare an obstacle.
    """
    names, is_learned = declared(adapter), str(getattr(adapter, "track", "")).lower() == "learned"
    if case.has_obstacle and not (is_learned or {FIELDS, "obstacle"} & {*names}):
        raise NotApplicable(
            f"the model assumes a linear equation, but {case.name} has an obstacle. A model that "
            'handles obstacles lists "fields" or "obstacle" among its inputs'
        )
    unseen = [name for name in case.varying if name not in fields_read(adapter, case)]
    if case.further and unseen and not (is_learned and "y" in names and case.p):
        raise NotApplicable(
            f"the model does not read {' or '.join(unseen)}, which differs between the samples of "
            f'{case.name}. To read all fields, declare inputs = ("{FIELDS}",). To learn from the '
            'parameters, declare inputs = ("y",)'
        )
