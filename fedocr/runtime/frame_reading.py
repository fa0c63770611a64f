"""From a frame to the line that a recognizer reads, and from its reading back to the frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from fedocr.core.boxes import Corners, rectangle
from fedocr.core.frames import Frame
from fedocr.core.preprocess import scale_line
from fedocr.core.spec import ModelSpec
from fedocr.runtime.box_coding import Found
from fedocr.runtime.locating import FAINT, Finder
from fedocr.runtime.reading import Box, Reading


@dataclass(frozen=True)
class Located:
    line: np.ndarray
    """Level, at the recognizer's scale."""
    corners: Corners
    score: float
    """The chance that it is the line that matters. At 0 there is none, and nothing to read."""

    @classmethod
    def cut(cls, frame: Frame, found: Found, spec: ModelSpec) -> "Located":
        line = scale_line(frame.cut(found.corners, spec.height), spec)
        return cls(line, found.corners, found.score if found.score >= FAINT else 0.0)

    def in_source(self, frame: Frame, size: np.ndarray) -> "Located":
        """In the pixels of the image that the frame was reduced from."""
        corners = self.corners * size / (frame.width, frame.height)
        return replace(self, corners=corners.astype(np.float32))

    def placed(self, reading: Reading, is_turned: bool = False) -> Reading:
        """The line's reading as the frame's."""
        if not self.score:
            return Reading("", 0.0)
        corners = np.roll(self.corners, 2 * is_turned, 0)
        return Reading(
            reading.text,
            reading.confidence * self.score,
            reading.boxes and tuple(map(self._placed_character, reading.boxes)),
            tuple(round(value, 1) for value in corners.ravel().tolist()),
        )

    def _placed_character(self, box: Box) -> Box:
        matrix = cv2.getPerspectiveTransform(rectangle(*self.line.shape[::-1]), self.corners)
        outline = rectangle(box.width, box.height) + (box.x, box.y)
        x, y, width, height = cv2.boundingRect(
            cv2.perspectiveTransform(outline[None], matrix).astype(np.float32).clip(min=0)
        )
        return replace(box, x=x, y=y, width=width, height=height)


def locate(finder: Finder, frames: Sequence[Frame], spec: ModelSpec) -> list[Located]:
    """`spec` is the recognizer's."""
    pairs = zip(frames, finder.find(frames), strict=True)
    return [Located.cut(frame, found, spec) for frame, found in pairs]
