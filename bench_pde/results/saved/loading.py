"""`load_model`. It imports what it needs late, since some libraries change a process on import."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bench_pde.system.plugins.trust import trusting
from bench_pde.system.process_state import borrowed

if TYPE_CHECKING:
    from bench_pde.data.cases import Case
    from bench_pde.models.baseline import Baseline
    from bench_pde.results.saved.loaded_model import LoadedModel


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
    trust: bool = False,
) -> "LoadedModel":
    """Return a trained model as a function of kappa or y.

    The process is left as it was. The model is refused if a file or an environment variable that
    its job read is missing here, or has changed.

    Parameters
    ----------
    directory
        The results directory.
    model
        Its name, its adapter file or its class.
    case
        What it was trained on: a name, a problem file with one case, or a `Case`.
    suite, seed, options
        Choose among several records.
    problems
        Files of your own problems.
    device
        Where it computes.
    data_dir
        The data directory. Default: $BENCH_PDE_DATA, else the user's cache.
    trust
        Whether the adapters and problems that the directory carries may run.
    """
    with borrowed(), trusting(trust):
        from bench_pde.results.saved.lookup import looked_up

        choice = (suite, seed, options)
        return looked_up(directory, model, case, *choice, problems, device, data_dir)
