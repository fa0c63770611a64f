"""A whole camera frame, and the views of it that a network is shown."""

import math
from typing import Any

import cv2
import numpy as np

from fedocr.core.boxes import Corners, cut_line, size_of
from fedocr.core.images import ImageSource, load_image

View = np.ndarray
"""[2, 3]: the affine map from a view's square, 0 to 1 on both axes, to the frame's pixels."""
LONGEST_SIDE = 2048
CLOSE_SIDE = 1.8
"""Of a close view, in units of the line's width."""
CLOSE_ASPECT = 6.0
"""A longer line is stretched in height, so that its edges can still be told."""


class Frame:
    """A grey image with its halvings, which are made when first needed."""

    def __init__(self, image: np.ndarray) -> None:
        self.height, self.width = image.shape
        self._levels = [image]

    @property
    def image(self) -> np.ndarray:
        return self._levels[0]

    def show(self, view: View, size: int) -> np.ndarray:
        """[size, size] uint8. What lies outside the frame has a flat grey."""
        (a, b, x), (c, d, y) = view.tolist()
        a, b, c, d = a / size, b / size, c / size, d / size
        image, scale = self._level(math.sqrt(abs(a * d - b * c)))
        matrix = scale[:, None] * [[a, b, x + (a + b) / 2], [c, d, y + (c + d) / 2]]
        matrix[:, 2] -= 0.5  # OpenCV counts from a pixel's middle.
        flags, grey = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, cv2.mean(image[::8, ::8])[0]
        return cv2.warpAffine(image, matrix, (size, size), None, flags, cv2.BORDER_CONSTANT, grey)

    def cut(self, corners: Corners, height: int) -> np.ndarray:
        """The line, level. A large one is cut at less than its own size, but above `height`."""
        image, scale = self._level(size_of(corners)[1] / (2 * height))
        return cut_line(image, (corners * scale).astype(np.float32))

    def _level(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The halving to sample every `step` pixels of the frame, and its scale in x and y."""
        wanted = max(round(math.log2(max(step, 1))), 0)
        while len(self._levels) <= wanted and min(self._levels[-1].shape) >= 2:
            rows, columns = self._levels[-1].shape
            self._levels.append(cv2.resize(self._levels[-1], (columns // 2, rows // 2)))
        image = self._levels[min(wanted, len(self._levels) - 1)]
        return image, np.array([image.shape[1] / self.width, image.shape[0] / self.height])


def load_frame(source: ImageSource, longest: int = LONGEST_SIDE) -> tuple[Frame, np.ndarray]:
    """The frame, halved until it is at most `longest` across, and the source's width and height.

    A JPEG is decoded at the smaller size, so a large photograph never takes its full memory.
    """
    stored: list[int] = []

    def reduce(image: Any) -> None:
        stored.extend(image.size)
        factor = 2 ** max(math.ceil(math.log2(max(image.size) / longest)), 0)
        image.draft(None, tuple(max(side // factor, 1) for side in image.size))
        stored.extend(image.size)

    grey = load_image(source, opened=reduce)
    size = grey.shape[::-1]
    if stored:  # The camera may have stored it on its side.
        size = tuple(stored[:2] if list(size) == stored[2:] else stored[1::-1])
    while max(grey.shape) > longest:
        grey = cv2.resize(grey, tuple(max(side // 2, 1) for side in grey.shape[::-1]))
    return Frame(grey), np.array(size)


def square_view(
    centre: np.ndarray | tuple[float, float], side: float, angle: float = 0.0, squeeze: float = 1.0
) -> View:
    """`angle` is that of its x axis, clockwise in radians. Its height is `squeeze` of its side."""
    cos, sin = side * math.cos(angle), side * math.sin(angle)
    x, y = centre[0] - (cos - squeeze * sin) / 2, centre[1] - (sin + squeeze * cos) / 2
    return np.array([[cos, -squeeze * sin, x], [sin, squeeze * cos, y]])


def whole_view(frame: Frame, angle: float = 0.0) -> View:
    return square_view((frame.width / 2, frame.height / 2), max(frame.width, frame.height), angle)


def close_view(corners: Corners) -> View:
    """Around a line, which lies level in it."""
    width, height = (max(side, 1.0) for side in size_of(corners))
    squeeze = min(CLOSE_ASPECT * height / width, 1)
    side = CLOSE_SIDE * max(width, 1.5 * height)
    return square_view((corners.sum(0) / 4).tolist(), side, angle_of(corners), squeeze)


def angle_of(corners: Corners) -> float:
    x, y = (b - a + c - d for a, b, c, d in corners.T.tolist())
    return math.atan2(y, x)


def to_frame(points: np.ndarray, view: View) -> np.ndarray:
    return (points @ view[:, :2].T + view[:, 2]).astype(np.float32)


def to_view(points: np.ndarray, view: View) -> np.ndarray:
    return to_frame(points, cv2.invertAffineTransform(view))
