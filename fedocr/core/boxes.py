"""A line's four corners in a larger image, and cutting the line out.

Corners are [4, 2], x and y, clockwise from the text's top left. Pixel (0, 0) reaches from 0 to 1.
"""

from collections import OrderedDict
from collections.abc import Sequence
from math import dist

import cv2
import numpy as np

from fedocr.core.colour import to_grey
from fedocr.core.errors import UserError
from fedocr.core.images import load_image, load_picture
from fedocr.core.sample import Sample
from fedocr.core.spec import Grey

Corners = np.ndarray
PAGE_BYTES = 32 * 2**20
"""Decoded pages are kept up to this size, for their further lines. The last one always is."""


def corners_of(box: Sequence[float] | np.ndarray) -> Corners:
    return np.asarray(box, np.float32).reshape(4, 2)


def rectangle(width: float, height: float) -> Corners:
    return np.array([[0, 0], [width, 0], [width, height], [0, height]], np.float32)


def size_of(corners: Corners) -> tuple[float, float]:
    """Along the text, and across it."""
    a, b, c, d = corners.tolist()  # On so few numbers, NumPy's calls cost more than they save.
    return (dist(a, b) + dist(d, c)) / 2, (dist(a, d) + dist(b, c)) / 2


def widened(corners: Corners, left: float, above: float, right: float, below: float) -> Corners:
    """With margins, in units of the line's height."""
    width, height = size_of(corners)
    along, across = (corners[1] - corners[0]) * (height / max(width, 1)), corners[3] - corners[0]
    shares = [[-left, -above], [right, -above], [right, below], [-left, below]]
    return corners + np.array(shares, np.float32) @ np.array([along, across])


def cut_line(image: np.ndarray, corners: Corners) -> np.ndarray:
    """Level, and at its own size. An upright box in whole pixels gives exactly those pixels."""
    width, height = (max(round(side), 1) for side in size_of(corners))
    # OpenCV counts from the middle of a pixel.
    matrix = cv2.getPerspectiveTransform(rectangle(width, height) - 0.5, corners - 0.5)
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(image, matrix, (width, height), None, flags, cv2.BORDER_REPLICATE)


def corners_within(sample: Sample, width: float, height: float) -> Corners:
    """The sample's box, which may overhang its image by up to a quarter on each side."""
    assert sample.box
    corners = corners_of(sample.box)
    shares = corners / (width, height) - 0.5
    if np.abs(shares).max() > 0.75 or np.abs(shares.mean(0)).max() > 0.5:
        cause = f"lies outside the image, which is {width:g}x{height:g}"
    elif min(size_of(corners)) < 2:
        cause = "is under 2 pixels wide or high"
    else:
        return corners
    place = f"{sample.origin}: {sample.path}" if sample.origin else sample.path
    raise UserError(f"{place}: the box {cause}. Give it in this image's pixels.")


class LineLoader:
    """Gives each sample's line: what its box holds, or else its whole image."""

    def __init__(self, grey: Grey = "luma") -> None:
        self._grey: Grey = grey
        self._pages: OrderedDict[str, np.ndarray] = OrderedDict()

    def __call__(self, sample: Sample) -> np.ndarray:
        if sample.box is None:
            return load_image(sample, self._grey)
        page = self._page(sample)
        line = cut_line(page, corners_within(sample, page.shape[1], page.shape[0]))
        return to_grey(line, self._grey)

    def _page(self, sample: Sample) -> np.ndarray:
        if not sample.path:
            return load_picture(sample, self._grey)
        if sample.path not in self._pages:
            while sum(page.nbytes for page in self._pages.values()) > PAGE_BYTES:
                self._pages.popitem(last=False)
            self._pages[sample.path] = load_picture(sample, self._grey)
        self._pages.move_to_end(sample.path)
        return self._pages[sample.path]


def load_line(sample: Sample, grey: Grey = "luma") -> np.ndarray:
    """For a lone sample. A `LineLoader` decodes a page only once for all of its lines."""
    return LineLoader(grey)(sample)
