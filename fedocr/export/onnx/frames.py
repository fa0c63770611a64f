"""`core/frames.py` and `core/boxes.py` as a graph. Corners are [4, 2], and points are x and y."""

import math
from typing import NamedTuple

import numpy as np

from fedocr.core.frames import CLOSE_ASPECT, CLOSE_SIDE, LONGEST_SIDE
from fedocr.export.onnx.builder import BYTE, FLOAT, IMAGES, Value, loop, stack
from fedocr.export.onnx.pixels import MOST_HALVINGS, linear_resize, plane, warp


class View(NamedTuple):
    """A parallelogram in the frame's pixels."""

    origin: Value
    across: Value
    down: Value

    @classmethod
    def around(cls, centre: Value, across: Value, squeeze: Value | float = 1.0) -> "View":
        down = squeeze * quarter_turn(across)
        return cls(centre - (across + down) / 2, across, down)


class Frame:
    def __init__(self, image: Value) -> None:
        """From uint8 of any size, as `load_frame`."""

        def is_large(image: Value) -> Value:
            return image.size(0).at_least(image.size(1)) > LONGEST_SIDE

        def reduce(_: Value, image: Value) -> list[Value]:
            return [is_large(half := _halved(image)), half]

        def can_halve(image: Value) -> Value:
            return image.size(0).at_most(image.size(1)) >= 2

        def add_level(_: Value, last: Value, levels: Value) -> list[Value]:
            half = _halved(last)
            return [can_halve(half), half, levels.op("SequenceInsert", half.to(FLOAT))]

        (small,) = loop(MOST_HALVINGS, reduce, [image], is_large(image))
        first = small.to(FLOAT).op("SequenceConstruct", dtype=IMAGES)
        _, self._levels = loop(MOST_HALVINGS, add_level, [small, first], can_halve(small))
        self.size, self.source_size = (stack(*x.shape[::-1]).to(FLOAT) for x in (small, image))

    def show(self, view: View, size: int) -> Value:
        image = self._level(abs(cross(view.across, view.down)).op("Sqrt") / size)
        grey = image.cut(0, step=8).cut(1, step=8).reduce("Mean").op("Round")
        return warp(image, plane(*view, size, size) / self.size, grey)

    def cut(self, corners: Value, height: int) -> Value:
        """The line, level, as uint8."""
        image = self._level(size_of(corners)[1] / (2 * height))
        scaled = corners * (stack(*image.shape[::-1]).to(FLOAT) / self.size)
        columns, rows = (side.rounded().at_least(1) for side in size_of(scaled))
        # The projective map from the unit square (Heckbert, 1989), in homogeneous coordinates.
        a, b, c, d = (corners[n] for n in range(4))
        bend, area = a - b + c - d, cross(b - c, d - c)
        g, h = (
            (abs(area) > 0).where(x / area, 0) for x in (cross(bend, d - c), cross(b - c, bend))
        )
        a, b, d = ((point / self.size).then([1]) for point in (a, b, d))
        places = plane(a, (1 + g) * b - a, (1 + h) * d - a, rows, columns)
        return warp(image, places.cut(2, 0, 2) / places.cut(2, 2)).to(BYTE)

    def _level(self, step: Value) -> Value:
        wanted = (step.at_least(1).op("Log") / math.log(2)).rounded()
        last = self._levels.op("SequenceLength", dtype=wanted.dtype) - 1
        return self._levels.op("SequenceAt", wanted.clip(0, last), dtype=FLOAT)


def _halved(image: Value) -> Value:
    return linear_resize(image, *((size // 2).at_least(1) for size in image.shape))


def quarter_turn(vector: Value) -> Value:
    """Clockwise, as y points down."""
    return vector[[1, 0]] * [-1, 1]


def cross(a: Value, b: Value) -> Value:
    return (quarter_turn(a) * b).sum()


def direction(vector: Value) -> Value:
    """The cosine and sine of its angle."""
    length = vector.reduce("L2")
    return (length > 0).where(vector / length, [1, 0])


def size_of(corners: Value) -> tuple[Value, Value]:
    sides = (corners[[1, 2, 3, 2]] - corners[[0, 3, 0, 1]]).reduce("L2", 1)
    return sides[:2].reduce("Mean"), sides[2:].reduce("Mean")


def turned(corners: Value) -> Value:
    return corners[[2, 3, 0, 1]]


def widened(corners: Value, margins: Value) -> Value:
    """`margins` are left, above, right and below."""
    width, height = size_of(corners)
    along = (corners[1] - corners[0]) * (height / width.at_least(1))
    shares = (margins * [-1, -1, 1, 1])[np.array([[0, 1], [2, 1], [2, 3], [0, 3]])]
    return corners + shares @ stack(along, corners[3] - corners[0])


def close_view(corners: Value) -> View:
    width, height = (side.at_least(1) for side in size_of(corners))
    side = CLOSE_SIDE * width.at_least(1.5 * height)
    across = side * direction(corners[1] - corners[0] + corners[2] - corners[3])
    return View.around(
        corners.reduce("Mean", 0), across, (CLOSE_ASPECT * height / width).at_most(1)
    )
