"""Light-Former: one graph encodes the image, and another gives one character each time it runs."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fedocr.runtime.codes import codebook_of
from fedocr.runtime.litert import Graph
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers.base import Reader
from fedocr.runtime.readers.decoding import Classes, Decoding
from fedocr.runtime.readers.panels import Panels
from fedocr.runtime.reading import Reading, to_reading

if TYPE_CHECKING:
    from fedocr.runtime.search import Constraint

Classifier = Callable[[np.ndarray], np.ndarray]
NEAREST, MOST_STEPS = 5, 40
MISCOUNT = 0.85
"""A length is tried if the counter's sum is within this of it."""


class State(NamedTuple):
    past: np.ndarray
    """[1, steps, ...]: the self-attention's keys and values so far."""
    projection: np.ndarray
    """The step's logits, or the values whose signs are its code."""
    attention: np.ndarray


def softmax(logits: np.ndarray) -> np.ndarray:
    odds = np.exp(logits - logits.max())
    return odds / odds.sum()


class StepwiseReader(Reader):
    def __init__(self, model: ModelFile) -> None:
        super().__init__(model)
        self.codebook = codebook_of(model.arrays, self.spec.classes)
        self._encode, self._step = (
            self._image_graph(model.read_graph, None),
            Graph(model.step_graph),
        )
        memory, token, place, past = self._step.input_shapes
        self._head = self.codebook.length if self.codebook else self.spec.classes
        self._takes_codes, self._past_shape = len(token) == 2, past
        self._places = np.eye(self.spec.steps, dtype=np.float32)[:, None]
        if (
            [memory] != self._encode.output_shapes
            or place != (1, self.spec.steps)
            or self._step.output_shapes != [(1, self._head + memory[1] + past[2])]
        ):
            raise ValueError("its graphs do not fit its manifest")

    def best(
        self, image: np.ndarray, beam: int = 0, constraint: "Constraint | None" = None
    ) -> tuple[Decoding, Classes]:
        found = [(each, each.best(beam, constraint)) for each in self._decodings(image)]
        return max(found, key=lambda pair: pair[0].probability(pair[1]))

    def read(self, image: np.ndarray, beam: int, constraint: "Constraint | None") -> Reading:
        decoding, classes = self.best(image, beam, constraint)
        return to_reading(decoding.text(classes), decoding.probability(classes))

    def log_likelihood(self, image: np.ndarray, text: str) -> float:
        classes = tuple(self.coding.encode([text])[0, : len(text)].tolist())
        return math.log(max(1e-300, *(d.probability(classes) for d in self._decodings(image))))

    def probabilities(self, image: np.ndarray) -> np.ndarray:
        """Along the network's own greedy reading, as Keras gives them: with one length, and by
        Hamming distance alone. The rows after its end are even.
        """
        classify, spec = self.codebook.probabilities if self.codebook else softmax, self.spec
        decoding = self._decoding(self._encode(image[None, :, :, None])[0], classify)
        rows = np.full((spec.steps, spec.classes), 1 / spec.classes, np.float32)
        classes = decoding.greedy()
        for place in range(min(len(classes) + 1, spec.steps)):
            rows[place] = decoding.after(classes[:place])[0]
        return rows

    def explain(self, image: np.ndarray, reading: Reading, panels: Panels) -> None:
        (decoding, classes), spec, codebook = self.best(image), self.spec, self.codebook
        classes = classes[:MOST_STEPS] or (0,)
        taken = [decoding.after(classes[:place]) for place in range(len(classes))]
        names = [panels.name(label, "end") for label in classes]
        columns = spec.width // (8 if spec.options["backbone"] == "plain" else 4)
        attention = np.stack([state.attention.reshape(-1, columns).sum(0) for _, state in taken])
        panels.add_line("The line")
        panels.add_map("Where each step looks", attention / attention.max(1, keepdims=True), names)
        rows = []
        for chances, state in taken:
            scores = codebook.distances(state.projection) if codebook else chances
            nearest = np.argsort(-chances, kind="stable")[:NEAREST]
            rows.append([f"{panels.name(label, 'end')}  {scores[label]:.3g}" for label in nearest])
        title = "The likeliest classes, with their probabilities"
        if codebook:
            title = f"The nearest codes, with their distances in bits of {codebook.length}"
        panels.add_table(title, rows)

    def _decodings(self, image: np.ndarray) -> list[Decoding]:
        """One for each length that the counter leaves open. A miscount would shift the attention
        off the characters, so the wrong length reads with less confidence.
        """
        (memory,) = self._encode(image[None, :, :, None])
        classify = self.codebook.settled if self.codebook else softmax
        counted, decodings = float(memory[..., -1].sum()), []
        if not self.spec.options["counter"] or not counted > 0.5:
            return [self._decoding(memory, classify)]
        shortest = max(math.ceil(counted - MISCOUNT), 1)
        for length in range(shortest, math.floor(counted + MISCOUNT) + 1):
            scaled = memory.copy()
            scaled[..., -1] *= length / counted
            decodings.append(self._decoding(scaled, classify))
        return decodings

    def _decoding(self, memory: np.ndarray, classify: Classifier) -> Decoding:
        def step(state: State, classes: Classes) -> tuple[np.ndarray, State]:
            token = self._token(classes[-1] if classes else 0)
            row = self._step(memory, token, self._places[len(classes)], state.past)[0][0]
            projection, attention, fresh = np.split(row, [self._head, self._head + memory.shape[1]])
            past = state.past.copy()
            past[0, len(classes)] = fresh
            return classify(projection), State(past, projection, attention)

        nothing = np.zeros(self._past_shape, np.float32)
        return Decoding(self.spec, step, State(nothing, nothing, nothing))

    def _token(self, label: int) -> np.ndarray:
        if self.codebook and self._takes_codes:
            return self.codebook.signs(label)[None]
        return np.array([label], np.int32)
