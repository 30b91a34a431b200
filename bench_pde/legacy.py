"""What the files of earlier releases need, to keep their meaning. Only their readers import it."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

# The hashes of built-in suite files as they were, so that a user's copy of one still opens.
CHANGED_SUITES = [
    "edb9fa4d960f14f5",
    "f3e7a2a619641506",
    "a67e958f88965d6a",
    "39aa44929a13455e",
    "7b962d3420e1ad3e",
    "0164f009203683f8",
    "edf581eee105be4c",
    "5a1b67572c234792",
    "cbd0f643613b256c",
    "e241994a1956e865",
    "b6e2ea80910608f3",
]
# The adapters whose scores, at a loose tolerance, depend on the solver of that time.
_EARLIER_SOLVERS = ("d88f05bcf2bc6c80", "25acd46910404122")
_OPERATORS = {
    "51d38ee9cf3dc430": "fno",
    "478b1161fa9da82d": "tfno",
    "0eca45a204ddfe23": "uno",
    "504c697eea68b3a1": "fno-compact",
}
# The hash of an adapter's code -> the built-in, and the options, that load its checkpoints.
SUCCESSORS: dict[str | None, tuple[str, dict[str, Any]]] = {
    "1d6217928881538d": ("mlnet", {"design": "light"}),
    "34e11849835b7bce": ("unetseq", {"design": "light"}),
    _EARLIER_SOLVERS[0]: ("multigrid", {}),
    _EARLIER_SOLVERS[1]: ("coarse-fe", {}),
    **{code: (name, {}) for code, name in _OPERATORS.items()},
}
# What an adapter's module was called, in the checkpoints that it pickled itself.
PLUGIN_MODULE_PREFIX = "bench_pde_plugin_"


def _present_name(case: Any) -> Any:
    problem, _, p = str(case).strip().lower().rpartition("-")
    return f"{problem}-v1-{p}" if problem in ("uniform", "lognormal", "cookie-variable") else case


def migrated_record(
    record: dict[str, Any], stored_name: Callable[[str, str], str]
) -> dict[str, Any]:
    """A record of format 1 with the names that its cases have now. A malformed one is left."""
    try:
        case, protocol = _present_name(record["case"]), record["protocol"]
        if case != record["case"] and stored_name(case, record["hashes"]["problem"]) == case:
            return record
        changes = {
            "case": case,
            "protocol": protocol | {"cases": [*map(_present_name, protocol["cases"])]},
        }
        if record.get("command"):
            changes["command"] = record["command"].replace(
                f"--case {record['case']} ", f"--case {case} "
            )
    except (KeyError, TypeError, AttributeError):
        return record
    return record | changes


def _library_placement(shifts: bool, frequency: int, source: int, target: int) -> int | None:
    row = (frequency - shifts * (source % 2)) % source
    return row if row < target else None


def spectral_placement(
    adapter_hash: str | None, libraries: Mapping[str, str]
) -> Callable[[int, int, int], int | None] | None:
    """Where the faulty spectral layer that a checkpoint was trained with put each frequency."""
    if adapter_hash not in _OPERATORS:
        return None
    return partial(_library_placement, libraries.get("neuraloperator") == "2.0.0")


def default_parameter_count(model: Any, format_version: int) -> int:
    """What an earlier record states for a model with no count of its own.

    Format 1 has bare arrays only. Format 2 has private attributes only if the public have none.
    """
    if format_version == 2:
        return int(model.count_parameters() or model.known_parameters() or 0)
    arrays = [value for value in model._fitted().values() if type(value).__name__ == "ndarray"]
    return sum(array.size * {"f": 1, "c": 2}.get(array.dtype.kind, 0) for array in arrays)


def solver_slack(adapter_hash: str | None, options: Mapping[str, Any]) -> float:
    """An earlier solver stopped elsewhere within its tolerance, which bounds its error."""
    tolerance = options.get("tolerance") if adapter_hash in _EARLIER_SOLVERS else 0
    return float(tolerance) if isinstance(tolerance, int | float) else 0.0
