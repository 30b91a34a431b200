"""Pictures of one sample and of training: fields, level corrections and learning curves."""

import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from bench_pde.data.datasets import suite_source
from bench_pde.data.suites import load_suite
from bench_pde.errors import UsageError, choose
from bench_pde.fem.equation import DEFAULT
from bench_pde.fem.grid import Field
from bench_pde.fem.inputs import Inputs
from bench_pde.fem.prolongation import decompose
from bench_pde.models.predictions import checked_prediction
from bench_pde.results.directory import Results
from bench_pde.results.record import Record
from bench_pde.results.saved.saved_model import SavedModel, chosen_records, saved_model
from bench_pde.results.saved.scored_files import ScoredFiles
from bench_pde.system.files import data_directory, path_name, replacing
from bench_pde.system.plugins.loading import describe_failure
from bench_pde.system.plugins.process import call_apart
from bench_pde.system.processes import Listener

KINDS = ("png", "pdf", "svg")
# Each picture has this text in its metadata, which shows that it may be drawn again.
MARK = "Drawn by bench_pde"
# A kappa of higher contrast is drawn on a logarithmic scale.
LINEAR_CONTRAST = 10


def _scale(fields: Iterable[Field], *, signed: bool = False) -> dict[str, Any]:
    """One range of colours for all panels of a quantity."""
    low, high = np.transpose([(np.nanmin(field), np.nanmax(field)) for field in fields] or [(0, 0)])
    size = float(max(-low.min(), high.max())) or 1.0
    if signed:
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    return {"vmin": low.min(), "vmax": high.max()}


def _input_scale(name: str, field: Field) -> dict[str, Any]:
    # Where an obstacle is minus infinity, the panel stays blank.
    if not (field := field[np.isfinite(field)]).size:
        return {}
    is_wide = name == "kappa" and 0 < LINEAR_CONTRAST * field.min() < field.max()
    return _scale([field]) | ({"norm": "log"} if is_wide else {})


def _symbol(name: str) -> str:
    return "κ" if name == "kappa" else name


def _show(axes: Any, field: Field, title: str, colours: Mapping[str, Any]) -> None:
    margin = 0.5 / (len(field) - 1)
    image = axes.imshow(field.T, origin="lower", extent=(-margin, 1 + margin) * 2, **colours)
    axes.set(xticks=(0, 1), yticks=(0, 1), xlabel="$x_1$", ylabel="$x_2$")
    axes.xaxis.labelpad = axes.yaxis.labelpad = -8
    axes.set_title(title, fontsize=10, parse_math=False)
    bar = axes.figure.colorbar(image, shrink=0.8)
    if "norm" not in colours:
        bar.formatter.set_powerlimits((-2, 3))


def _grid(rows: int, columns: int, title: str) -> tuple[Figure, Any]:
    # With square panels, the constrained layout leaves too little room for a colour bar's labels.
    figure = Figure(figsize=(3.3 * columns, 2.8 * rows + 0.4), layout="compressed")
    figure.suptitle(title, parse_math=False)
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw_fields(
    inputs: Mapping[str, Field], u: Field, predictions: Mapping[str, Field], title: str
) -> Figure:
    """The inputs and the solution, and below them each model's prediction and error."""
    figure, axes = _grid((top := len(inputs) // 2 + 1) + len(predictions), 2, title)
    errors = {name: predicted - u for name, predicted in predictions.items()}
    of_u, of_errors = _scale([u, *predictions.values()]), _scale(errors.values(), signed=True)
    panels = list(axes[:top].flat)
    for name, field in inputs.items():
        _show(panels.pop(0), field, _symbol(name), _input_scale(name, field))
    psi, panel = inputs.get("obstacle"), panels.pop(0)
    touches = psi is not None and (u <= psi).any()
    _show(panel, u, "solution, and where it touches" if touches else "solution", of_u)
    if touches:
        x = np.linspace(0, 1, len(u))
        panel.contour(x, x, (u <= psi).T, [0.5], colors="white", linewidths=0.8)
    for spare in panels:
        spare.remove()
    for (left, right), (name, error) in zip(axes[top:], errors.items(), strict=True):
        _show(left, predictions[name], name, of_u)
        _show(right, error, f"error, at most {np.abs(error).max():.1e}", of_errors)
    return figure


def draw_posterior(
    moments: Mapping[str, tuple[Field, Field]], points: Field, residuals: Field, title: str
) -> Figure:
    """Each field's mean and standard deviation, with the points of the measurements."""
    figure, axes = _grid(len(moments), 2, title)
    is_missed = np.abs(residuals) > 3
    for panels, (name, (mean, spread)) in zip(axes, moments.items(), strict=True):
        _show(panels[0], mean, f"mean of {_symbol(name)}", _input_scale(name, mean))
        spread, unit = (spread / mean, " / mean") if name == "kappa" else (spread, "")
        _show(panels[1], spread, f"standard deviation{unit}", {"cmap": "magma", "vmin": 0})
        for panel in panels:
            dots = panel.scatter(*points.T, s=12, c="white", edgecolors="black", linewidths=0.5)
            crosses = panel.scatter(*points[is_missed].T, c="red", marker="x")
    names = ["measured", "missed by over 3 times the noise"][: 1 + is_missed.any()]
    figure.legend([dots, crosses][: len(names)], names, loc="outside lower center", ncols=2)
    return figure


def draw_corrections(u: Field, predictions: Mapping[str, Field], title: str) -> Figure:
    """The solution's level corrections, and below them each model's error in each."""
    errors = {f"error of {name}": decompose(p - u) for name, p in predictions.items()}
    figure, axes = _grid(1 + len(errors), len(parts := decompose(u)), title)
    for level, (first, *others) in enumerate(axes.T):
        _show(
            first, parts[level], f"solution, level {level + 1}", _scale([parts[level]], signed=True)
        )
        colours = _scale((error[level] for error in errors.values()), signed=True)
        for panel, (name, error) in zip(others, errors.items(), strict=True):
            _show(panel, error[level], f"{name}, level {level + 1}", colours)
    return figure


def draw_learning_curves(records: Sequence[Record], title: str) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="step", ylabel="validation MRH¹", yscale="log")
    axes.set_title(title, parse_math=False)
    for k, (label, count) in enumerate(Counter(record.label for record in records).items()):
        for record in (record for record in records if record.label == label):
            (line,) = axes.plot(*zip(*record.history, strict=True), ".-", color=f"C{k}", alpha=0.8)
        line.set_label(f" {label}" + (f", {count} seeds" if count > 1 else ""))
    axes.grid(color="0.92")
    for text in figure.legend(loc="outside right upper", frameon=False).get_texts():
        text.set_parse_math(False)
    return figure


def _predicted(found: SavedModel, inputs: Inputs) -> Field:
    try:
        return np.asarray(checked_prediction(found.model(), inputs)[0])
    except Exception as error:
        raise UsageError(
            f"{found.record.model}: {describe_failure(error, found.adapter.path)}"
        ) from None


def _save_figures(figures: Mapping[Path, Figure]) -> None:
    """Save all of the figures, or none if one would replace a file that `plot` did not draw."""
    for path in figures:
        if path.exists() and MARK.encode() not in path.read_bytes():
            raise UsageError(
                f"{path} exists, and is not marked as a picture that bench_pde drew. Move it "
                "away, or choose another folder with --to."
            )
    for path, figure in figures.items():
        # Publishers refuse matplotlib's default Type 3 fonts.
        with replacing(path) as scratch, rc_context({"pdf.fonttype": 42}):
            dpi = 110 if path.suffix == ".png" else 300
            figure.savefig(scratch, format=path.suffix[1:], dpi=dpi, metadata={"Creator": MARK})


def plot_sample(
    suite: str | Path,
    case: str,
    *,
    models: Sequence[str],
    problems: Sequence[str],
    sample: int,
    seed: int,
    out: Path,
    to: Path | None,
    data_dir: Path | None,
    kinds: Sequence[str] = (),
    trust: bool = False,
) -> list[Path]:
    """Draw one test sample of a case, with the models that have records. Returns the files."""
    kinds = [choose("format", kind.lstrip("."), KINDS) for kind in kinds] or KINDS
    definition, results = load_suite(suite).with_problems(problems), Results(out.absolute())
    suite, chosen = definition.name, definition.find_cases([case])[0]
    root = data_directory(data_dir)
    recorded = results.generations(suite, chosen, definition.cells)
    test = suite_source(definition, chosen, root, recorded=recorded).split("test")
    if not 0 <= sample < len(test):
        raise UsageError(f"--sample must be from 0 to {len(test) - 1}, not {sample}")
    every, _ = results.read_all()
    every = [r for r in every if (r.status, r.source, r.split) == ("ok", "run", "test")]
    seeds = [r for r in every if (r.suite, r.case) == (suite, chosen.name)]
    here = [record for record in seeds if record.seed == seed]
    if models and not here:
        raise UsageError(f"{results.root} has no run of {suite}, {chosen.name} and seed {seed}")
    shown = chosen_records(here, models, []) if models else []
    inputs, u, predictions = test.inputs[[sample]], test.u[sample], {}
    for record in shown:
        found = saved_model(record, results, models, problems, root)
        ScoredFiles.of(found, root)
        predict = partial(_predicted, found, inputs)
        predictions[record.label], _ = call_apart(
            found.adapter, root, predict, listener=Listener(), seed=seed
        )

    title = f"{chosen.name}, test sample {sample}"
    words = chosen.pde.description if chosen.pde else str(DEFAULT)
    posed = "" if words == str(DEFAULT) else "\n" + textwrap.fill(words, 70)
    fields = {name: inputs.fields[name][0] for name in test.source.case.varying}
    if chosen.has_obstacle and "obstacle" not in fields:
        fields["obstacle"] = np.full(u.shape, chosen.shared(len(u) - 1)["obstacle"])
    figures = {
        "fields": draw_fields(fields, u, predictions, title + posed),
        "corrections": draw_corrections(u, predictions, f"Level corrections of {title}"),
    }
    if trained := [r for r in seeds if r.history and (not models or r.label in predictions)]:
        figures["learning"] = draw_learning_curves(trained, f"{chosen.name} in {suite}")
    folder = to or out / "figures" / path_name(suite) / path_name(chosen.name)
    files = {folder / f"{name}.{kind}": one for name, one in figures.items() for kind in kinds}
    _save_figures(files)
    return list(files)
