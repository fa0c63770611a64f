"""Other views of a line that was read with doubt, in case its crop was loose or tilted.

A network that had to read every scale and tilt would read well-cropped lines worse.
"""

from collections.abc import Iterator

import cv2
import numpy as np

from fedocr.core.spec import ModelSpec

CLOSER_BELOW = 0.7
"""The confidence from which no further view is read."""
CLOSER_ODDS = 0.85
"""A reading of such a view is never sure, as what was trimmed may have been a character."""
LOOSE_TRIM, TILTED_TRIM = (0.2, 0.3), (0.15, 0.08)
"""From the top and the bottom, and from each end, in units of the line's height."""
RISE, MAX_SLOPE = 0.35, 0.12
"""From one end to the other in those units, and at most for each column."""


def closer_views(line: np.ndarray, spec: ModelSpec) -> Iterator[np.ndarray]:
    """A scaled line without its margins, and then levelled from either tilt."""
    rows, columns = line.shape
    yield _view(line, spec, *LOOSE_TRIM, 0.0)
    if columns >= 2 * rows:
        slope = min(RISE * rows / columns, MAX_SLOPE)
        yield from (_view(line, spec, *TILTED_TRIM, sign * slope) for sign in (1, -1))


def _view(
    line: np.ndarray, spec: ModelSpec, down: float, across: float, slope: float
) -> np.ndarray:
    rows, columns = line.shape
    tall, wide = 1 - 2 * down, columns - 2 * min(across * rows, 0.15 * columns)
    width = spec.width if spec.stretch else min(round(wide / tall), spec.width)
    step = wide / width
    # From the view's pixels to the line's. Their centres meet.
    x, y, shear, rise = (width - 1) / 2, (rows - 1) / 2, -slope * tall, slope * step
    left, top = (columns - 1) / 2 - (step * x + shear * y), y - (rise * x + tall * y)
    matrix = np.array([[step, shear, left], [rise, tall, top]])
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(line, matrix, (width, rows), None, flags, cv2.BORDER_REPLICATE)
