"""The public function `load_model`.

It imports what it needs only when it is called, since some libraries change a process on import.
"""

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
    """Load a trained model from a results directory, as a function of kappa or y.

    The result is a `LoadedModel`. Loading does not change the working directory, the environment or
    the random seeds of your process. The model is refused if a file or an environment variable that
    its job read is missing here, or has changed.

    Parameters
    ----------
    directory
        The results directory that holds the model's record and checkpoint.
    model
        The model, as its name, its adapter file or its class.
    case
        The case on which the model was trained, as a name, as a problem file that has one case, or
        as a `Case`.
    suite
        The suite in which the model was trained. It is needed only if several records match.
    seed
        The seed with which the model was trained. It is needed only if several records match.
    options
        The values of some of the model's options, by name. They are needed only if several records
        match.
    problems
        The paths of your own problem files, whose cases may then be given by name.
    device
        The device on which the model computes, such as "cpu" or "cuda".
    data_dir
        The directory that holds the samples. The default is `$BENCH_PDE_DATA` if that is set, and
        otherwise the user's cache directory.
    trust
        Whether to run the adapter and problem files that came with the results directory, in its
        folder `own-code/`. Read these files first.
    """
    with borrowed(), trusting(trust):
        from bench_pde.results.saved.lookup import looked_up

        choice = (suite, seed, options)
        return looked_up(directory, model, case, *choice, problems, device, data_dir)
