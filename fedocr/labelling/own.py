"""A picture's own label, as in FixMatch (Sohn et al., 2020): read plainly, learnt augmented.

It follows from that picture, its hint and the weights alone. No threshold depends on another
picture and nothing is drawn at random, so a bound on one line's influence holds with it.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from fedocr.core.preprocess import inputs_of
from fedocr.labelling.fitting import Fitting, as_ctc, fitting
from fedocr.labelling.hints import candidates
from fedocr.runtime.coding import coding_for
from fedocr.runtime.network import Network, block_size
from fedocr.runtime.recognizer import TURNED_ODDS, turn

SURE = 0.7
"""The mean confidence of the views, from which the model's reading is a label."""
ANCHORED = 0.8
"""The same for a run's starting weights, whose label then stays. Labels that only followed the
current weights would drift wherever one text shades into another, as on a counter's wheels.
"""
PLAIN = 0.98
"""From this confidence on, no other view is read."""
TEACHER_SURE, BOTH_AGREE = 0.6, 0.3
SETTLED = 0.99
"""Against a hint so sure, the model's reading could change nothing."""
MODEL_DOUBT = 0.1
"""Added to the model's chance of each of the teacher's texts, so that a weak one has no say."""
VIEWS = ((0.1, 0.1, 0.0), (-0.03, -0.08, 0.0), (0.08, 0.0, 0.12), (0.08, 0.0, -0.12))
"""Margins at the ends and above and below, in line heights, and a slant."""
FOUND = 0.5
"""The locator's score from which a frame's line is read."""
BLOCK = 128


class OwnLabel(NamedTuple):
    text: str
    is_turned: bool


@dataclass(frozen=True)
class Labeller:
    network: Network
    weights: np.ndarray
    pattern: str | None = None
    """Without one, any text of the model's lengths."""
    sure: float = SURE

    def labels(self, lines: Sequence[np.ndarray], hints: Sequence[str]) -> list[OwnLabel | None]:
        """For scaled lines. None where nobody is sure."""
        taught = [candidates(hint, self._allowed) if hint else ({}, False) for hint in hints]
        turned = [is_turned and _best(texts)[1] >= BOTH_AGREE for texts, is_turned in taught]
        lines = [turn(line) if flag else line for line, flag in zip(lines, turned, strict=True)]
        asked = [i for i, (texts, _) in enumerate(taught) if _best(texts)[1] < SETTLED]
        read: list[dict[str, float]] = [{} for _ in lines]
        for i, texts in zip(asked, self._read([lines[i] for i in asked]), strict=True):
            read[i] = texts
        chosen = [teachers_text(texts, own) for (texts, _), own in zip(taught, read, strict=True)]

        still_open = [i for i, text in enumerate(chosen) if not text]
        doubtful = [i for i in still_open if _best(read[i])[1] < TURNED_ODDS]
        for i, other in zip(doubtful, self._read([turn(lines[i]) for i in doubtful]), strict=True):
            if TURNED_ODDS * _best(other)[1] > _best(read[i])[1]:
                lines[i], read[i], turned[i] = turn(lines[i]), other, not turned[i]

        unsure = [i for i in still_open if _best(read[i])[1] < PLAIN]
        others = self._read([_view(lines[i], *view) for i in unsure for view in VIEWS])
        for at, i in enumerate(unsure):
            read[i] = _mean([read[i], *others[at * len(VIEWS) : (at + 1) * len(VIEWS)]])
        for i in still_open:
            text, confidence = _best(read[i])
            chosen[i] = text if confidence >= self.sure else ""
        coding = coding_for(self.network.spec)
        return [
            OwnLabel(text, is_turned) if text and not coding.objection(text) else None
            for text, is_turned in zip(chosen, turned, strict=True)
        ]

    @property
    def _allowed(self) -> Fitting:
        spec = self.network.spec
        pattern = self.pattern or f".{{{spec.min_length},{spec.max_length}}}"
        return fitting(spec.alphabet, pattern, spec.direction)

    def _read(self, lines: Sequence[np.ndarray]) -> list[dict[str, float]]:
        read: list[dict[str, float]] = []
        block = block_size(self.network.spec)
        for start in range(0, len(lines), block):
            inputs = inputs_of(lines[start : start + block], self.network.spec)
            read += map(self._texts, self.network.forward(self.weights, inputs))
        return read

    def _texts(self, rows: np.ndarray) -> dict[str, float]:
        spec = self.network.spec
        text, confidence = coding_for(spec).decode(rows)
        if confidence >= 0.9 and self._allowed.allows(
            text
        ):  # A search costs more than the network.
            return {text: confidence}
        return self._allowed.texts(as_ctc(rows, spec.coding))


def teachers_text(texts: dict[str, float], read: dict[str, float]) -> str:
    """The teacher's text, if it is sure or the model agrees. The model settles its doubts."""
    joint = {text: p * (read.get(text, 0.0) + MODEL_DOUBT) for text, p in texts.items()}
    text, weight = _best(joint)
    chance = weight / max(sum(joint.values()), 1e-30) * sum(texts.values())
    agrees = min(read.get(text, 0.0), chance) >= BOTH_AGREE
    return text if agrees or chance >= TEACHER_SURE else ""


def _best(texts: dict[str, float]) -> tuple[str, float]:
    return max(texts.items(), key=lambda item: item[1], default=("", 0.0))


def _mean(views: Sequence[dict[str, float]]) -> dict[str, float]:
    mean: dict[str, float] = defaultdict(float)
    for texts in views:
        for text, chance in texts.items():
            mean[text] += chance / len(views)
    return mean


def _view(line: np.ndarray, ends: float, above: float, slant: float) -> np.ndarray:
    rows, columns = line.shape
    linear = np.array([[1 + 2 * ends * min(rows / columns, 1), slant], [0, 1 + 2 * above]])
    centre = np.array([columns - 1, rows - 1]) / 2
    matrix, flags = np.column_stack([linear, centre - linear @ centre]), cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(
        line, matrix, (columns, rows), None, cv2.INTER_LINEAR | flags, cv2.BORDER_REPLICATE
    )
