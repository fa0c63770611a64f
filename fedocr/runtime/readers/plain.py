"""One graph that gives every step's classes, or its code."""

import numpy as np

from fedocr.runtime.codes import codebook_of
from fedocr.runtime.coding import SlotCoding
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers.base import Reader
from fedocr.runtime.readers.panels import Panels
from fedocr.runtime.reading import Reading

INT8_CERTAINTY = 255 / 256
"""The most that an int8 softmax can say. Taken as it is, it would cost a line of 32 steps an eighth
of its confidence. So a step is divided by its sum, or by this where rounding lost a long tail.
"""


class PlainReader(Reader):
    def __init__(self, model: ModelFile) -> None:
        super().__init__(model)
        self.codebook = codebook_of(model.arrays, self.spec.classes)
        outputs = self.codebook.length if self.codebook else self.spec.classes
        self._graph = self._image_graph(model.read_graph, (self.spec.steps, outputs))

    def outputs(self, image: np.ndarray) -> np.ndarray:
        return self._graph(image[None, :, :, None])[0][0]

    def probabilities(self, image: np.ndarray) -> np.ndarray:
        rows = self.outputs(image)
        if self.codebook:
            return np.stack([self.codebook.probabilities(row) for row in rows])
        if self._graph.gives_int8:
            return rows / np.maximum(rows.sum(1, keepdims=True), np.float32(INT8_CERTAINTY))
        return rows

    def explain(self, image: np.ndarray, reading: Reading, panels: Panels) -> None:
        probabilities, stride = self.probabilities(image), self.spec.width / self.spec.steps
        if isinstance(self.coding, SlotCoding):
            panels.add_line("The line")
            panels.add_slots(probabilities)
            return
        spans = [(n * stride, (n + 1) * stride) for n in np.flatnonzero(probabilities.argmax(1))]
        panels.add_line("The steps that give a character", spans)
        panels.add_classes("CTC alignment: each step's probabilities", probabilities, "blank")

    def decoding_rule(self) -> str | None:
        if self.codebook:
            return None
        merge = "" if isinstance(self.coding, SlotCoding) else " merge repeats,"
        return f"Take the likeliest class of each step,{merge} and drop class 0."
