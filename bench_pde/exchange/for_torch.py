"""Presents a split as a PyTorch dataset, for users who write their own training loop."""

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
    """The samples of one split, as a PyTorch dataset.

    The dataset keeps no file open, so the workers of a data loader may be forked or spawned.
    """

    def __init__(self, split: Split) -> None:
        ensure_built(split.shards)
        inputs = finite_inputs(split.source.case, split.inputs)
        self._y = split.y
        self._fields = {name: inputs.fields[name] for name in split.fields} | {"u": split.u}
        self._dtype = torch.float64 if split.source.needs_float64 else torch.float32

    def __len__(self) -> int:
        return len(self._y)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        row = int(index)
        arrays = {"y": self._y[row]} | {
            name: field[row][None] for name, field in self._fields.items()
        }
        return {name: torch.tensor(array, dtype=self._dtype) for name, array in arrays.items()}


def torch_dataset(
    case: str | Case,
    split: str = "test",
    *,
    suite: str | Path | None = None,
    data_dir: str | Path | None = None,
    solver: str = "multigrid",
) -> SplitDataset:
    """Return one split of a case as a PyTorch dataset.

    Each item is a dictionary of tensors. `y` has the shape (p,), and `u` and each input field have
    the shape (1, n+1, n+1), or (1, n+1, n+1, n+1) on a cube.

    The tensors are float32. They are float64 if float32 would spoil the solutions, as it does if u
    varies little about a large value.

    Parameters
    ----------
    case
        The case, as a name such as "uniform-100" or as a `Case`.
    split
        The split to use, which is "train", "validation" or "test".
    suite
        The suite that sets the grid and the sample counts, as a built-in suite's name or as the
        path of a suite file. The default is "full", or "cube" for a case on the cube.
    data_dir
        The directory that holds the samples. The default is `$BENCH_PDE_DATA` if that is set, and
        otherwise the user's cache directory.
    solver
        The solver that computes the solutions, which is "multigrid" or "fenics".
    """
    return SplitDataset(suite_split(suite, case, split, data_dir, solver))
