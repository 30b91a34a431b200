"""What the files of earlier releases need, to keep their meaning. Nothing else knows of them."""

import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

# Only these names are refused to users. Later built-ins share theirs with whatever had them first.
RESERVED_PROBLEMS = ("uniform", "lognormal", "cookie-fixed", "cookie-variable")
RESERVED_SUITES = ("smoke", "quick", "full", "decay", "decay-quick")
RESERVED_MODELS = (
    "coarse-fe", "coarse-fe-4", "fenics", "fno", "fno-compact", "mean", "mgno", "mlnet",
    "mlnet-compact", "mlnet-few", "mlnet-galerkin", "multigrid", "multigrid-1e-1",
    "multigrid-1e-2", "multigrid-1e-4", "multigrid-once", "pod-nn", "polynomial-chaos",
    "reduced-basis", "tfno", "unetseq", "unetseq-compact", "uno", "vcycle-net",
)  # fmt: skip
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
]
# The adapters whose scores, at a loose tolerance, depend on the solver of that time.
EARLIER_SOLVERS = ("d88f05bcf2bc6c80", "25acd46910404122")
# The problems that are now called NAME-v1, with the hash of their code.
_RENAMED_PROBLEMS = {
    "uniform": "35441b21f51dde80",
    "lognormal": "8133b306c9240aec",
    "cookie-variable": "2a05d96bbad5b9a9",
}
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
    EARLIER_SOLVERS[0]: ("multigrid", {}),
    EARLIER_SOLVERS[1]: ("coarse-fe", {}),
    **{code: (name, {}) for code, name in _OPERATORS.items()},
}
# The hash of a built-in -> its hash before an edit that changed no result. Its jobs stay finished.
EQUIVALENT_CODE = {
    "01d39101adef4046": "fd64178804fc6ddb",
    "ffc283447b193c8e": "c1c6b439f666e45b",
    "a33d33f302c60ff8": "78a95125b6d01c70",
    "28810602cbfaac14": "6acadcbd69216659",
    "bf97555ba08c66b1": "79c4515bd77c0a2b",
}
# The earlier hashes of fno, uno, mgno and mlnet-compact -> the options that those edits added.
_ADDED_DEFAULTS: dict[str, dict[str, Any]] = {
    "c1c6b439f666e45b": {"optimiser": "adam"},
    "78a95125b6d01c70": {"optimiser": "adam"},
    "6acadcbd69216659": {"optimiser": "adam"},
    "79c4515bd77c0a2b": {
        "halvings": 1,
        "kappa_means": False,
        "symmetric": False,
        "decay": False,
        "targets": "subsampled",
    },
}
# What an adapter's module was called, in the checkpoints that it pickled itself.
PLUGIN_MODULE_PREFIX = "bench_pde_plugin_"


def stored_name(case: str, problem_hash: str) -> str:
    """The name that seeds a case's samples and names its files: uniform-v1-10 was uniform-10."""
    match = re.fullmatch(r"(.+)-v1(-\d+)", case)
    is_renamed = match and _RENAMED_PROBLEMS.get(match[1]) == problem_hash
    return match[1] + match[2] if match and is_renamed else case


def without_added_defaults(adapter_hash: str, options: dict[str, Any]) -> dict[str, Any]:
    """A built-in's options as an earlier release listed them, so that its jobs stay finished."""
    added = _ADDED_DEFAULTS.get(adapter_hash, {}).items()
    return dict(option for option in options.items() if option not in added)


def _present_name(case: Any) -> Any:
    problem, _, p = str(case).strip().lower().rpartition("-")
    return f"{problem}-v1-{p}" if problem in _RENAMED_PROBLEMS else case


def migrated_record(record: dict[str, Any]) -> dict[str, Any]:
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


def default_parameter_count(model: Any) -> int:
    """What a record of format 1 states for a model with no count of its own: bare arrays only."""
    arrays = [value for value in model._fitted().values() if type(value).__name__ == "ndarray"]
    return sum(array.size * {"f": 1, "c": 2}.get(array.dtype.kind, 0) for array in arrays)
