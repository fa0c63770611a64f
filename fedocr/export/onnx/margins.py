"""`core/margins.py` as a graph. Masks are floats, 0 or 1."""

from typing import Any

from fedocr.core import margins
from fedocr.export.onnx.builder import DOUBLE, FLOAT, INT, Value


def trimmed(image: Value) -> Value:
    rows, columns = (size.to(DOUBLE) for size in image.shape)
    scale = (margins.PROBE_HEIGHT / rows).at_most(margins.PROBE_WIDTH / columns).at_most(1)
    probe = image.to(DOUBLE)
    for axis, size in enumerate((rows, columns)):
        probe = _shrunk(probe, axis, (size * scale).rounded().at_least(1))
    ink = _ink(probe.to(FLOAT).op("Round"))
    spans = [[end.to(DOUBLE) for end in _span(ink, axis)] for axis in (0, 1)]
    height = spans[0][1] - spans[0][0]
    is_speck = height < (margins.LEAST_HEIGHT * ink.size(0).to(DOUBLE)).at_least(6)
    for axis, kept in enumerate((margins.KEPT_DOWN, margins.KEPT_ACROSS)):
        edges = spans[axis][0] - kept * height, spans[axis][1] + kept * height
        first, last = ((edge / scale).rounded().at_least(0) for edge in edges)
        image = image.cut(axis, is_speck.where(0, first), is_speck.where(image.size(axis), last))
    return image


def _running_sums(image: Value, axis: int) -> Value:
    """One more than there are pixels: the sum of those before each place."""
    return image.op("CumSum", axis).op("Pad", [1 - axis, axis, 0, 0])


def _shrunk(image: Value, axis: int, wanted: Value) -> Value:
    """By area. A matrix product would need gigabytes for a very long image."""
    step = image.size(axis).to(DOUBLE) / wanted.to(DOUBLE)
    edges = (wanted + 1).range().to(DOUBLE) * step
    at = edges.to(INT).at_most(image.size(axis) - 1)
    part = image.take(at, axis) * (edges - at.to(DOUBLE)).expanded(1 - axis)
    sums = _running_sums(image, axis).take(at, axis) + part
    return (sums.cut(axis, 1) - sums.cut(axis, 0, -1)) / step


def _span(mask: Value, axis: int) -> tuple[Value, Value]:
    """From the first marked row or column to past the last. Empty if there is none."""
    is_marked, size = mask.reduce("Max", 1 - axis) > 0, mask.size(axis)
    last = is_marked.where(size.range() + 1, 0).reduce("Max")
    return is_marked.where(size.range(), last).reduce("Min"), last


def _count(mask: Value, axis: int, window: Any) -> Value:
    """The marks around each pixel. Pooling cannot take a window that depends on the image."""
    size, sums = mask.size(axis), _running_sums(mask, axis)
    first = size.range() - window // 2
    return sums.take((first + window).at_most(size), axis) - sums.take(first.at_least(0), axis)


def _dilated(mask: Value, axis: int, window: Any) -> Value:
    return _count(mask, axis, window).at_most(1)


def _ink(image: Value) -> Value:
    rows = image.size(0)
    distance = abs(image - _median(image.cut(0, step=2).cut(1, step=2)).op("Floor"))
    contrast = distance.reduce("Max")
    least = margins.INK_SHARE * contrast.to(DOUBLE)
    ink = ((distance.to(DOUBLE) > least) & (contrast >= margins.LEAST_CONTRAST)).to(FLOAT)
    long, tall = rows // 2 * 2 + 1, rows // 8 + 3
    rules = _dilated((_count(_dilated(ink, 0, 3), 1, long) >= long.to(FLOAT)).to(FLOAT), 1, long)
    bold = _dilated(1 - _dilated(1 - rules, 0, tall), 0, tall)
    ink *= 1 - _dilated(_dilated(abs(rules - bold), 0, 3), 1, 5)
    inner = ink * (ink.sum(0).to(DOUBLE) / rows.to(DOUBLE) < 0.85).to(FLOAT)
    top, bottom = _span(inner, 0)
    around = ink = (4 * (bottom - top) < 3 * rows).where(inner, ink)
    for axis in (0, 1):
        last = ink.size(axis) - 1
        mirrored = abs(last - abs(last - abs((last + 5).range() - 2))).at_most(last)
        around = _count(around.take(mirrored, axis), axis, 5).cut(axis, 2, -2)
    return ink * (around > 3).to(FLOAT)


def _median(image: Value) -> Value:
    flat = image.reshape(-1)
    size = flat.size()
    ordered, _ = image.builder.node("TopK", [flat, size.expanded(0)], FLOAT, INT)
    return (ordered[(size - 1) // 2] + ordered[size // 2]) / 2
