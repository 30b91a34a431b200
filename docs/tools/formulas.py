"""Formulas as drawings, so that they need no font, no script and no network."""

import html
from typing import Any

from docutils import nodes
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath

EM = 1000
LETTERS = {Path.MOVETO: "M", Path.LINETO: "L", Path.CURVE3: "Q", Path.CURVE4: "C"}


def _write(writer: Any, node: Any) -> None:
    tex, font = " ".join(node.astext().split()), FontProperties(math_fontfamily="dejavuserif")
    outline = TextPath((0, 0), f"${tex}$", EM, font)
    steps = "".join(
        LETTERS[code] + " ".join(f"{x:.0f}" for x in points) if code in LETTERS else "Z"
        for points, code in outline.iter_segments(simplify=False)
    )
    box = outline.get_extents().padded(EM / 20)
    drawing = (
        f'<svg class="formula" role="img" aria-label="{html.escape(tex)}" '
        f'viewBox="{box.x0:.0f} {-box.y1:.0f} {box.width:.0f} {box.height:.0f}" '
        f'style="width: {box.width / EM:.2f}em; vertical-align: {box.y0 / EM:.2f}em">'
        f'<path transform="scale(1 -1)" d="{steps}"/></svg>'
    )
    is_block = isinstance(node, nodes.math_block)
    writer.body.append(f'<p class="formula">{drawing}</p>' if is_block else drawing)
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("drawings", (_write, None), (_write, None))
