"""Pictures of how a model came to its reading."""

import io

from fedocr.core.images import ImageSource
from fedocr.core.preprocess import to_input, to_pixels
from fedocr.explain import frame
from fedocr.explain.sheet import Sheet
from fedocr.runtime.reading import Reading
from fedocr.runtime.recognizer import Recognizer


def explain(recognizer: Recognizer, image: ImageSource) -> tuple[Reading, bytes]:
    """The reading and a PNG. The line is drawn as it was read."""
    model, reader = recognizer.model, recognizer.reader
    line = recognizer.look_at(recognizer.line_in(image)).seen
    greedy = reader.read(to_input(to_pixels(line, model.spec), model.spec), 0, None)
    sheet, reading = Sheet(model, line, greedy), recognizer.read(image)
    if model.locator:
        frame.draw(sheet, image, reading, recognizer.locate(image).score)
    reader.explain(sheet.image, greedy, sheet)
    sheet.figure().savefig(stream := io.BytesIO(), format="png")
    return reading, stream.getvalue()
