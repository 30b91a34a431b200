"""The inputs of the models that are not solvers, whose obstacle is finite everywhere.

An obstacle of minus infinity means that there is none at a node. A solver gets that value as it
is, but a network cannot compute with it.
"""

from dataclasses import replace
from functools import partial

from bench_pde.data.cases import Case
from bench_pde.data.source import Indices, LazyArray
from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import Inputs


def _load_finite(case: Case, obstacle: LazyArray, indices: Indices) -> Field:
    return case.finite_obstacle(obstacle.load(indices))


def finite_inputs(case: Case, inputs: Inputs) -> Inputs:
    """Return the inputs with `Case.finite_obstacle` of their obstacle. Lazy arrays stay lazy."""
    if (obstacle := inputs.fields.get("obstacle")) is None:
        return inputs
    if isinstance(obstacle, LazyArray):
        obstacle = replace(obstacle, load=partial(_load_finite, case, obstacle))
    else:
        obstacle = case.finite_obstacle(obstacle)
    return replace(inputs, fields={**inputs.fields, "obstacle": obstacle})
