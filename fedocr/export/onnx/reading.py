"""`Recognizer.look_at` as a graph: a doubtful line is read again, turned and trimmed."""

from typing import NamedTuple

import numpy as np

from fedocr.core.spec import ModelSpec
from fedocr.export.onnx.builder import DOUBLE, FLOAT, INT, Value, choose, loop, when
from fedocr.export.onnx.network import Network
from fedocr.export.onnx.pixels import plane, to_input, turn, warp
from fedocr.runtime import closer
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers.plain import INT8_CERTAINTY
from fedocr.runtime.recognizer import ODD_LENGTH_ODDS, TURNED_ODDS


class Read(NamedTuple):
    probabilities: Value
    confidence: Value
    text: Value
    """[steps] classes, padded with 0."""

    def length(self) -> Value:
        return (self.text > 0).to(INT).sum()


def is_better_turned(upright: Read, turned: Read) -> Value:
    is_scrap = upright.length() > 2 * turned.length() + 1
    return ~is_scrap & (turned.confidence * TURNED_ODDS > upright.confidence)


class LineReader:
    """Lines are scaled, as floats from 0 to 255."""

    def __init__(self, model: ModelFile) -> None:
        self.spec, self._doubt, self._network = model.spec, model.doubt, Network(model.read_graph)

    def read_once(self, line: Value) -> Read:
        """With the network's own confidence."""
        rows = self._network(to_input(line, self.spec))
        if self._network.gives_int8:
            rows = rows / rows.sum(1).expanded(1).at_least(INT8_CERTAINTY)
        path = rows.argmax(1)
        if self.spec.coding == "ctc":
            confidence, is_new = _ctc_confidence(rows, path)
            path = is_new.where(path, 0)
        else:
            confidence = rows.reduce("Max", 1).reduce("Prod")
        places = (path > 0).to(INT).op("CumSum", 0).expanded(1)
        text = places.equals(np.arange(1, self.spec.steps + 1)).where(path.expanded(1), 0).sum(0)
        return Read(rows, (text[0] > 0).where(confidence, 0), text)

    def calibrated(self, read: Read) -> Read:
        confidence = read.confidence
        if curve := self._doubt.calibration:
            shares = ((confidence - curve.raw[:-1]) / np.diff(curve.raw)).clip(0, 1)
            confidence = (shares * np.diff(curve.calibrated)).sum()
        return read._replace(confidence=confidence * self._length_odds(read))

    def look_at(self, line: Value) -> Read:
        upright = self.read_once(line)

        def either_way() -> list[Value]:
            turned = self.read_once(over := turn(line))
            return choose(is_better_turned(upright, turned), [over, *turned], [line, *upright])

        seen, *best = when(upright.confidence < TURNED_ODDS, either_way, [line, *upright])
        trust = line.alike(1)
        if self._doubt.closer_look:
            trust, *best = self._look_closer(seen, Read(*best))
        read = self.calibrated(Read(*best))
        return read._replace(confidence=trust * read.confidence)

    def _look_closer(self, line: Value, first: Read) -> list[Value]:
        length = first.length()
        is_stray = first.confidence < closer.CLOSER_BELOW
        shortest = is_stray.where(length.at_most(self.spec.max_length), length)

        def step(number: Value, *best: Value) -> list[Value]:
            read = self.read_once(_closer_view(line, number, self.spec))
            weight = closer.CLOSER_ODDS * self._weighed(read)
            wins = (read.length() >= shortest) & (weight > best[0])
            kept = choose(wins, [weight, line.alike(closer.CLOSER_ODDS), *read], best)
            return [kept[0] < closer.CLOSER_BELOW, *kept]

        views, weight = (line.size(1) >= 2 * line.size(0)).to(INT) * 2 + 1, self._weighed(first)
        return loop(views, step, [weight, line.alike(1), *first], weight < closer.CLOSER_BELOW)[1:]

    def _weighed(self, read: Read) -> Value:
        return read.confidence * self._length_odds(read)

    def _length_odds(self, read: Read) -> Value:
        length = read.length()
        is_odd = length < self.spec.min_length
        if self._doubt.closer_look:
            is_odd |= length > self.spec.max_length
        return is_odd.where(ODD_LENGTH_ODDS, 1)


def _ctc_confidence(rows: Value, path: Value) -> tuple[Value, Value]:
    """`CtcCoding.decode`'s, and whether a run begins at each step."""

    def at(given: Value, classes: Value) -> Value:
        return given.op("GatherElements", classes.expanded(1), axis=1).reshape(-1)

    classes, padded = path.op("Pad", [1, 1]), rows.op("Pad", [1, 0, 1, 0])
    before, after, own = classes[:-2], classes[2:], at(rows, path)
    begins, ends = ~path.equals(before), ~path.equals(after)
    missed = (1 - own) * begins.where(1 - at(padded[:-2], path), 1)
    missed *= ends.where(1 - at(padded[2:], path), 1)
    runs = begins.to(INT).op("CumSum", 0)
    found = 1 - runs.expanded(1).equals(runs).where(missed, 1).reduce("Prod", 1)
    lent = (before > 0).where(at(rows, before), 0) + (after > 0).where(at(rows, after), 0)
    blank = own + ((own < 0.999) & ~before.equals(after)).where(lent, 0)
    return (path > 0).where(begins.where(found, 1), blank).reduce("Prod").at_most(1), begins


def _closer_view(line: Value, number: Value, spec: ModelSpec) -> Value:
    """One of `closer_views`."""
    table = [(*closer.LOOSE_TRIM, 0), (*closer.TILTED_TRIM, 1), (*closer.TILTED_TRIM, -1)]
    down, across, sign = (line.builder.value(table, DOUBLE)[number][n] for n in range(3))
    rows, columns = (size.to(DOUBLE) for size in line.shape)
    slope = sign * (closer.RISE * rows / columns).at_most(closer.MAX_SLOPE)
    tall, wide = 1 - 2 * down, columns - 2 * (across * rows).at_most(0.15 * columns)
    width = spec.width if spec.stretch else (wide / tall).rounded().at_most(spec.width)
    along, below = (
        line.builder.vector(x / columns, y / rows, dtype=DOUBLE).to(FLOAT)
        for x, y in ((wide, slope * wide), (-slope * tall * rows, tall * rows))
    )
    return warp(line, plane(0.5 - (along + below) / 2, along, below, spec.height, width))
