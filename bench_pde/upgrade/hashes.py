"""The hashes by which stored data and finished jobs know their code. These tables are closed.

Up to release 0.5, a built-in went by its file's hash, and a job's hash covered all its options.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

# For each built-in, the hash of its revision 1, and then the hashes of equivalent files.
_FIRST_REVISIONS = {
    "cno": ["a03be4d62a01a33c"],
    "coarse-fe": ["3a214c28b016d5ed", "85c741436da800c5"],
    "cookie-fixed": ["b90bd7b5f8fc2ee0"],
    "cookie-soft": ["007a2888e7d6cbca"],
    "cookie-variable": ["9b8c04664da0a668"],
    "cookie-variable-v1": ["2a05d96bbad5b9a9"],
    "deeponet": ["4bf3a373fc2b81e1", "7aa9746e445244df"],
    "fenics": ["38f40b14d17ec345", "eb2ec65317bd0d21"],
    "flow-cell": ["865f3a2aeab8ef8c"],
    "fno": ["c1c6b439f666e45b", "ffc283447b193c8e"],
    "fno-compact": ["7cde216860017806"],
    "lognormal": ["e60b21610f105bbd"],
    "lognormal-rough": ["86f6aad0eda2a3be"],
    "lognormal-v1": ["8133b306c9240aec"],
    "mean": ["d6698e06ee94fcb1"],
    "mgno": ["6acadcbd69216659", "28810602cbfaac14"],
    "mlnet": ["0bcd522d252965e5"],
    "mlnet-compact": ["79c4515bd77c0a2b", "04f1e66b444a333a", "bf97555ba08c66b1"],
    "multigrid": ["ae9bdfc37f966c0c", "24c9c58be1bf76fd"],
    "multigrid-torch": ["b5f2335dc093c4cc", "c968120d1c4f0a21"],
    "pca-net": ["4ea0dadf0ff8edd2"],
    "pod-nn": ["fd64178804fc6ddb", "01d39101adef4046"],
    "polynomial-chaos": ["1cee18d5d4d02d90"],
    "reduced-basis": ["7e2dc9323e29be58", "256b3b4240393833"],
    "tfno": ["87a3cb97e3ee12ad"],
    "threshold": ["be07728b52fa7285"],
    "threshold-contrast": ["31c7c75f7a2b4596"],
    "threshold-rough": ["6e230e840350b8c2"],
    "transolver": ["840ffe1513d7c804"],
    "unet": ["6d87408b07c6cac9"],
    "unetseq": ["90bd9702e758b79a", "0d12445a19ad91e6"],
    "unetseq-compact": ["1895fcce59733129", "c845bd3391425b76"],
    "uniform": ["f00725b52639ea85"],
    "uniform-v1": ["35441b21f51dde80"],
    "uno": ["78a95125b6d01c70", "a33d33f302c60ff8"],
    "vcycle-net": ["80172fba0d179675", "cffb09f22642e489"],
}
_OF_FILES = {other: first for first, *others in _FIRST_REVISIONS.values() for other in others}
_ADAM = {"optimiser": "adam"}
_PLAIN_CASCADE = {"halvings": 1, "kappa_means": False, "symmetric": False}
# The options that a built-in's jobs left out of their hash, at these values.
_LEFT_OUT: dict[str, dict[str, Any]] = {
    **dict.fromkeys(["fno", "uno", "mgno"], _ADAM),
    "mlnet-compact": _PLAIN_CASCADE | {"decay": False, "targets": "subsampled", "lead": 0},
    "vcycle-net": {"conjugate": False},
}
# The modules that have moved. A class from a notebook names them in its hash and in its pickle.
# If a module has moved twice, its first home comes first.
MOVED_MODULES = {
    "bench_pde.adapters.baseline": "bench_pde.models.baseline",
    "bench_pde.adapters.torch_baseline": "bench_pde.models.torch_baseline",
    "bench_pde.solver.multigrid": "bench_pde.fem.solver.multigrid",
    "bench_pde.solver.many": "bench_pde.fem.solver.many",
    "bench_pde.solver.fenics": "bench_pde.fem.solver.fenics",
    "bench_pde.plugins.plugin": "bench_pde.system.plugins.plugin",
    "bench_pde.plugins.code": "bench_pde.system.plugins.code",
    "bench_pde.watching.footprint": "bench_pde.system.plugins.footprint",
    "bench_pde.system.watching.footprint": "bench_pde.system.plugins.footprint",
    "bench_pde.nn.networks.light": "bench_pde.nn.earlier.light_networks",
    "bench_pde.upgrade.light_networks": "bench_pde.nn.earlier.light_networks",
}
# The options that base classes got after the last release which hashed all options.
_ADDED_SINCE = {"extra_l2", "training_precision"}
_FIRST_HOMES = {now: first for first, now in reversed(MOVED_MODULES.items())}


def of_built_in(name: str, revision: object) -> str | None:
    """Return the hash that a built-in's revision had in release 0.5, or None if it is newer."""
    return _FIRST_REVISIONS[name][0] if revision == 1 and name in _FIRST_REVISIONS else None


def of_file(content_hash: str) -> str:
    """Return the hash that identifies a file whose content has the hash `content_hash`.

    The two are equal, except that a user's copy of an old built-in has the hash of that built-in.
    """
    return _OF_FILES.get(content_hash, content_hash)


def of_module(name: str) -> str:
    """Return the name that a module had first, under which it enters the hash of a class."""
    return _FIRST_HOMES.get(name, name)


def hashed_options(
    code: str, options: Mapping[str, Any], changed: Iterable[str], recorded: Iterable[Iterable[str]]
) -> Iterator[dict[str, Any]]:
    """Yield the options as an earlier release may have hashed them for the same job.

    Parameters
    ----------
    code
        The hash of the adapter.
    options
        All options that the adapter has today.
    changed
        The names of the options that differ from their defaults.
    recorded
        The names of the options in each of the job's stored records. Others were added since.
    """
    name = next((name for name, (first, *_) in _FIRST_REVISIONS.items() if first == code), "")
    design = {"design": "paper"} if name in ("mlnet", "unetseq") else {}
    for names in (options.keys() - _ADDED_SINCE, *recorded):
        known = {key: options[key] for key in {*names, *changed} & options.keys()}
        yield design | dict(
            option for option in known.items() if option not in _LEFT_OUT.get(name, {}).items()
        )
