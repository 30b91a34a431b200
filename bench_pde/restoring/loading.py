"""`load_model`. It imports what it needs late, since some libraries change a process on import."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bench_pde.machine.process_state import borrowed

if TYPE_CHECKING:
    from bench_pde.adapters.baseline import Baseline
    from bench_pde.data.cases import Case
    from bench_pde.restoring.loaded_model import LoadedModel


def load_model(
    directory: str | Path,
    model: "str | Path | type[Baseline]",
    case: "str | Case",
    *,
    suite: str | Path | None = None,
    seed: int | None = None,
    options: Mapping[str, Any] | None = None,
    problems: Iterable[str | Path] | str | Path = (),
    device: str = "cpu",
    data_dir: str | Path | None = None,
) -> "LoadedModel":
    """A trained model from a results directory, as a function of kappa or y.

    `model` is its name, its adapter file or its class. `suite`, `seed` and `options` choose among
    several records. No code is taken from the directory, and the process is left as it was.
    """
    with borrowed():
        from bench_pde.restoring.lookup import looked_up

        return looked_up(directory, model, case, suite, seed, options, problems, device, data_dir)
