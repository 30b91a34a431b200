"""Draws docs/pictures/: kappa and u of the first test sample of each problem, and a posterior."""

from pathlib import Path
from typing import Any

from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import bench_pde

FOLDER = Path(__file__).parents[1] / "pictures"
CELLS = 160
PICTURES = {
    "paper": ["uniform-100", "lognormal-100", "cookie-fixed-16", "cookie-variable-32"],
    "hard": [
        "threshold-4096",
        "threshold-rough-4096",
        "threshold-contrast-4096",
        "lognormal-rough-4096",
    ],
    "equations": ["flow-cell-4096", "cookie-soft-8"],
    "obstacles": ["obstacle-flat-10", "obstacle-height-11", "obstacle-rough-100"],
}


def draw(name: str, panels: Any) -> None:
    case = bench_pde.get_case(name)
    y = case.sample("test", 0)
    kappa, posed = case.coefficient(y, CELLS), case.posed(CELLS, y)
    u = bench_pde.solve(kappa, **posed)
    letter, given = ("κ", kappa) if "kappa" in case.varying else ("ψ", posed["obstacle"])
    scale = LogNorm() if kappa.max() > 20 * kappa.min() else None
    images = (
        panels[0].imshow(given.T, origin="lower", cmap="cividis", norm=scale),
        panels[1].imshow(u.T, origin="lower", cmap="magma"),
    )
    if case.has_obstacle:
        panels[1].contour((u <= posed["obstacle"]).T, [0.5], colors="white", linewidths=0.6)
    for axes, image, title in zip(panels, images, (f"{name}\n{letter}", "u"), strict=True):
        axes.figure.colorbar(image, shrink=0.85)
        axes.set(title=title, xticks=[], yticks=[])


if __name__ == "__main__":
    for file, names in PICTURES.items():
        figure = Figure(figsize=(2.7 * len(names), 4.5), layout="constrained")
        for name, panels in zip(names, figure.subplots(2, len(names)).T, strict=True):
            draw(name, panels)
        figure.savefig(FOLDER / f"{file}.png", dpi=85)
    wells = [(0.25, 0.25), (0.25, 0.75), (0.75, 0.25), (0.75, 0.75), (0.5, 0.5)]
    found = bench_pde.infer("flow-cell-4", wells, [0.7, 0.61, 0.18, 0.11, 0.39], 0.02, cells=20)
    found.plot().savefig(FOLDER / "posterior.png", dpi=100)
