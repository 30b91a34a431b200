"""Records of formats 1 to 8 in today's format. This runs wherever a record is read."""

import math
import re
from contextlib import suppress
from typing import Any

from bench_pde.upgrade import hashes

# Format 1 had other problems under these names. They are now called NAME-v1.
_RENAMED = re.compile(r"(uniform|lognormal|cookie-variable)(?:-v1)?(-\d+)")
# No user's model could have these names, and a record need not say that they are built in.
_FIRST_MODELS = (
    "coarse-fe", "coarse-fe-4", "fenics", "fno", "fno-compact", "mean", "mgno", "mlnet",
    "mlnet-compact", "mlnet-few", "mlnet-galerkin", "multigrid", "multigrid-1e-1",
    "multigrid-1e-2", "multigrid-1e-4", "multigrid-once", "pod-nn", "polynomial-chaos",
    "reduced-basis", "tfno", "unetseq", "unetseq-compact", "uno", "vcycle-net",
)  # fmt: skip
# Words of a note that went with a rank, and what takes that rank away today.
_FAULTS = {
    "gives other values each time": "random predictions",
    "Mend save:": "cannot be saved",
    "Mend save and load": "does not reload",
    "equals the test solutions": "the test solutions",
    "never filled in": "samples are missing",
    "would score far better. ": "looks transposed or flipped",
    "with another scale or offset": "looks rescaled",
    "far better in another order": "looks shuffled",
    "Warning: the check '": "its problem fails a check",
}
_NOT_RANDOM = ("mean", "polynomial-chaos", "reduced-basis")
_LIGHT_ADAPTERS = ("1d6217928881538d", "34e11849835b7bce")


def _name_today(case: str) -> str:
    """Return today's name for a case that a record of format 1 names."""
    return _RENAMED.sub(r"\1-v1\2", case) if _RENAMED.fullmatch(case) else case


def _cases(record: dict[str, Any]) -> dict[str, Any]:
    """Return the changes that give an early record today's names for its cases."""
    case, protocol, changes = record["case"].strip().lower(), record["protocol"], {}
    match = _RENAMED.fullmatch(case)
    is_v1 = match and record["hashes"]["problem"] == hashes.of_built_in(f"{match[1]}-v1", 1)
    if match and is_v1:
        changes = {"case": _name_today(case), "stored_case": match[1] + match[2]}
        if command := record.get("command"):
            changes["command"] = command.replace(f"--case {case} ", f"--case {_name_today(case)} ")
    if record["format_version"] == 1 and (is_v1 or not match):
        changes["protocol"] = protocol | {"cases": [*map(_name_today, protocol["cases"])]}
    return changes


def _model(record: dict[str, Any]) -> dict[str, Any]:
    """Return the keys `builtin` and `options` of an early record, with today's meaning."""
    adapter, options = record["hashes"].get("adapter"), dict(record.get("options", {}))
    with_design = [hashes.of_built_in(name, 1) for name in ("mlnet", "unetseq")]
    if adapter in _LIGHT_ADAPTERS:
        options["design"] = "light"
    elif (
        adapter in with_design
        and options.get("design") == "paper"
        and "design" not in record.get("varied", ())
    ):
        del options["design"]
    is_builtin = record.get("builtin") or record["model"].lower() in _FIRST_MODELS
    return {"builtin": is_builtin, "options": options}


def _disqualified(record: dict[str, Any]) -> dict[str, Any]:
    """Return the key `disqualified` for an early record, from the words in its note."""
    causes = (cause for words, cause in _FAULTS.items() if words in record.get("note", ""))
    is_own = record.get("source") == "predictions" or not _model(record)["builtin"]
    return {"disqualified": next(causes, None)} if is_own else {}


def _stochastic(record: dict[str, Any]) -> bool:
    """Return whether an early record's model may be random. A user's model is taken to be."""
    adapters = [hashes.of_built_in(name, 1) for name in _NOT_RANDOM]
    is_named = record.get("builtin") and record["model"] in _NOT_RANDOM
    is_fixed = is_named or record["hashes"].get("adapter") in filter(None, adapters)
    return not is_fixed and record["track"] != "solver"


def _prices(record: dict[str, Any]) -> dict[str, Any]:
    """Return the change that marks a model's costs of a mean as those of plain Monte Carlo."""
    if not (prices := (record.get("statistics") or {}).get("estimates")):
        return {}
    named = [
        price | {"method": "model-mc"} if price["method"] == "model" else price for price in prices
    ]
    return {"statistics": record["statistics"] | {"estimates": named}}


def _validation_error(record: dict[str, Any]) -> dict[str, Any]:
    """Return the key `validation_mrh1` of a validation record.

    A test record gets none, since the errors in its learning curve may be those of other weights.
    """
    if record.get("split") != "validation" or not record.get("metrics"):
        return {}
    error = record["metrics"]["mrh1"]
    return {"validation_mrh1": error} if math.isfinite(error) else {}


def _retimed_device(record: dict[str, Any]) -> dict[str, Any]:
    """Return the change that adds the device to a record's `retimed`.

    A GPU showed only in the text of the hardware, which names it after the processor's threads.
    """
    if not (retimed := record.get("retimed")):
        return {}
    gpu = re.search(r"\d threads?, (.*)", retimed["hardware"])
    device = "cpu"
    if gpu:
        device = "mps" if gpu[1].endswith("(mps)") else "cuda:0"
    return {"retimed": retimed | {"device": device}}


def migrated(record: Any) -> Any:
    """Return a parsed record in format 9. A malformed one is left for its reader to refuse."""
    with suppress(KeyError, TypeError, AttributeError, ValueError):
        if (version := record["format_version"]) in (1, 2, 3):
            record = record | _cases(record) | _model(record) | _disqualified(record)
        if version in (1, 2, 3, 4):
            record = record | {"stochastic": _stochastic(record)}
        if version in (1, 2, 3, 4, 5):
            record = record | _prices(record)
        if version in (1, 2, 3, 4, 5, 6):
            record = record | _validation_error(record) | _retimed_device(record)
        if version in (1, 2, 3, 4, 5, 6, 7, 8):
            first = record.get("upgraded_from") or version
            return record | {"format_version": 9, "upgraded_from": first, "dimension": 2}
    return record
