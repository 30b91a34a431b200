"""`leaderboard`, `verify` and `plot`: the commands that read a results directory."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from bench_pde.cli import options


def _only(flag: str) -> Any:
    return Option(flag, metavar="NAME", help="With --to: only these. Repeatable.")


def leaderboard(
    directory: options.Directory,
    add: Annotated[
        list[Path] | None, Option(metavar="OTHER", help="Merge this directory's records in.")
    ] = None,
    replace: options.Replace = False,
    check: Annotated[
        bool, Option("--check", help="Write nothing, and fail if the pages are out of date.")
    ] = False,
    to: Annotated[
        Path | None, Option(metavar="FILE", help="Write a .csv file or a .tex table instead.")
    ] = None,
    suite: Annotated[list[str] | None, _only("--suite")] = None,
    case: Annotated[list[str] | None, _only("--case")] = None,
    model: Annotated[list[str] | None, _only("--model")] = None,
    metric: Annotated[list[str] | None, _only("--metric")] = None,
) -> None:
    """Validate the records, merge others in, and write the pages."""
    from bench_pde.report.leaderboard import update_board
    from bench_pde.report.table_files import Choice

    lists = [names or [] for names in (suite, case, model, metric)]
    choice = Choice(*lists) if any(lists) else None
    is_well, lines = update_board(
        directory, add=add or [], to=to, replace=replace, check=check, choice=choice
    )
    print("\n".join(lines))
    if not is_well:
        raise Exit(1)


def verify(
    directory: options.Directory,
    model: Annotated[
        list[str] | None, Option("--model", metavar="NAME|FILE.py", help="Only these models.")
    ] = None,
    case: Annotated[list[str] | None, Option("--case", metavar="NAME", help="Only these.")] = None,
    problem: options.Problems = None,
    tolerance: Annotated[float, Option(min=0, max=0.5, help="Relative, on each score.")] = 1e-4,
    data_dir: options.DataDir = None,
    device: options.Device = "cpu",
    refit: Annotated[
        bool, Option("--refit", help="Fit a model again where its checkpoint is absent.")
    ] = False,
    suite: Annotated[
        list[str] | None, Option("--suite", metavar="NAME", help="Only these.")
    ] = None,
    retime: Annotated[
        bool, Option("--retime", help="Check the first test samples, and store new costs.")
    ] = False,
    untrained: Annotated[
        bool, Option("--untrained", help="With --retime: time a network that has no checkpoint.")
    ] = False,
    keep: Annotated[
        bool, Option("--keep", help="With --refit: store the new weights, and their scores.")
    ] = False,
    trust: options.Trust = False,
) -> None:
    """Recompute each record's scores from its checkpoint."""
    from bench_pde.runner.checks.verification import Audit, verdicts

    chosen = (model or [], case or [], problem or [])
    modes = (retime, untrained, keep, trust)
    audit = Audit(*chosen, tolerance, device, data_dir, refit, suite or [], *modes)
    counts = Counter({"retimed" if retime else "verified": 0, "failed": 0, "skipped": 0})
    for verdict, text in verdicts(directory, audit):
        counts[verdict] += 1
        print(f"{({'verified': 'ok', 'failed': 'FAILED'}).get(verdict, verdict):<9}{text}")
    print("Records: " + ", ".join(f"{count} {name}" for name, count in counts.items()))
    if counts["failed"]:
        raise Exit(1)


def plot(
    suite: options.Suite,
    case: options.OneCase,
    model: Annotated[
        list[str] | None,
        Option("--model", metavar="NAME|FILE.py", help="Repeatable: models with records in --out."),
    ] = None,
    sample: Annotated[int, Option(metavar="N", help="Which test sample.")] = 0,
    seed: Annotated[int, Option(metavar="N", help="Which seed's model.")] = 0,
    out: options.Out = Path("runs"),
    to: Annotated[
        Path | None, Option(metavar="DIR", help="Default: OUT/figures/SUITE/CASE.")
    ] = None,
    problem: options.Problems = None,
    data_dir: options.DataDir = None,
    kinds: Annotated[
        list[str] | None,
        Option("--format", metavar="png|pdf|svg", help="Repeatable. Default: all three."),
    ] = None,
    trust: options.Trust = False,
) -> None:
    """Draw a test sample's fields, errors and level corrections, and learning curves."""
    from bench_pde.results.saved.pictures import plot_sample

    chosen = {"models": model or [], "problems": problem or [], "kinds": kinds or []}
    places = {"out": out, "to": to, "data_dir": data_dir}
    for path in plot_sample(suite, case, **chosen, **places, sample=sample, seed=seed, trust=trust):  # type: ignore[arg-type]
        print(f"Wrote {path}")
