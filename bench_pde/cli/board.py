"""The commands `leaderboard`, `verify` and `plot`, which read a results directory."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from bench_pde.cli import options


def _only(flag: str) -> Any:
    """Return an option of `leaderboard`, such as --case, that limits what --to writes."""
    noun = flag.removeprefix("--")
    meaning = f"With --to, write only the results for this {noun}. Repeat the option for several."
    return Option(flag, metavar="NAME", help=meaning)


def leaderboard(
    directory: options.Directory,
    add: Annotated[
        list[Path] | None,
        Option(
            metavar="OTHER",
            help="Copy the records of the results directory OTHER into DIR first. Only scores on "
            "test samples are copied. Repeat the option for several directories.",
        ),
    ] = None,
    replace: Annotated[
        bool,
        Option(
            "--replace",
            help="With --add, replace records that conflict with the new ones, and move the old "
            "records to superseded/. With --to, overwrite FILE even if it has been edited, or if "
            "this command did not write it.",
        ),
    ] = False,
    check: Annotated[
        bool,
        Option(
            "--check",
            help="Check that the pages match the records, and write nothing. The exit status is 1 "
            "if the pages are out of date.",
        ),
    ] = False,
    to: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Write the results to this file instead of writing the pages. A .csv file gets a "
            "CSV table, and a .tex file gets LaTeX tables.",
        ),
    ] = None,
    suite: Annotated[list[str] | None, _only("--suite")] = None,
    case: Annotated[list[str] | None, _only("--case")] = None,
    model: Annotated[list[str] | None, _only("--model")] = None,
    metric: Annotated[list[str] | None, _only("--metric")] = None,
) -> None:
    """Write the leaderboard of a results directory, or export it as a table.

    The records are validated first. Records from other results directories can be merged in.
    """
    from bench_pde.report.leaderboard import update_board
    from bench_pde.report.table_files import Choice

    lists = [names or [] for names in (suite, case, model, metric)]
    choice = Choice(*lists) if any(lists) else None
    has_succeeded, lines = update_board(
        directory, add=add or [], to=to, replace=replace, check=check, choice=choice
    )
    print("\n".join(lines))
    if not has_succeeded:
        raise Exit(1)


def verify(
    directory: options.Directory,
    model: Annotated[
        list[str] | None,
        Option(
            "--model",
            metavar="NAME|FILE.py",
            help="Verify only the records of this model. Give its name, or its adapter file. "
            "Repeat the option for several models.",
        ),
    ] = None,
    case: Annotated[
        list[str] | None,
        Option(
            "--case",
            metavar="NAME",
            help="Verify only the records of this case. Repeat the option for several cases.",
        ),
    ] = None,
    problem: options.Problems = None,
    tolerance: Annotated[
        float,
        Option(
            min=0,
            max=0.5,
            help="Accept a recomputed score if its relative difference from the stored score is "
            "at most this number.",
        ),
    ] = 1e-4,
    data_dir: options.DataDir = None,
    device: options.Device = "cpu",
    refit: Annotated[
        bool,
        Option(
            "--refit",
            help="Train a model again if its checkpoint is missing, and compare the new scores "
            "with the stored scores.",
        ),
    ] = False,
    suite: Annotated[
        list[str] | None,
        Option(
            "--suite",
            metavar="NAME",
            help="Verify only the records of this suite. Repeat the option for several suites.",
        ),
    ] = None,
    retime: Annotated[
        bool,
        Option(
            "--retime",
            help="Measure each model's prediction time again, and store the new time in its "
            "record. To save time, the scores are verified on only a part of the test samples.",
        ),
    ] = False,
    untrained: Annotated[
        bool,
        Option(
            "--untrained",
            help="With --retime, time a network whose checkpoint is missing by using untrained "
            "weights. Its scores are not verified.",
        ),
    ] = False,
    keep: Annotated[
        bool,
        Option(
            "--keep",
            help="With --refit, store the new checkpoint, and replace the record's scores with "
            "the new scores.",
        ),
    ] = False,
    trust: options.Trust = False,
) -> None:
    """Recompute the scores of stored results, and report any that differ.

    Each model is loaded from its checkpoint and scored again.
    """
    from bench_pde.runner.checks.verification import Audit, verdicts

    audit = Audit(
        models=model or [],
        cases=case or [],
        problems=problem or [],
        suites=suite or [],
        tolerance=tolerance,
        device=device,
        data_dir=data_dir,
        refit=refit,
        retime=retime,
        untrained=untrained,
        keep=keep,
        trust=trust,
    )
    counts = Counter({"retimed" if retime else "verified": 0, "failed": 0, "skipped": 0})
    for verdict, text in verdicts(directory, audit):
        counts[verdict] += 1
        word = {"verified": "ok", "failed": "FAILED"}.get(verdict, verdict)
        print(f"{word:<9}{text}")
    print("Records: " + ", ".join(f"{count} {name}" for name, count in counts.items()))
    if counts["failed"]:
        raise Exit(1)


def plot(
    suite: options.Suite,
    case: options.OneCase,
    model: Annotated[
        list[str] | None,
        Option(
            "--model",
            metavar="NAME|FILE.py",
            help="Also draw the prediction of this model, which must have a record in the results "
            "directory. Repeat the option for several models. The figure of the error by spatial "
            "frequency needs at least one model.",
        ),
    ] = None,
    sample: Annotated[
        str,
        Option(
            metavar="N|worst|median",
            help="Draw the test sample with this number, counted from 0. 'worst' and 'median' "
            "choose the sample by the relative H1 error of the first model that you name. "
            "With an even number of samples, the median is the "
            "worse of the two middle samples. "
            "For any sample but 0, the files' names include your choice.",
        ),
    ] = "0",
    seed: Annotated[
        int, Option(metavar="N", help="Use the models that were trained with this seed.")
    ] = 0,
    out: options.TrainedIn = Path("runs"),
    to: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Write the figures into this directory. The default is figures/SUITE/CASE in the "
            "results directory.",
        ),
    ] = None,
    problem: options.Problems = None,
    data_dir: options.DataDir = None,
    kinds: Annotated[
        list[str] | None,
        Option(
            "--format",
            metavar="png|pdf|svg",
            help="Write the figures in this format. Repeat the option for several formats. By "
            "default, all three formats are written.",
        ),
    ] = None,
    trust: options.Trust = False,
) -> None:
    """Draw a test sample, and the predictions of trained models for it.

    The figures show the sample's fields and level corrections, and each model's error on them. Two
    more show each model's error by spatial frequency, and its validation error and training loss.
    If the suite has a table `[scaling]`, another shows the error against the training samples.
    A field on a cube is drawn in three slices.
    """
    from bench_pde.report.study_figures import study_figures
    from bench_pde.results.saved.plotting import plot_sample

    paths = plot_sample(
        suite,
        case,
        models=model or [],
        problems=problem or [],
        kinds=kinds or [],
        out=out,
        to=to,
        data_dir=data_dir,
        study_figures=study_figures,
        sample=sample,
        seed=seed,
        trust=trust,
    )
    for path in paths:
        print(f"Wrote {path}")
