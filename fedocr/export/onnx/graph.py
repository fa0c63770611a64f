"""The whole graph: from an image of a line, or from a frame, to the probabilities."""

import numpy as np
import onnx

from fedocr.export.onnx.builder import BYTE, FLOAT, Builder, Value, choose, loop, when
from fedocr.export.onnx.frames import Frame, turned, widened
from fedocr.export.onnx.locating import Finder, Found
from fedocr.export.onnx.pixels import scale_line
from fedocr.export.onnx.reading import LineReader, Read, is_better_turned
from fedocr.runtime.frame_reading import MARGINS, OTHER_MARGINS, WHOLE_SCORE
from fedocr.runtime.locating import FAINT
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.recognizer import TURNED_ODDS, VOTE_BELOW

INPUT = "image"


def build(model: ModelFile, with_confidence: bool) -> onnx.ModelProto:
    builder, reader, spec = Builder(), LineReader(model), model.spec
    image = Value(builder, INPUT, BYTE)
    if model.locator:
        box, read = _read_frame(Frame(image), model.locator, reader)
    else:
        read = reader.look_at(scale_line(image, spec))
    outputs = {"probabilities": (read.probabilities, [spec.steps, spec.classes])}
    if model.locator:
        outputs["box"] = box, [8]
    if with_confidence:
        outputs["confidence"] = read.confidence, []
    return builder.model(image, outputs)


def _read_frame(frame: Frame, locator: ModelFile, reader: LineReader) -> tuple[Value, Read]:
    """As `Recognizer.read_located`. Without a line, every step is class 0 and the box is zeros."""
    spec, size = reader.spec, frame.size
    found = Finder(locator, frame).find()
    is_line = size[0] / size[1] >= max(0.6 * spec.width / spec.height, 2)
    whole = size * [[0, 0], [1, 0], [1, 1], [0, 1]], size.alike(WHOLE_SCORE)
    found = Found(*choose(is_line & (found.score < WHOLE_SCORE), whole, found))

    def read_cut(corners: Value, margins: Value) -> Read:
        line = scale_line(frame.cut(widened(corners, margins), spec.height), spec)
        return reader.calibrated(reader.read_once(line))

    def read_found() -> list[Value]:
        upright = read_cut(found.corners, size.alike(MARGINS))

        def either_way() -> list[Value]:
            other = read_cut(over := turned(found.corners), size.alike(MARGINS))
            return choose(is_better_turned(upright, other), [over, *other], first)

        def add_cut(number: Value, *cuts: Value) -> list[Value | bool]:
            pairs = zip(cuts, read_cut(corners, size.alike(OTHER_MARGINS)[number]), strict=True)
            return [True, *(earlier.then(new.expanded(0)) for earlier, new in pairs)]

        def vote() -> Read:
            return _voted(Read(*loop(len(OTHER_MARGINS), add_cut, [x.expanded(0) for x in best])))

        first = [found.corners, *upright]
        corners, *best = when(upright.confidence < TURNED_ODDS, either_way, first)
        rows, confidence, text = when(Read(*best).confidence < VOTE_BELOW, vote, best)
        return [corners * (frame.source_size / size), rows, confidence * found.score, text]

    blank = size.alike(np.eye(1, spec.classes)).op("Tile", [spec.steps, 1])
    nothing = [size.alike(np.zeros((4, 2))), blank, size.alike(0), blank.argmax(1)]
    box, *read = when(found.score >= FAINT, read_found, nothing)
    return box, Read(*read)


def _voted(cuts: Read) -> Read:
    """Of the cuts that gave the winning text, the one that is about as sure as the vote is."""
    agrees = abs(cuts.text.expanded(1) - cuts.text).sum(2).equals(0)
    means = (agrees.to(FLOAT) * cuts.confidence).reduce("Mean", 1)
    winner = means.argmax()
    chosen = agrees[winner].where(-abs(cuts.confidence - means[winner]), -2).argmax()
    return Read(cuts.probabilities[chosen], means[winner], cuts.text[winner])
