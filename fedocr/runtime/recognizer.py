"""Reading lines with a model file."""

import os
import threading
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fedocr.data.images import load_image
from fedocr.data.sample import Sample
from fedocr.errors import UserError
from fedocr.runtime.coding import coding_for
from fedocr.runtime.litert import Graph
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.preprocess import scale_line, standardize, to_pixels

if TYPE_CHECKING:
    from fedocr.runtime.search import Constraint

Image = str | os.PathLike[str] | Sample | np.ndarray

TURNED_ODDS = 0.3
"""A reading of the line turned by 180 degrees counts this much against the upright one."""
TOO_SHORT_ODDS = 0.1
"""A text shorter than any training label is mostly a stray shape, read as a character or two."""
DEFAULT_BEAM = 16


@dataclass(frozen=True, slots=True)
class Reading:
    text: str
    confidence: float
    """An estimate of the chance that the whole text is right; 0 when no text was found."""


def read_either_way(read_upright: Callable[[np.ndarray], Reading], line: np.ndarray) -> Reading:
    """Models learn to find no text in an upside-down line, so a doubtful line is turned."""
    upright = read_upright(line)
    if upright.confidence >= TURNED_ODDS:
        return upright
    return better_way(upright, read_upright(turn(line)))


def better_way(upright: Reading, turned: Reading) -> Reading:
    return turned if turned.confidence * TURNED_ODDS > upright.confidence else upright


def turn(line: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(line[::-1, ::-1])


def to_reading(text: str, confidence: float) -> Reading:
    return Reading(text, confidence if text else 0.0)


class Recognizer:
    """Reads one line of text from an image. Threads may share one."""

    def __init__(
        self, model: ModelFile, beam: int | None = None, constraint: "Constraint | None" = None
    ) -> None:
        self.model = model
        self._spec = model.spec
        self._coding = coding_for(model.spec)
        self._beam = beam or (DEFAULT_BEAM if constraint else 0)
        self._constraint = constraint
        self._graph = Graph(model.read_graph)
        self._lock = threading.Lock()
        if self._graph.input_shapes != [(1, self._spec.height, self._spec.width, 1)] or (
            self._graph.output_shapes != [(1, self._spec.steps, self._spec.classes)]
        ):
            raise ValueError("its graph does not fit its manifest")

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        beam: int | None = None,
        pattern: str | None = None,
        words: Iterable[str] | Path | None = None,
    ) -> "Recognizer":
        """Decoding is greedy unless a beam width, a regular expression or a word list is given."""
        if beam is not None and not 1 <= beam <= 1000:
            raise UserError(f"the beam width must be from 1 to 1000, not {beam}.")
        constraint = _constraint(pattern, words)
        model = ModelFile.load(Path(path))
        if constraint and not constraint.can_be_met(model.spec.alphabet):
            raise UserError(
                f"nothing that the pattern or word list allows can be spelled with the alphabet "
                f"of {path}: {model.spec.alphabet[:100]!r}."
            )
        try:
            return cls(model, beam, constraint)
        except (ValueError, RuntimeError) as error:
            raise UserError(f"{path} is damaged ({error}).") from error

    def read(self, image: Image) -> Reading:
        """`image` is a path, or an array as OpenCV gives it: grey, BGR or BGRA."""
        return self.read_line(scale_line(load_image(image), self._spec))

    def read_line(self, line: np.ndarray) -> Reading:
        """Read a grey line that already has the model's height."""
        reading = read_either_way(self._read_upright, line)
        if len(reading.text) < self._spec.min_length:
            return Reading(reading.text, reading.confidence * TOO_SHORT_ODDS)
        return reading

    def label_probability(self, image: Image, text: str) -> float:
        """The probability that the model gives to `text`, whichever way up the line is."""
        text = unicodedata.normalize("NFC", text)
        if self._coding.objection(text):
            return 0.0
        line = scale_line(load_image(image), self._spec)
        both = np.stack([self.probabilities(to_pixels(x, self._spec)) for x in (line, turn(line))])
        targets = self._coding.encode([text, text])
        return float(np.exp(self._coding.log_likelihood(both, targets).max()))

    def probabilities(self, pixels: np.ndarray) -> np.ndarray:
        """[height, width] pixels on the 0-1 scale give [steps, classes]."""
        with self._lock:
            return self._graph(standardize(pixels)[None, :, :, None])[0][0]

    def _read_upright(self, line: np.ndarray) -> Reading:
        probabilities = self.probabilities(to_pixels(line, self._spec))
        if self._beam:
            possible = np.maximum(probabilities, 1e-9)  # An int8 model rounds small ones to 0.
            return to_reading(*self._coding.search(possible, self._beam, self._constraint))
        return to_reading(*self._coding.decode(probabilities))


def _constraint(pattern: str | None, words: Iterable[str] | Path | None) -> "Constraint | None":
    if pattern is None and words is None:
        return None
    from fedocr.runtime.search import Constraint

    if words is None:
        return Constraint.from_pattern(str(pattern))
    if pattern is not None:
        raise UserError("give a pattern or a word list, not both.")
    if isinstance(words, str | Path):
        return Constraint.from_word_file(Path(words))
    return Constraint.from_words(words)
