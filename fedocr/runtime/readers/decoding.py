"""Reading one character after another, each from those before it."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from fedocr.core.spec import ModelSpec
from fedocr.runtime.readers.base import LEAST_PROBABILITY

if TYPE_CHECKING:
    from fedocr.runtime.search import Constraint

Classes = tuple[int, ...]
Step = Callable[[Any, Classes], tuple[np.ndarray, Any]]
"""From the last state and the classes so far to the next class's probabilities and a new state."""


class Decoding:
    """Of one image. No step is taken twice. Class 0 ends the text."""

    def __init__(self, spec: ModelSpec, step: Step, start: Any) -> None:
        self._spec, self._step, self._start = spec, step, start
        self._taken: dict[Classes, tuple[np.ndarray, Any]] = {}

    def after(self, classes: Classes) -> tuple[np.ndarray, Any]:
        if classes not in self._taken:
            state = self.after(classes[:-1])[1] if classes else self._start
            self._taken[classes] = self._step(state, classes)
        return self._taken[classes]

    def greedy(self) -> Classes:
        classes: Classes = ()
        while len(classes) < self._spec.max_length:
            if not (best := int(self.after(classes)[0].argmax())):
                break
            classes += (best,)
        return classes

    def best(self, beam: int, constraint: "Constraint | None") -> Classes:
        if not beam:
            return self.greedy()
        from fedocr.runtime.search import stepwise_beam_search

        def row(classes: Classes) -> np.ndarray:
            return np.maximum(self.after(classes)[0], LEAST_PROBABILITY)

        spec = self._spec
        return stepwise_beam_search(row, spec.max_length, spec.alphabet, beam, constraint)

    def chances(self, classes: Classes) -> list[float]:
        """Of each class, and of the end if there was room to go on."""
        ended = (*classes, 0)[: self._spec.max_length]
        return [self.after(classes[:place])[0].item(label) for place, label in enumerate(ended)]

    def probability(self, classes: Classes) -> float:
        return min(math.prod(self.chances(classes)), 1.0)

    def text(self, classes: Classes) -> str:
        return "".join(self._spec.alphabet[label - 1] for label in classes)
