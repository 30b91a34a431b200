"""A split as a torch dataset, for training loops of one's own."""

from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import Dataset

from bench_pde.data.build import ensure_built
from bench_pde.data.cases import Case
from bench_pde.data.datasets import suite_split
from bench_pde.data.obstacles import finite_inputs
from bench_pde.data.source import Split


class SplitDataset(Dataset[dict[str, Tensor]]):
    """It keeps no file open, so a loader's workers may be forked or spawned."""

    def __init__(self, split: Split) -> None:
        ensure_built(split.shards)
        inputs = finite_inputs(split.source.case, split.inputs)
        self._y, self._fields = split.y, {**inputs.fields, "u": split.u}
        self._dtype = torch.float64 if split.source.needs_float64 else torch.float32

    def __len__(self) -> int:
        return len(self._y)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        at = int(index)
        arrays = {"y": self._y[at]} | {name: one[at][None] for name, one in self._fields.items()}
        return {name: torch.tensor(array, dtype=self._dtype) for name, array in arrays.items()}


def torch_dataset(
    case: str | Case,
    split: str = "test",
    *,
    suite: str | Path = "full",
    data_dir: str | Path | None = None,
    solver: str = "multigrid",
) -> SplitDataset:
    """Return one split as dictionaries of y (p,), and the fields and u (1, n+1, n+1).

    The tensors are float32. They are float64 if float32 would spoil the solutions, as it does if u
    varies little about a large value.

    Parameters
    ----------
    case, split, suite, data_dir, solver
        As for `load_dataset`.
    """
    return SplitDataset(suite_split(suite, case, split, data_dir, solver))
