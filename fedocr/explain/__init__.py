"""Pictures of how a model came to its reading."""

import io

import numpy as np

from fedocr.core.images import ImageSource
from fedocr.core.preprocess import standardize, to_pixels
from fedocr.explain import frame
from fedocr.explain.sheet import Sheet
from fedocr.runtime.reading import Reading
from fedocr.runtime.recognizer import Recognizer, read_either_way, turn


def explain(recognizer: Recognizer, image: ImageSource) -> tuple[Reading, bytes]:
    """The reading and a PNG. The line is drawn the way up that it was read."""
    model, reader = recognizer.model, recognizer.reader
    line, tried = recognizer.line_in(image), []

    def read(way: np.ndarray) -> Reading:
        tried.append(reader.read(standardize(to_pixels(way, model.spec)), 0, None))
        return tried[-1]

    if read_either_way(read, line) is not tried[0]:
        line, tried = turn(line), tried[1:]
    sheet, reading = Sheet(model, line, tried[0]), recognizer.read(image)
    if model.locator:
        frame.draw(sheet, image, reading, recognizer.locate(image).score)
    reader.explain(sheet.image, tried[0], sheet)
    sheet.figure().savefig(stream := io.BytesIO(), format="png")
    return reading, stream.getvalue()
