"""How a locator's numbers stand for a line's corners. Places are shares of the view, 0 to 1.

Each cell of a grid gives a score, and then its own idea of the line:

    0, 1    from the cell's middle to the line's, in `REACH`es
    2, 3    the logarithms of its width and height, in `USUAL_SIZE`s
    4, 5    the cosine and sine of twice its angle
    6       its slant
    7, 8    how far it is from a parallelogram, in heights
    9, 10   the direction in which the text runs

Only the last two change when a line is turned by 180 degrees. So a network that cannot tell which
way is up still gives a box, where four averaged corners would fall together.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from fedocr.core.boxes import Corners, rectangle

NUMBERS = 11
REACH = 0.125
USUAL_SIZE = (0.4, 0.1)
FIXED_POINT = 4096
"""Targets are whole numbers, as all training graphs take them."""
_ALONG, _ACROSS = np.array([[-1, 1, 1, -1], [-1, -1, 1, 1]]) / 2
_TWIST = 2 * _ALONG * _ACROSS
SHARES = np.stack([_ALONG, _ACROSS, _TWIST], 1)


@dataclass(frozen=True)
class Found:
    corners: Corners
    score: float
    """The chance that the line that matters is there."""


def encode_box(corners: Corners | None, trust: float = 1.0) -> np.ndarray:
    """[1 + NUMBERS] int32: the weight of the line's numbers, and they as seen from (0, 0).

    The weight is 0 where there is no line.
    """
    if corners is None:
        return np.zeros(1 + NUMBERS, np.int32)
    along, across = _ALONG @ corners, _ACROSS @ corners
    width, angle = max(math.hypot(*along), 1e-3), math.atan2(along[1], along[0])
    cos, sin = math.cos(angle), math.sin(angle)
    height = max(abs(across[1] * cos - across[0] * sin), 1e-3)
    numbers = [
        trust,
        *(corners.mean(0) / REACH),
        *np.log(np.divide((width, height), USUAL_SIZE)),
        math.cos(2 * angle),
        math.sin(2 * angle),
        (across[0] * cos + across[1] * sin) / height,
        *(_TWIST @ corners / height),
        cos,
        sin,
    ]
    return np.rint(np.clip(numbers, -16, 16) * FIXED_POINT).astype(np.int32)


def to_logits(scores: Any) -> Any:
    """Scores stay as small as the box's numbers, with which they share a step when rounded."""
    return 4 * scores - 6


def decode_box(outputs: np.ndarray) -> Found:
    """From [cells, 1 + NUMBERS]. The cells that point where the best one does are averaged."""
    if not np.abs(outputs).max() < 1e6:  # Weights that have diverged find nothing.
        return Found(rectangle(1, 1), 0.0)
    logits, numbers = to_logits(outputs[:, 0]), outputs[:, 1:]
    best = int(logits.argmax())
    top = max(float(logits[best]), 0.0)  # "No line" has the logit 0.
    odds = np.exp(logits - top)
    middles = cell_middles(len(outputs)) + numbers[:, :2] * REACH
    height = math.exp(min(float(numbers[best, 3]), 3)) * USUAL_SIZE[1]
    agrees = np.square(middles - middles[best]).sum(1) <= max(0.6 * height, 0.03) ** 2
    shares = np.exp(logits[agrees] - logits[best])
    shares /= shares.sum()
    score = float(odds[agrees].sum() / (odds.sum() + math.exp(-top)))
    return Found(_corners(shares @ middles[agrees], shares @ numbers[agrees]), score)


def _corners(middle: np.ndarray, numbers: np.ndarray) -> Corners:
    _, _, width, height, cos2, sin2, slant, *twist, x, y = numbers.clip(-4, 4).tolist()
    width, height = (
        USUAL_SIZE[0] * math.exp(min(width, 1.1)),
        USUAL_SIZE[1] * math.exp(min(height, 2)),
    )
    angle = math.atan2(sin2, cos2) / 2
    angle += math.pi * (x * math.cos(angle) + y * math.sin(angle) < 0)
    cos, sin, slant = math.cos(angle), math.sin(angle), min(max(slant, -1), 1)
    vectors = [
        (width * cos, width * sin),
        (height * (slant * cos - sin), height * (slant * sin + cos)),
        [height * min(max(value, -0.4), 0.4) for value in twist],
    ]
    return (middle + SHARES @ vectors).astype(np.float32)


@cache
def cell_middles(cells: int) -> np.ndarray:
    """[cells, 2], row by row."""
    places = (np.arange(side := math.isqrt(cells), dtype=np.float32) + 0.5) / side
    return np.stack(np.meshgrid(places, places), 2).reshape(-1, 2)
