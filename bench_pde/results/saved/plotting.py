"""The command `plot`: chooses a test sample, has trained models predict it, and saves figures."""

import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bench_pde.data.opening import suite_source
from bench_pde.data.source import Split
from bench_pde.data.suites import load_suite
from bench_pde.errors import UsageError, choose
from bench_pde.fem.equation import DEFAULTS
from bench_pde.fem.grid import Field
from bench_pde.fem.norms import squared_norm
from bench_pde.models.baseline import Baseline
from bench_pde.models.predictions import checked_prediction
from bench_pde.results.directory import Results
from bench_pde.results.record import Record
from bench_pde.results.saved import pictures
from bench_pde.results.saved.figure_files import save_figures
from bench_pde.results.saved.saved_model import SavedModel, chosen_records, saved_model
from bench_pde.results.saved.scored_files import ScoredFiles
from bench_pde.results.saved.slices import slices_of
from bench_pde.results.saved.spectra import spectrum
from bench_pde.study_list import STUDIES
from bench_pde.system.files import data_directory, path_name
from bench_pde.system.plugins.loading import describe_failure
from bench_pde.system.plugins.process import call_apart
from bench_pde.system.processes import Listener

KINDS = ("png", "pdf", "svg")
# These figures do not depend on the chosen sample, and not every command draws them.
MODEL_FIGURES = ("spectrum", "learning", *(study.name for study in STUDIES))
# The error by frequency is averaged over this many of the first test samples.
SPECTRUM_SAMPLES = 32

# This takes a suite's records, a case and the labels of some models, and returns figures by name.
StudyFigures = Callable[[Sequence[Record], str, Collection[str]], Mapping[str, Figure]]


def _errors(model: Baseline, test: Split, count: int) -> Iterator[tuple[Field, Field]]:
    """Yield the model's errors on the first `count` samples, with their solutions, in batches."""
    size = model.options.predict_batch
    for start in range(0, count, size):
        rows = slice(start, min(start + size, count))
        u = test.u[rows]
        yield np.subtract(checked_prediction(model, test.inputs[rows]), u, dtype=np.float64), u


def _relative_errors(test: Split, model: Baseline) -> Field:
    """Return the model's relative H1 error on each test sample."""
    batches = _errors(model, test, len(test))
    squared = partial(squared_norm, dimension=test.source.case.dimension)
    return np.concatenate([np.sqrt(squared(error) / squared(u)) for error, u in batches])


def _prediction_and_spectrum(test: Split, sample: int, model: Baseline) -> tuple[Field, Field]:
    """Return the model's prediction for one test sample, and the spectrum of its errors."""
    prediction = checked_prediction(model, test.inputs[[sample]])[0].copy()
    batches = _errors(model, test, min(len(test), SPECTRUM_SAMPLES))
    return prediction, spectrum(np.concatenate([error for error, _ in batches]))


def _with_model(saved: SavedModel, function: Callable[[Baseline], Any]) -> Any:
    """Load a saved model and return `function` of it. Any failure is raised as a UsageError."""
    try:
        return function(saved.model())
    except Exception as error:
        failure = describe_failure(error, saved.adapter.path)
        raise UsageError(f"{saved.record.model}: {failure}") from None


def _in_own_process(saved: SavedModel, data_dir: Path, function: Callable[[Baseline], Any]) -> Any:
    """Return `function` of a saved model, computed in a process that runs only that model."""
    ScoredFiles.of(saved, data_dir)
    work, seed = partial(_with_model, saved, function), saved.record.seed
    return call_apart(saved.adapter, data_dir, work, listener=Listener(), seed=seed)[0]


def _chosen_sample(
    wanted: str, test: Split, judge: SavedModel | None, data_dir: Path
) -> tuple[int, str]:
    """Return the number of the sample that `--sample` means, and why it was chosen, as a caption.

    The errors of the model `judge` decide which sample is the worst or the median. If the number
    of samples is even, the median is the worse of the two middle samples.
    """
    word = wanted.strip().lower()
    if word.isdecimal() and len(word) < 20 and int(word) < len(test):
        return int(word), ""
    if word not in ("worst", "median"):
        raise UsageError(
            f"--sample must be from 0 to {len(test) - 1}, or worst, or median, not {wanted:.80}"
        )
    if judge is None:
        raise UsageError(f"--sample {word} needs a model whose errors decide; give it with --model")
    errors = _in_own_process(judge, data_dir, partial(_relative_errors, test))
    ranking = np.argsort(errors, kind="stable")
    sample = int(ranking[-1 if word == "worst" else len(ranking) // 2])
    label = judge.record.label
    return sample, f"the {word} for {label}, with a relative H¹ error of {errors[sample]:.1e}"


def _sample_figures(
    test: Split, sample: int, predictions: Mapping[str, Field], caption: str
) -> dict[str, Figure]:
    """Draw the fields and the level corrections of one sample. Return the figures by name."""
    case, inputs, u = test.source.case, test.inputs[[sample]], test.u[sample]
    title = "\n".join(filter(None, [f"{case.name}, test sample {sample}", caption]))
    default = str(DEFAULTS[case.dimension])
    equation = case.pde.description if case.pde else default
    subtitle = "" if equation == default else "\n" + textwrap.fill(equation, 70)
    fields = {name: inputs.fields[name][0] for name in case.varying}
    if case.has_obstacle and "obstacle" not in fields:
        fields["obstacle"] = np.full(u.shape, case.shared(len(u) - 1)["obstacle"])
    slices = slices_of(next(iter(fields.values()), u))
    of_levels = f"Level corrections of {title}"
    return {
        "fields": pictures.draw_fields(fields, u, predictions, title + subtitle, slices),
        "corrections": pictures.draw_corrections(u, predictions, of_levels, slices[0]),
    }


def plot_sample(
    suite: str | Path,
    case: str,
    *,
    models: Sequence[str],
    problems: Sequence[str],
    sample: str,
    seed: int,
    out: Path,
    to: Path | None,
    data_dir: Path | None,
    study_figures: StudyFigures,
    kinds: Sequence[str] = (),
    trust: bool = False,
) -> list[Path]:
    """Draw the figures of the command `plot`, and return the paths of the files that it wrote."""
    kinds = [choose("format", kind.lstrip("."), KINDS) for kind in kinds] or KINDS
    definition, results = load_suite(suite).with_problems(problems), Results(out.absolute())
    suite, chosen_case = definition.name, definition.find_cases([case])[0]
    case, root = chosen_case.name, data_directory(data_dir)
    recorded = results.generations(suite, chosen_case, definition.cells)
    test = suite_source(definition, chosen_case, root, recorded=recorded).split("test")
    of_suite = [r for r in results.read_all()[0] if (r.suite, r.split) == (suite, "test")]
    of_case = [
        record
        for record in of_suite
        if (record.status, record.source, record.case, record.study) == ("ok", "run", case, None)
    ]
    of_seed = [record for record in of_case if record.seed == seed]
    if models and not of_seed:
        raise UsageError(f"{results.root} has no run of {suite}, {case} and seed {seed}")
    shown = {
        record.label: saved_model(record, results, models, problems, root)
        for model in models
        for record in chosen_records(of_seed, [model], [])
    }
    for saved in shown.values():
        saved.require_scored_on(test.source)
    number, caption = _chosen_sample(sample, test, next(iter(shown.values()), None), root)
    predictions, spectra = {}, {}
    for label, saved in shown.items():
        predict = partial(_prediction_and_spectrum, test, number)
        predictions[label], spectra[label] = _in_own_process(saved, root, predict)

    sample_figures = _sample_figures(test, number, predictions, caption)
    suffix = f"-sample-{number}" if number else ""
    suffix = f"-{sample.strip().lower()}" if caption else suffix
    figures = {name + suffix: figure for name, figure in sample_figures.items()}
    if spectra:
        solutions, grid = test.u[:SPECTRUM_SAMPLES], test.source.case.grid(test.source.cells)
        title = f"{case}: errors by spatial frequency, over {len(solutions)} test samples"
        figures["spectrum"] = pictures.draw_spectra(spectrum(solutions), spectra, title, grid)
    trained = [record for record in of_case if record.history or record.loss_history]
    if trained := [record for record in trained if not models or record.label in shown]:
        figures["learning"] = pictures.draw_learning_curves(trained, f"{case} in {suite}")
    if any(record.study for record in of_suite):
        figures |= study_figures(of_suite, case, shown)
    folder = to or out / "figures" / path_name(suite) / path_name(case)
    files = {f"{name}.{kind}": figure for name, figure in figures.items() for kind in kinds}
    related = dict.fromkeys(f"{n}.{kind}" for n in (*figures, *MODEL_FIGURES) for kind in KINDS)
    jobs = sorted(saved.record.hashes.job for saved in shown.values())
    save_figures(folder, files, subject=[suite, case, jobs], related=related)
    return [folder / name for name in files]
