"""SqueezedText: salience maps, the characters in them, and then the corrector."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from rapidfuzz.distance import Levenshtein

from fedocr.runtime.bits.network import BitNetwork
from fedocr.runtime.bits.plan import is_binary
from fedocr.runtime.corrector import LENIENCE, PREFIX, Corrector, State, as_tokens, layout_for
from fedocr.runtime.extraction import CORE_HEIGHT, CORE_WIDTH, Detection, extract, vote
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers.base import LEAST_PROBABILITY, Reader
from fedocr.runtime.readers.decoding import Classes, Decoding
from fedocr.runtime.readers.panels import Panels
from fedocr.runtime.reading import Box, Reading, to_reading

if TYPE_CHECKING:
    from fedocr.runtime.search import Constraint

MOST_MAPS, FAINTEST_MAP = 10, 0.1
VOTING = "voting"
"""A model with this array reads by `vote`, and looks twice below the confidence that it holds."""


class SalienceReader(Reader):
    maps: Callable[[np.ndarray], np.ndarray]
    """From an image to [rows, columns, classes] probabilities, which last until the next call."""

    def __init__(self, model: ModelFile) -> None:
        super().__init__(model)
        spec, self._stride = self.spec, self.spec.options["stride"]
        if is_binary(spec):
            self.maps = BitNetwork(spec, model.arrays)
        else:
            shape = (spec.height // self._stride, spec.steps, spec.classes)
            graph = self._image_graph(model.read_graph, shape)
            self.maps = lambda image: graph(image[None, :, :, None])[0][0]
        self._sure = model.arrays[VOTING].item() if VOTING in model.arrays else None
        self.corrector = None
        if f"{PREFIX}keys" in model.arrays:
            tensors = layout_for(spec.classes, len(model.arrays[f"{PREFIX}keys"])).tensors
            weights = {t.name: model.arrays[PREFIX + t.name].reshape(t.shape) for t in tensors}
            self.corrector = Corrector({name: w.astype(np.float32) for name, w in weights.items()})

    def probabilities(self, image: np.ndarray) -> np.ndarray:
        return _pooled_columns(self.maps(image))

    def candidates(self, maps: np.ndarray) -> list[Detection]:
        """What the corrector is shown."""
        return extract(maps, LENIENCE * self.spec.options["threshold"])

    def read(self, image: np.ndarray, beam: int, constraint: "Constraint | None") -> Reading:
        maps = self.maps(image)
        if self.corrector:
            return self._corrected(self.corrector, maps, beam, constraint)
        found = self._characters(image, maps := maps.copy())
        text = "".join(self.spec.alphabet[d.label - 1] for d in found)
        chances = _chances(found)
        if not beam:
            return to_reading(text, min(math.prod(chances), 1), self._boxes(text, found, chances))
        possible = np.maximum(_pooled_columns(maps), LEAST_PROBABILITY)
        sought, confidence = self.coding.search(possible, beam, constraint)
        sources = _sources(text, sought)
        located = [found[index] for index in sources if found]
        chances = [d.chances.item(self.spec.alphabet.index(c) + 1) for d, c in zip(located, sought)]  # noqa: B905
        return to_reading(sought, confidence, self._boxes(sought, located, chances))

    def explain(self, image: np.ndarray, reading: Reading, panels: Panels) -> None:
        maps = self.maps(image).copy()
        panels.add_line("Characters and their boxes", boxes=reading.boxes or ())
        panels.add_salience("Salience of any character", 1 - maps[..., 0], 0.8)
        peaks = maps.max((0, 1))
        for label in sorted(np.argsort(-peaks[1:])[:MOST_MAPS] + 1):
            if peaks[label] >= FAINTEST_MAP:
                panels.add_salience(f"Salience of {panels.name(label, '')}", maps[..., label], 0.6)

    def _characters(self, image: np.ndarray, maps: np.ndarray) -> list[Detection]:
        threshold = self.spec.options["threshold"]
        if self._sure is None:
            return extract(maps, threshold)
        if math.prod(_chances(found := vote(maps, threshold))) >= self._sure:
            return found
        # A shift by one pixel flips many bits, so the two looks err in different places.
        shifted = np.pad(image[:-1, :-1], [(1, 0), (1, 0)], "edge")
        return vote((maps + self.maps(shifted)) / 2, threshold)

    def _corrected(
        self, corrector: Corrector, maps: np.ndarray, beam: int, constraint: "Constraint | None"
    ) -> Reading:
        if not (found := self.candidates(maps)):
            return Reading("", 0.0, ())
        memory, start = corrector.encode(as_tokens(found, maps.shape)[None])

        def step(state: State, classes: Classes) -> tuple[np.ndarray, State]:
            chances, state = corrector.step(memory, state, classes[-1:] or (0,))
            return chances[0], state

        decoding = Decoding(self.spec, step, start)
        classes = decoding.best(beam, constraint)
        text, states = (
            decoding.text(classes),
            (decoding.after(classes[:n])[1] for n in range(len(classes))),
        )
        attended = [found[state.attention[0, 1:-1].argmax()] for state in states]
        boxes = self._boxes(text, attended, decoding.chances(classes))
        return to_reading(text, decoding.probability(classes), boxes)

    def _boxes(
        self, text: str, found: Sequence[Detection], chances: Sequence[float]
    ) -> tuple[Box, ...]:
        across, down = (CORE_WIDTH, CORE_HEIGHT) if self.spec.options["mask"] == "core" else (1, 1)
        stride, boxes = self._stride, []
        for character, d, chance in zip(text, found, chances, strict=False):
            width, height = stride * d.width / across, stride * d.height / down
            # A cell stands for the last pixel of its square.
            x, y = (stride * c + (stride - 1) / 2 for c in (d.x + d.width / 2, d.y + d.height / 2))
            boxes.append(
                Box(character, x - width / 2, y - height / 2, width, height, min(chance, 1))
            )
        return tuple(boxes)


def _chances(found: Sequence[Detection]) -> list[float]:
    return [d.chances.item(d.label) / (1 - d.chances.item(0)) for d in found]


def _pooled_columns(maps: np.ndarray) -> np.ndarray:
    """[columns, classes], as `models.squeezedtext.pooled_columns` pools them for CTC."""
    logs = np.log(np.maximum(maps, 1e-30))
    margins = logs - logs[..., :1]
    pooled = (margins[1:] + margins[:-1]).max(0) / 2
    odds = np.exp(pooled - pooled.max(1, keepdims=True))
    return odds / odds.sum(1, keepdims=True)


def _sources(found: str, sought: str) -> list[int]:
    """For each character that was sought, the nearest on a cheapest edit path from those found."""
    return [
        min(edit.src_start + offset, max(edit.src_end - 1, 0))
        for edit in Levenshtein.opcodes(found, sought)
        for offset in range(edit.dest_end - edit.dest_start)
    ]
