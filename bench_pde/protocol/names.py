"""The names that built-in suites and models have to themselves. `data/cases.py` has problems'.

Only these are refused to users. Other built-ins share theirs with whatever a user calls so.
"""

RESERVED_SUITES = ("smoke", "quick", "full", "decay", "decay-quick")
RESERVED_MODELS = (
    "coarse-fe", "coarse-fe-4", "fenics", "fno", "fno-compact", "mean", "mgno", "mlnet",
    "mlnet-compact", "mlnet-few", "mlnet-galerkin", "multigrid", "multigrid-1e-1",
    "multigrid-1e-2", "multigrid-1e-4", "multigrid-once", "pod-nn", "polynomial-chaos",
    "reduced-basis", "tfno", "unetseq", "unetseq-compact", "uno", "vcycle-net",
)  # fmt: skip
