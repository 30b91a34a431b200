"""Draws figures of fields, level corrections, spectra, posteriors and learning curves."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bench_pde.fem.grid import Field, Grid
from bench_pde.fem.prolongation import decompose
from bench_pde.results.record import Record
from bench_pde.results.saved.slices import Slice

# A kappa of higher contrast than this is drawn on a logarithmic scale.
LINEAR_CONTRAST = 10
SQUARE = Slice()


def _shared_colours(fields: Iterable[Field], *, signed: bool = False) -> dict[str, Any]:
    """Return arguments of `imshow` for one range of colours that covers all of the fields.

    With `signed`, the range is symmetric about zero, which is white.
    """
    low, high = np.transpose([(np.nanmin(field), np.nanmax(field)) for field in fields] or [(0, 0)])
    size = float(max(-low.min(), high.max())) or 1.0
    if signed:
        return {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    return {"vmin": low.min(), "vmax": high.max()}


def _input_colours(name: str, field: Field) -> dict[str, Any]:
    """Return arguments of `imshow` for the colours of the input field of this name."""
    # Where an obstacle is minus infinity, the panel stays blank.
    if not (values := field[np.isfinite(field)]).size:
        return {}
    is_wide = name == "kappa" and 0 < LINEAR_CONTRAST * values.min() < values.max()
    return _shared_colours([values]) | ({"norm": "log"} if is_wide else {})


def _symbol(name: str) -> str:
    return "κ" if name == "kappa" else name


def _show(
    axes: Any, field: Field, title: str, colours: Mapping[str, Any], cut: Slice = SQUARE
) -> None:
    """Draw a slice of a field into one panel with a colour bar. Its first axis points right."""
    margin, (across, up) = 0.5 / (len(field) - 1), cut.labels
    extent = (-margin, 1 + margin) * 2
    image = axes.imshow(cut.of(field).T, origin="lower", extent=extent, **colours)
    axes.set(xticks=(0, 1), yticks=(0, 1), xlabel=across, ylabel=up)
    axes.xaxis.labelpad = axes.yaxis.labelpad = -8
    lines = filter(None, [title, cut.place(field)])
    axes.set_title("\n".join(lines), fontsize=10, parse_math=False)
    bar = axes.figure.colorbar(image, shrink=0.8)
    if "norm" not in colours:
        bar.formatter.set_powerlimits((-2, 3))


def _field_panels(rows: int, columns: int, title: str) -> tuple[Figure, Any]:
    """Return a new figure, and its array of square panels."""
    # With square panels, the constrained layout leaves too little room for a colour bar's labels.
    figure = Figure(figsize=(3.3 * columns, 2.8 * rows + 0.4), layout="compressed")
    figure.suptitle(title, parse_math=False)
    return figure, figure.subplots(rows, columns, squeeze=False)


def curve_panels(columns: int, title: str) -> tuple[Figure, Any]:
    """Return a new figure, and its row of panels for curves."""
    figure = Figure(figsize=(4.5 * columns + 2, 4), layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = figure.subplots(1, columns, squeeze=False)[0]
    for panel in panels:
        panel.grid(color="0.92")
    return figure, panels


def add_legend(figure: Figure, lines: Mapping[str, Any]) -> None:
    """Name the lines in a legend beside the panels. The names are shown exactly as they are."""
    legend = figure.legend(lines.values(), lines.keys(), loc="outside right center", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)


def draw_fields(
    inputs: Mapping[str, Field],
    u: Field,
    predictions: Mapping[str, Field],
    title: str,
    slices: Sequence[Slice],
) -> Figure:
    """Draw a sample's inputs and solution, and below them each model's prediction and error.

    A row has two fields on the square, or the slices of one field on the cube.
    """
    in_a_row = 2 if len(slices) == 1 else 1
    spares = -(len(inputs) + 1) % in_a_row
    count = len(inputs) + 1 + spares + 2 * len(predictions)
    figure, axes = _field_panels(count // in_a_row, in_a_row * len(slices), title)
    unused = list(axes.reshape(count, len(slices)))

    def show(field: Field, name: str, colours: Mapping[str, Any]) -> Any:
        panels = unused.pop(0)
        for panel, cut in zip(panels, slices, strict=True):
            _show(panel, field, name, colours, cut)
        return panels[0]

    errors = {name: predicted - u for name, predicted in predictions.items()}
    u_colours = _shared_colours([u, *predictions.values()])
    error_colours = _shared_colours(errors.values(), signed=True)
    for name, field in inputs.items():
        show(field, _symbol(name), _input_colours(name, field))
    psi = inputs.get("obstacle")
    touches = psi is not None and (u <= psi).any()
    panel = show(u, "solution, and where it touches" if touches else "solution", u_colours)
    if touches:
        x = np.linspace(0, 1, len(u))
        panel.contour(x, x, slices[0].of(u <= psi).T, [0.5], colors="white", linewidths=0.8)
    if spares:
        unused.pop(0)[0].remove()
    for name, error in errors.items():
        show(predictions[name], name, u_colours)
        show(error, f"error, at most {np.abs(error).max():.1e}", error_colours)
    return figure


def draw_posterior(
    moments: Mapping[str, tuple[Field, Field]], points: Field, residuals: Field, title: str
) -> Figure:
    """Draw the posterior mean and standard deviation of each field, with the measured points.

    `residuals` holds each measurement's misfit, in units of its noise. Large misfits are marked.
    """
    figure, axes = _field_panels(len(moments), 2, title)
    is_missed = np.abs(residuals) > 3
    for panels, (name, (mean, spread)) in zip(axes, moments.items(), strict=True):
        _show(panels[0], mean, f"mean of {_symbol(name)}", _input_colours(name, mean))
        spread, unit = (spread / mean, " / mean") if name == "kappa" else (spread, "")
        _show(panels[1], spread, f"standard deviation{unit}", {"cmap": "magma", "vmin": 0})
        for panel in panels:
            dots = panel.scatter(*points.T, s=12, c="white", edgecolors="black", linewidths=0.5)
            crosses = panel.scatter(*points[is_missed].T, c="red", marker="x")
    marks = {"measured": dots}
    if is_missed.any():
        marks["missed by over 3 times the noise"] = crosses
    figure.legend(marks.values(), marks.keys(), loc="outside lower center", ncols=2)
    return figure


def draw_corrections(u: Field, predictions: Mapping[str, Field], title: str, cut: Slice) -> Figure:
    """Draw the solution's level corrections, and below them each model's error on each level."""
    errors = {
        f"error of {name}": decompose(p - u, dimension=u.ndim) for name, p in predictions.items()
    }
    corrections = decompose(u, dimension=u.ndim)
    figure, axes = _field_panels(1 + len(errors), len(corrections), title)
    for level, (top_panel, *error_panels) in enumerate(axes.T):
        colours = _shared_colours([corrections[level]], signed=True)
        _show(top_panel, corrections[level], f"solution, level {level + 1}", colours, cut)
        colours = _shared_colours((error[level] for error in errors.values()), signed=True)
        for panel, (name, error) in zip(error_panels, errors.items(), strict=True):
            _show(panel, error[level], f"{name}, level {level + 1}", colours, cut)
    return figure


def draw_spectra(solution: Field, errors: Mapping[str, Field], title: str, grid: Grid) -> Figure:
    """Draw the size of the solution and of each model's error by frequency, and their ratio.

    Each array holds the L2 norm at the frequencies 0, 1, 2 and so on. The figure ends at
    `cells / 2` waves, since the grid holds higher frequencies only in directions near a diagonal.
    """
    solution = solution[: grid.cells // 2 + 1]
    errors = {name: error[: len(solution)] for name, error in errors.items()}
    figure, (of_sizes, of_ratios) = curve_panels(2, title)
    lines = {"solution": of_sizes.plot(solution, color="black")[0]}
    for number, (name, error) in enumerate(errors.items()):
        (lines[f"error of {name}"],) = of_sizes.plot(error, ".-", color=f"C{number}")
        of_ratios.plot(error / np.where(solution > 0, solution, np.nan), ".-", color=f"C{number}")
    # Above this line, the error at a frequency is larger than the solution at that frequency.
    of_ratios.axhline(1, color="black", linewidth=0.8)
    frequency = f"frequency, in waves across the {'square' if grid.dimension == 2 else 'cube'}"
    for panel, label in ((of_sizes, "L² norm"), (of_ratios, "error / solution")):
        panel.set(xlabel=frequency, ylabel=label, yscale="log")
        panel.set_xscale("symlog", base=2, linthresh=1, linscale=0.5)
        panel.set_xlim(-0.2, 1.1 * len(solution))
        panel.xaxis.set_major_formatter("{x:g}")
    add_legend(figure, lines)
    return figure


def _is_scored_otherwise(record: Record) -> bool:
    """Return whether the scored model's validation error is not the best of its learning curve.

    That happens if `predict` does more than the network, such as a step of the solver.
    """
    if not record.history or not record.validation_mrh1:
        return False
    best = min(error for _, error in record.history)
    return not math.isclose(best, record.validation_mrh1, rel_tol=0.05)


def draw_learning_curves(records: Sequence[Record], title: str) -> Figure:
    """Draw the validation error and the training loss of each record, with a colour per model."""
    curves = {
        "validation error during training": [(record.label, record.history) for record in records],
        "training loss": [(record.label, record.loss_history) for record in records],
    }
    curves = {name: pairs for name, pairs in curves.items() if any(curve for _, curve in pairs)}
    figure, panels = curve_panels(len(curves), title)
    seed_counts = Counter(record.label for record in records)
    lines = {}
    for panel, (quantity, pairs) in zip(panels, curves.items(), strict=True):
        # A loss may be negative, as an energy is.
        is_positive = all(value > 0 for _, curve in pairs for _, value in curve)
        panel.set(xlabel="step", ylabel=quantity, yscale="log" if is_positive else "linear")
        for label, curve in pairs:
            if curve:
                colour, count = f"C{list(seed_counts).index(label)}", seed_counts[label]
                (line,) = panel.plot(*zip(*curve, strict=True), ".-", color=colour, alpha=0.8, ms=4)
                lines[f"{label}, {count} seeds" if count > 1 else label] = line
    for record in filter(_is_scored_otherwise, records):
        colour = f"C{list(seed_counts).index(record.label)}"
        (star,) = panels[0].plot(record.history[-1][0], record.validation_mrh1, "*", color=colour)
        star.set_markersize(11)
        lines[f"{record.label} as scored,\nwith its whole predict"] = star
    add_legend(figure, lines)
    return figure
