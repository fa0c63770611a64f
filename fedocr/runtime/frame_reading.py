"""From a frame to the line that a recognizer reads, and from its reading back to the frame."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cv2
import numpy as np

from fedocr.core.boxes import Corners, rectangle, widened
from fedocr.core.frames import Frame
from fedocr.core.preprocess import scale_line
from fedocr.core.spec import ModelSpec
from fedocr.runtime.box_coding import Found
from fedocr.runtime.locating import FAINT, Finder
from fedocr.runtime.reading import Box, Reading

WHOLE_SCORE = 0.45
"""For an image that is taken for a line. Nothing says that it shows the one that matters."""
MARGINS = (0.13, 0.02, 0.13, 0.02)
"""Left, above, right and below, in line heights. A box is a little off, and must lose no stroke."""
OTHER_MARGINS = (
    (0.25, 0.04, 0.03, 0.04),
    (0.03, 0.04, 0.25, 0.04),
    (0.15, 0.11, 0.15, -0.05),
    (0.15, -0.05, 0.15, 0.11),
    (0.06, -0.04, 0.06, -0.04),
)


@dataclass(frozen=True)
class Located:
    frame: Frame
    corners: Corners
    score: float
    """The chance that it is the line that matters. At 0 there is none, and nothing to read."""
    spec: ModelSpec
    """The recognizer's."""
    scale: np.ndarray | float = 1.0
    """From the frame's pixels to those of the image that it was reduced from."""

    @classmethod
    def of(cls, frame: Frame, found: Found, spec: ModelSpec) -> "Located":
        return cls(frame, found.corners, found.score if found.score >= FAINT else 0.0, spec)

    @cached_property
    def line(self) -> np.ndarray:
        """Level, at the recognizer's scale."""
        return self._cut(MARGINS)

    def other_cuts(self) -> Iterator[np.ndarray]:
        return map(self._cut, OTHER_MARGINS)

    def _cut(self, margins: Sequence[float]) -> np.ndarray:
        line = self.frame.cut(widened(self.corners, *margins), self.spec.height)
        return scale_line(line, self.spec)

    def turned(self) -> "Located":
        return replace(self, corners=np.roll(self.corners, 2, 0))

    def placed(self, reading: Reading) -> Reading:
        """The reading of `line` as the frame's."""
        return Reading(
            reading.text,
            reading.confidence * self.score,
            reading.boxes and tuple(map(self._placed_character, reading.boxes)),
            tuple(round(value, 1) for value in (self.corners * self.scale).ravel().tolist()),
        )

    def _placed_character(self, box: Box) -> Box:
        cut = (widened(self.corners, *MARGINS) * self.scale).astype(np.float32)
        matrix = cv2.getPerspectiveTransform(rectangle(*self.line.shape[::-1]), cut)
        outline = rectangle(box.width, box.height) + (box.x, box.y)
        x, y, width, height = cv2.boundingRect(
            cv2.perspectiveTransform(outline[None], matrix).astype(np.float32).clip(min=0)
        )
        return replace(box, x=x, y=y, width=width, height=height)


def locate(finder: Finder, frames: Sequence[Frame], spec: ModelSpec) -> list[Located]:
    pairs = zip(frames, finder.find(frames), strict=True)
    return [Located.of(frame, _or_whole(found, frame, spec), spec) for frame, found in pairs]


def _or_whole(found: Found, frame: Frame, spec: ModelSpec) -> Found:
    """An image that was cut to its line has none of the surroundings that a locator goes by."""
    is_line = frame.width / frame.height >= max(0.6 * spec.width / spec.height, 2)
    if is_line and found.score < WHOLE_SCORE:
        return Found(rectangle(frame.width, frame.height), WHOLE_SCORE)
    return found


def voted(readings: Sequence[Reading]) -> Reading:
    """The text that the cuts of one line are surest of, at their mean confidence in it."""
    totals: dict[str, float] = defaultdict(float)
    for reading in readings:
        totals[reading.text] += reading.confidence
    text = max(totals, key=totals.__getitem__)
    return Reading(text, totals[text] / len(readings))
