"""The inputs that a model says it reads, and whether they are enough for a case."""

from bench_pde.data.cases import Case
from bench_pde.errors import NotApplicable

# Stands for every field that varies.
FIELDS = "fields"


def declared(adapter: type) -> list[str]:
    """Its `inputs`, unless that means something else to it."""
    given = getattr(adapter, "inputs", ())
    names = [given] if isinstance(given, str) else given if isinstance(given, tuple | list) else []
    return [str(name).strip().casefold() for name in names]


def fields_meant(name: str, case: Case) -> tuple[str, ...]:
    every = dict.fromkeys(("kappa", *case.varying))
    return case.varying if name == FIELDS else tuple(k for k in every if k.casefold() == name)


def fields_read(adapter: type, case: Case) -> set[str]:
    return {field for name in declared(adapter) for field in fields_meant(name, case)}


def require_enough(adapter: type, case: Case) -> None:
    """y tells a learned model all. One that uses the operator must know what is solved."""
    names, is_learned = declared(adapter), str(getattr(adapter, "track", "")).lower() == "learned"
    if case.has_obstacle and not (is_learned or {FIELDS, "obstacle"} & {*names}):
        raise NotApplicable(
            f"the model assumes a linear equation, but {case.name} has an obstacle. A model that "
            'handles obstacles lists "obstacle" among its inputs'
        )
    unseen = [name for name in case.varying if name not in fields_read(adapter, case)]
    if case.further and unseen and not (is_learned and "y" in names and case.p):
        raise NotApplicable(
            f"the model does not read {' or '.join(unseen)}, which differs between the samples of "
            f'{case.name}. To read all fields, declare inputs = ("{FIELDS}",). To learn from the '
            'parameters, declare inputs = ("y",)'
        )
