"""`core/preprocess.py`, and the OpenCV that it needs, as a graph. Images are [rows, columns]."""

from typing import Any

import numpy as np

from fedocr.core.preprocess import NOISE_FLOOR
from fedocr.core.spec import ModelSpec
from fedocr.export.onnx.builder import BYTE, DOUBLE, FLOAT, INT, Value, loop
from fedocr.export.onnx.margins import trimmed

MOST_HALVINGS = 32
_WHOLE, _ONE = np.dtype("i4"), 2048


def linear_resize(image: Value, height: Value, width: Value) -> Value:
    """uint8, in OpenCV's own fixed point. ONNX's Resize is often a grey level off."""
    rows, columns = image.shape
    across, down = _neighbours(columns, width, True), _neighbours(rows, height, False)
    total = image.builder.value(2, _WHOLE)
    for row, share in down:
        left, right = (image[row].take(column, 1).to(_WHOLE) * part for column, part in across)
        total += (left + right) // 16 * share.expanded(1) // 2**16
    return (total // 4).to(BYTE)


def _neighbours(size: Value, wanted: Value, is_across: bool) -> list[tuple[Value, Value]]:
    """The two pixels that each new one lies between, and their shares of `_ONE`."""
    step = size.to(DOUBLE) / wanted.to(DOUBLE)
    places = ((wanted.range().to(DOUBLE) + 0.5) * step - 0.5).to(FLOAT)
    if is_across:
        places = places.clip(0, (size - 1).to(FLOAT))
    first = places.op("Floor")
    pairs = (first, 1 - (places - first)), (first + 1, places - first)
    return [(at.to(INT).clip(0, size - 1), (x * _ONE).op("Round").to(_WHOLE)) for at, x in pairs]


def resize(image: Value, height: Value, width: Value) -> Value:
    def is_large(image: Value) -> Value:
        return (image.size(0) >= 2 * height) | (image.size(1) >= 2 * width)

    def halve(_: Value, image: Value) -> tuple[Value, Value]:
        pairs = zip(image.shape, (height, width), strict=True)
        half = linear_resize(
            image, *((size >= 2 * to).where(size // 2, size) for size, to in pairs)
        )
        return is_large(half), half

    return linear_resize(loop(MOST_HALVINGS, halve, [image], is_large(image))[0], height, width)


def scale_line(image: Value, spec: ModelSpec) -> Value:
    """From uint8 to floats on the same scale."""
    image = trimmed(image) if spec.trim else image
    height, width = image.builder.value(spec.height), image.builder.value(spec.width)
    if not spec.stretch:
        rows, columns = (size.to(DOUBLE) for size in image.shape)
        natural = (columns * spec.height / rows * spec.widen).rounded()
        width = natural.clip(spec.height // 2, width)
    return resize(image, height, width).to(FLOAT)


def to_input(line: Value, spec: ModelSpec) -> Value:
    """A scaled line, as the network takes it."""
    pixels = line / 255
    if not spec.stretch:
        missing = line.builder.vector(0, 0, 0, spec.width - line.size(1), dtype=INT)
        pixels = pixels.op("Pad", missing, pixels.reduce("Mean"))
    return standardize(pixels) if spec.standardize else 2 * pixels - 1


def standardize(pixels: Value) -> Value:
    centred = pixels - pixels.reduce("Mean")
    return centred / ((centred * centred).reduce("Mean").op("Sqrt") + NOISE_FLOOR)


def turn(line: Value) -> Value:
    return line.op("Slice", [-1, -1], [-(2**62)] * 2, [0, 1], [-1, -1])


def middles(pixels: Value) -> Value:
    """Of a row of so many, from 0 to 1."""
    return (pixels.range().to(FLOAT) + 0.5) / pixels.to(FLOAT)


def plane(origin: Value, across: Value, down: Value, rows: Any, columns: Any) -> Value:
    """[rows, columns, n]: the pixels' middles on a parallelogram, from three vectors of n."""
    v, u = (middles(origin.builder.value(size)) for size in (rows, columns))
    return origin + u.expanded(0, 2) * across + v.expanded(1, 2) * down


def warp(image: Value, places: Value, outside: Value | None = None) -> Value:
    """Whole grey levels at [rows, columns, 2] places, whose x and y are shares of the image.

    Beyond the image lies the grey `outside`, or else its edge.
    """
    given = (image if outside is None else image - outside).expanded(0, 1)
    padding = "border" if outside is None else "zeros"
    seen = given.op("GridSample", (2 * places - 1).expanded(0), padding_mode=padding)[0][0]
    return (seen if outside is None else seen + outside).op("Round")
