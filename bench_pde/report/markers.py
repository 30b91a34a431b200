"""The colour and marker that a model has in every picture."""

import itertools
import zlib
from collections.abc import Iterable

Style = tuple[str, str]

# Kindred models share a colour, and take the shapes in this order. Add new ones at the end.
FAMILIES = {
    "#0072b2": ("mlnet", "mlnet-compact", "mlnet-galerkin", "mlnet-few"),
    "#d55e00": ("unetseq", "unetseq-compact", "unetseq-long"),
    "#009e73": ("fno", "fno-compact", "tfno", "uno"),
    "#cc79a7": ("unet", "cno", "mgno"),
    "#e69f00": ("pod-nn", "pca-net", "deeponet", "polynomial-chaos"),
    "#56b4e9": ("reduced-basis", "vcycle-net"),
    "#6a3d9a": ("transolver",),
    "#8b4513": ("mean",),
}
OTHER_COLOURS = ("#e7002a", "#7a8b00", "#003f5c", "#ff5fd7")
SHAPES = "os^DPXv*"


def model_styles(models: Iterable[str]) -> dict[str, Style]:
    """A user's model gets the style that its name points to, or the next one that is free."""
    styles = {
        name: (colour, shape)
        for colour, names in FAMILIES.items()
        for name, shape in zip(names, SHAPES, strict=False)
    }
    free: list[Style | None] = []
    for name in sorted(set(models) - set(styles)):
        if not any(free):
            free = [*itertools.product(OTHER_COLOURS, SHAPES)]
        place = zlib.crc32(name.encode()) % len(free)
        while not (style := free[place]):
            place = (place + 1) % len(free)
        styles[name], free[place] = style, None
    return styles
