"""Refusing work on a cube that is too large, before any field is evaluated.

A number of cells that is harmless on a square can mean billions of nodes on a cube.
"""

import math

from bench_pde.data.build import BYTES_PER_NODE
from bench_pde.data.room import format_bytes
from bench_pde.data.source import CaseData
from bench_pde.errors import UsageError
from bench_pde.limits import MAX_CUBE_CELLS
from bench_pde.system.allowance import usable_memory

# Predicting and scoring a batch needs about this much memory for each node of each sample.
SCORING_BYTES_PER_NODE = 48
FEWER_CELLS = "Use the suite cube, or a suite of your own with fewer cells."


def _require_memory(data: CaseData, bytes_per_node: int, work: str, advice: str) -> None:
    if (needed := bytes_per_node * math.prod(data.grid.shape)) > usable_memory():
        raise UsageError(
            f"too little memory: {work} {data.case.name} on a cube of {data.cells} cells needs "
            f"about {format_bytes(needed)}, but there are {format_bytes(usable_memory())}. {advice}"
        )


def require_feasible(data: CaseData) -> None:
    """Raise UsageError if a cube has too many cells, or if one solve cannot fit in memory.

    The reference grid need not fit in this machine's memory, since its data may be built elsewhere.
    """
    if (finest := data.reference_cells or data.cells) > MAX_CUBE_CELLS:
        raise UsageError(
            f"{data.case.name} is on a cube, which may have at most {MAX_CUBE_CELLS} cells along a "
            f"side, but its reference grid would have {finest}. {FEWER_CELLS}"
        )
    _require_memory(data, BYTES_PER_NODE[3], "solving", FEWER_CELLS)


def require_scorable(data: CaseData, model: str, batch: int) -> None:
    """Raise UsageError if a batch of a model's predictions cannot be scored in this memory."""
    advice = "Lower the model's option predict_batch, or use fewer cells."
    bytes_per_node = BYTES_PER_NODE[3] + SCORING_BYTES_PER_NODE * batch
    _require_memory(data, bytes_per_node, f"scoring {model} for", advice)
