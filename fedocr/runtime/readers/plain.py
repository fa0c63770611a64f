"""One graph that gives every step's classes, or its code."""

import numpy as np

from fedocr.runtime.codes import codebook_of
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers.base import Reader


class PlainReader(Reader):
    def __init__(self, model: ModelFile) -> None:
        super().__init__(model)
        self.codebook = codebook_of(model.arrays, self.spec.classes)
        outputs = self.codebook.length if self.codebook else self.spec.classes
        self._graph = self._image_graph(model.read_graph, (self.spec.steps, outputs))

    def outputs(self, image: np.ndarray) -> np.ndarray:
        return self._graph(image[None, :, :, None])[0][0]

    def probabilities(self, image: np.ndarray) -> np.ndarray:
        if self.codebook is None:
            return self.outputs(image)
        return np.stack([self.codebook.probabilities(row) for row in self.outputs(image)])
