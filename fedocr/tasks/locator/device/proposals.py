"""Boxes for frames that have only a text: the locator's own, where their reading agrees with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from rapidfuzz.distance import Levenshtein

from fedocr.core.boxes import Corners
from fedocr.core.frames import Frame
from fedocr.core.preprocess import inputs_of
from fedocr.data.lines import Lines
from fedocr.runtime.coding import coding_for
from fedocr.runtime.frame_reading import Located
from fedocr.runtime.locating import Finder
from fedocr.runtime.network import CHUNK
from fedocr.runtime.pair import NetworkPair
from fedocr.runtime.recognizer import turn

NEAR_SHARE = 0.2
"""Of a text's characters may be misread, if the locator is sure."""
SURE = 0.8
TRUST = 0.1
"""A locator that learnt as much from its own corners as from given ones would keep their faults."""


@dataclass(frozen=True)
class Example:
    position: int
    """Of its frame."""
    corners: Corners | None
    """None for a frame without a line."""
    is_near: bool = False
    """Read only nearly right. It has most to teach the recognizer, but its box may be off."""
    trust: float = 1.0
    """In its corners."""


def finder_of(pair: NetworkPair, weights: np.ndarray) -> Finder:
    return Finder(partial(pair.locator.forward, weights[pair.locating]), pair.locator.spec.height)


def proposals(
    frames: Lines,
    positions: Sequence[int],
    pair: NetworkPair,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[Example]:
    """They follow from this round's weights alone, so a site keeps nothing between rounds."""
    finder, coding = finder_of(pair, weights), coding_for(pair.spec)

    def read(lines: list[np.ndarray]) -> list[str]:
        inputs = inputs_of(lines, pair.spec)
        return [coding.decode(rows)[0] for rows in pair.forward(weights, inputs)]

    for start in range(0, len(positions), CHUNK):
        chunk = positions[start : start + CHUNK]
        shown = [Frame(frames.line(position)) for position in chunk]
        answers = zip(shown, finder.propose(shown, rng), strict=True)
        located = [Located.of(frame, found, pair.spec) for frame, found in answers]
        labels, lines = [frames.text(p) for p in chunk], [place.line for place in located]
        upright = read(lines)
        turned = upright if upright == labels else read([turn(line) for line in lines])
        rows = zip(chunk, located, labels, upright, turned, strict=True)
        for position, place, label, text, other in rows:
            if place.score and label in (text, other):
                yield Example(position, np.roll(place.corners, 2 * (text != label), 0), trust=TRUST)
            elif place.score >= SURE and _is_near(label, text):
                yield Example(position, place.corners, is_near=True)


def _is_near(label: str, text: str) -> bool:
    """A character that is missing or extra is more often the box's fault than the reader's."""
    return len(text) == len(label) and Levenshtein.distance(label, text) <= NEAR_SHARE * len(label)
