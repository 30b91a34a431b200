"""Finding a free place for each point's name in a plot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Point = tuple[float, float]
# A box is given by its left, top, right and bottom edges, in pixels.
Box = tuple[float, float, float, float]

FONT_SIZE, LINE_HEIGHT, MARKER_RADIUS = 11, 13, 5
# A name is tried at these distances from its point. Beyond the first, a line leads to it.
DISTANCES = (7, 16, 26, 38, 52, 68, 86, 106, 130, 160)
DIRECTIONS = [
    (round(math.cos(k * math.pi / 12), 2), round(math.sin(k * math.pi / 12), 2)) for k in range(24)
]
# These penalties, in pixels, are added to a place's distance from its point.
CROSSING, AMBIGUOUS, COVERING = 30, 25, 1e6
_WIDTHS = {**dict.fromkeys("ijlftr.,:-() 'I", 0.39), **dict.fromkeys("mwMW%…@", 1.0)}


@dataclass(frozen=True)
class Label:
    """The place of one point's name in a plot."""

    box: Box
    anchor: str
    """The end of the label that is nearest to the point, as SVG's text-anchor."""
    leader: Point | None
    """The end of the line that leads from the point to the label, if the label needs one."""

    @property
    def x(self) -> float:
        """The horizontal position of the text's anchor, in pixels."""
        left, _, right, _ = self.box
        return round({"start": left, "end": right}.get(self.anchor, (left + right) / 2), 1)

    @property
    def y(self) -> float:
        """The vertical position of the text's baseline, in pixels."""
        return round(self.box[3] - 3, 1)


def text_width(text: str) -> float:
    """Return the width of a text in pixels, in the widest usual sans-serif font."""
    usual = (0.64 if letter.isascii() and not letter.isupper() else 0.8 for letter in text)
    wide = (
        1.1 if ord(letter) > 0x2E7F else width for letter, width in zip(text, usual, strict=True)
    )
    return FONT_SIZE * sum(map(_WIDTHS.get, text, wide))


def _meets(
    boxes: NDArray[np.float64], others: Sequence[Box], margin: float = 0
) -> NDArray[np.bool]:
    """Return whether each box comes within `margin` of each other: (..., 4) -> (..., others)."""
    left, top, right, bottom = np.moveaxis(boxes, -1, 0)[..., None]
    edges = np.reshape(others, (-1, 4)).T
    across = (left < edges[2] + margin) & (edges[0] - margin < right)
    return np.asarray(across & (top < edges[3] + margin) & (edges[1] - margin < bottom))


def _around(point: Point, radius: float) -> Box:
    """Return the square box that reaches `radius` pixels from a point in each direction."""
    return point[0] - radius, point[1] - radius, point[0] + radius, point[1] + radius


def place_labels(
    names: Sequence[str], points: Sequence[Point], frame: Box, taken: list[Box], lines: list[Box]
) -> list[Label | None]:
    """Return a place for each name near the point of the same index, or None if there is no room.

    A label stays inside `frame`, never covers a point or a box in `taken`, and avoids `lines` where
    it can.
    """
    distance = np.repeat(DISTANCES, len(DIRECTIONS))
    direction = np.tile(DIRECTIONS, (len(DISTANCES), 1))
    side = np.where(np.abs(direction) > (0.2, 0.6), np.sign(direction), 0)
    steps = np.linspace(0.1, 0.95, 12)[:, None]
    markers = [_around(point, MARKER_RADIUS) for point in points]
    taken, lines, labels = list(taken), list(lines), {}
    # Crowded points choose first.
    crowd = _meets(np.reshape(markers, (-1, 4)), markers, 25).sum(-1)
    for index in sorted(range(len(names)), key=lambda index: -crowd[index]):
        half = np.array([text_width(names[index]), LINE_HEIGHT]) / 2
        offset = distance[:, None] * direction
        centre = points[index] + offset + side * half
        boxes = np.hstack([centre - half, centre + half]).round(1)
        leaders = np.tile(points[index] + offset[:, None] * steps, 2)
        others = markers[:index] + markers[index + 1 :]
        is_near = distance == DISTANCES[0]
        is_outside = (boxes[:, :2] < frame[:2]).any(-1) | (boxes[:, 2:] > frame[2:]).any(-1)
        cost = (
            distance
            + 4 * np.abs(direction[:, 1])
            + COVERING * (is_outside | _meets(boxes, markers + taken).any(-1))
            + CROSSING * _meets(boxes, lines).any(-1)
            + AMBIGUOUS * is_near * _meets(boxes, others, 5).any(-1)
        )
        # Tracing a leader line is most of the work, so only lines to free places are traced.
        has_leader = ~is_near & (cost < COVERING)
        cost[has_leader] += CROSSING * _meets(leaders[has_leader], others + taken).any(1).sum(-1)
        if cost[best := int(cost.round(1).argmin())] < COVERING:
            end = None if is_near[best] else tuple((points[index] + offset[best]).round(1).tolist())
            anchor = ("middle", "start", "end")[int(side[best, 0])]
            labels[index] = Label(tuple(boxes[best].tolist()), anchor, end)
            taken.append(labels[index].box)
            lines += [_around(step, 1) for step in leaders[best, :, :2].tolist() if end]
    return [labels.get(index) for index in range(len(names))]
