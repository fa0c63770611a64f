"""`runtime/locating.py` and `decode_box` as a graph, with all of the looks and wider searches."""

from typing import NamedTuple

import numpy as np

from fedocr.export.onnx.builder import FLOAT, INT, Value, choose, loop, stack, when
from fedocr.export.onnx.frames import (
    Frame,
    View,
    close_view,
    direction,
    quarter_turn,
    size_of,
    turned,
)
from fedocr.export.onnx.network import Network
from fedocr.export.onnx.pixels import standardize
from fedocr.runtime.box_coding import REACH, SHARES, USUAL_SIZE, cell_middles, to_logits
from fedocr.runtime.litert import Graph
from fedocr.runtime.locating import CLOSE_LOOKS, FAINT, SETTLED, SURE, TILE_STRIDE, ZOOMS
from fedocr.runtime.modelfile import ModelFile

_QUARTER_TURNS = [(1, 0), (0, 1), (-1, 0), (0, -1)]


class Found(NamedTuple):
    corners: Value
    score: Value

    def or_better(self, other: "Found") -> "Found":
        return Found(*choose(other.score > self.score, other, self))


class Finder:
    def __init__(self, locator: ModelFile, frame: Frame) -> None:
        self._network, self._size = Network(locator.read_graph), locator.spec.height
        self._frame, self._cells = frame, Graph(locator.read_graph).output_shapes[0][1]
        self._nothing = Found(frame.size.alike(np.zeros((4, 2))), frame.size.alike(-1))

    def find(self) -> Found:
        """The searches are the whole frame, its three other ways up, and tiles at each zoom."""
        sides = self._frame.size.reduce("Max") / [1, 1, *ZOOMS]

        def search(number: Value, *so_far: Value) -> list[Value]:
            first, best = self._best_view(sides[number], number.equals(1)), Found(*so_far)
            is_worth_it = number.equals(0) | (first.score >= FAINT)
            best = Found(*when(is_worth_it, lambda: best.or_better(self._settled(first)), best))
            return [best.score < SURE, *best]

        return Found(
            *loop(2 + (sides[2:] >= 1.5 * self._size).to(INT).sum(), search, self._nothing)
        )

    def _best_view(self, side: Value, is_turned: Value) -> Found:
        size = self._frame.size
        gaps = ((size - side).at_least(0) / (TILE_STRIDE * side)).op("Ceil")
        columns, rows = (gaps[axis].to(INT) + 1 for axis in (0, 1))

        def look(number: Value, *best: Value) -> list[Value | bool]:
            row = number // columns
            tile = stack(number - row * columns, row).to(FLOAT)
            centre = (gaps > 0).where(side / 2 + tile * (size - side) / gaps.at_least(1), size / 2)
            across = side * side.alike(_QUARTER_TURNS)[is_turned.where(number + 1, 0)]
            return [True, *Found(*best).or_better(self._look(View.around(centre, across)))]

        return Found(*loop(is_turned.where(3, columns * rows), look, self._nothing))

    def _settled(self, first: Found) -> Found:
        def look(_: Value, old: Value, _score: Value) -> list[Value]:
            new = self._look(close_view(old))
            width, height = size_of(new.corners)
            a, b = ((new.corners - x).reduce("L2", 1).reduce("Mean") for x in (old, turned(old)))
            move = a.at_most(b) / height.at_least(width / 6).at_least(1)
            return [move >= SETTLED, new.corners, new.score * (1 - 2 * move).op("Exp").at_most(1)]

        return Found(*loop(CLOSE_LOOKS, look, first))

    def _look(self, view: View) -> Found:
        outputs = self._network(standardize(self._frame.show(view, self._size) / 255))
        corners, score = _decode_box(outputs, self._cells)
        return Found(corners @ stack(view.across, view.down) + view.origin, score)


def _decode_box(outputs: Value, cells: int) -> Found:
    logits, numbers = to_logits(outputs.take(0, 1)), outputs.cut(1, 1)
    best = logits.argmax()
    top = logits[best].at_least(0)
    odds = (logits - top).op("Exp")
    middles = numbers.cut(1, 0, 2) * REACH + cell_middles(cells)
    height = numbers[best][3].at_most(3).op("Exp") * USUAL_SIZE[1]
    agrees = ((middles - middles[best]).reduce("L2", 1) <= (0.6 * height).at_least(0.03)).to(FLOAT)
    shares = (logits - logits[best]).op("Exp") * agrees
    shares = (shares / shares.sum()).expanded(1)
    score = (odds * agrees).sum() / (odds.sum() + (-top).op("Exp"))
    return Found(_corners((shares * middles).sum(0), (shares * numbers).sum(0).clip(-4, 4)), score)


def _corners(middle: Value, numbers: Value) -> Value:
    size = numbers[2:4].at_most([1.1, 2]).op("Exp") * USUAL_SIZE
    # Half of the angle, by whichever of two formulas is the exacter.
    doubled = direction(numbers[4:6])
    along = direction((doubled[0] >= 0).where(doubled + [1, 0], quarter_turn([1, 0] - doubled)))
    along = ((along * numbers[9:]).sum() < 0).where(-along, along)
    across = numbers[6].clip(-1, 1) * along + quarter_turn(along)
    twist = numbers[7:9].clip(-0.4, 0.4)
    return middle + SHARES @ stack(size[0] * along, size[1] * across, size[1] * twist)
