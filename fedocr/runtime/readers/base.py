"""What all readers share."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fedocr.core.preprocess import to_input, to_pixels
from fedocr.runtime.coding import coding_for
from fedocr.runtime.litert import Graph
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers.panels import Panels
from fedocr.runtime.reading import Reading, to_reading

if TYPE_CHECKING:
    from fedocr.runtime.search import Constraint

LEAST_PROBABILITY = 1e-9
"""For a search. An int8 model rounds small ones to 0."""


class Reader(ABC):
    """Images are [height, width], from `to_input`. Not thread-safe."""

    glances = False
    """Whether it has `glance` and `glanced_line`."""

    def __init__(self, model: ModelFile) -> None:
        self.spec, self.coding = model.spec, coding_for(model.spec)

    @abstractmethod
    def probabilities(self, image: np.ndarray) -> np.ndarray:
        """[steps, classes], as the model's coding takes them."""

    @abstractmethod
    def explain(self, image: np.ndarray, reading: Reading, panels: Panels) -> None:
        """Show how it came to this reading."""

    def decoding_rule(self) -> str | None:
        """From the read graph's output to a text, if that graph is all that the model needs."""
        return None

    def read(self, image: np.ndarray, beam: int, constraint: "Constraint | None") -> Reading:
        """With a `beam` of 0, greedily."""
        return self._decode(self.probabilities(image), beam, constraint)

    def read_line(self, line: np.ndarray, beam: int, constraint: "Constraint | None") -> Reading:
        """The same for a scaled line."""
        return self.read(to_input(to_pixels(line, self.spec), self.spec), beam, constraint)

    def recount(self, line: np.ndarray, beam: int) -> Reading:
        """The likeliest text that is as long as a training label."""
        return self.read_line(line, beam, self._usual_lengths)

    @cached_property
    def _usual_lengths(self) -> "Constraint":
        from fedocr.runtime.search import Constraint

        return Constraint.from_pattern(f".{{{self.spec.min_length},{self.spec.max_length}}}")

    def glance(self, images: list[Any]) -> list[tuple[str, float] | None]:
        """The greedy text and confidence of each array that it can read in one call."""
        raise NotImplementedError

    def glanced_line(self, position: int) -> np.ndarray:
        """The scaled line of an image that the last `glance` read."""
        raise NotImplementedError

    def _decode(
        self, probabilities: np.ndarray, beam: int, constraint: "Constraint | None"
    ) -> Reading:
        if beam:
            possible = np.maximum(probabilities, LEAST_PROBABILITY)
            return to_reading(*self.coding.search(possible, beam, constraint))
        return to_reading(*self.coding.decode(probabilities))

    def log_likelihood(self, image: np.ndarray, text: str) -> float:
        targets = self.coding.encode([text])
        return float(self.coding.log_likelihood(self.probabilities(image)[None], targets)[0])

    def _image_graph(self, content: bytes, output: tuple[int, ...] | None) -> Graph:
        graph = Graph(content)
        if graph.input_shapes != [(1, self.spec.height, self.spec.width, 1)] or (
            output and graph.output_shapes != [(1, *output)]
        ):
            raise ValueError("its graph does not fit its manifest")
        return graph
