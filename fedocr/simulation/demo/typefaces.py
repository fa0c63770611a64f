"""Eight makes of meter, each with digits that are drawn here, and are in no font of the bases.

A digit is a list of strokes, and a stroke a row of points `xy`, from 00 at the top left to 48.
A stroke that begins with # is a filled block.
"""

from collections.abc import Callable
from functools import cache

import cv2
import numpy as np

HEIGHT, WIDTH = 64, 44
"""Of a digit's cell, which is about twice what a camera keeps."""

_POSTAL = (
    "00 40 48 08 00", "04 40 48", "00 40 44 08 48", "00 40 04 44 08", "00 04 44, 40 48",
    "40 00 04 44 48 08", "40 04 08 48 44 04", "00 40 04 08", "04 00 40 48 08 04 44",
    "44 04 00 40 44 08",
)  # fmt: skip
_CHEQUE = (
    "00 40 48 08 00", "10 20 28, #15 48", "10 40 44 14 18 48", "00 30 34 04, 38 08, #34 48",
    "#00 16, 06 46, #35 48", "40 10 14 44 48 18", "31 30 00 08 48 45 05", "02 00 40 43 24 28",
    "14 10 30 34 14, 08 48, #04 18, #34 48", "44 04 00 40 48, #35 48",
)  # fmt: skip
_ANGULAR = (
    "20 44 28 04 20", "02 20 28", "02 20 42 08 48", "10 42 14 46 18", "30 05 45, 33 38",
    "40 10 03 45 18", "30 06 28 46 24 06", "00 40 18, 14 44", "20 42 06 28 46 02 20",
    "18 42 20 02 24 42",
)  # fmt: skip
_SLITS = (
    "22 26", "#02 16, #40 46", "02 22, 25 45", "02 22, 05 25", "20 23, #06 28", "22 42, 05 25",
    "22 42, 25 26", "#03 28", "22 23, 25 26, 04 14, 34 44", "22 23, 06 26",
)  # fmt: skip
_CURSIVE = (
    "14 08 38 44 14", "30 18", "01 10 40 08, 08 38", "10 40, 40 24, 24 44 38 08", "10 04 44, 40 38",
    "40 10, 10 14, 14 44 38 08", "30 04 08 38 44 14", "13 10, 10 40, 40 28",
    "40 10 14 44 38 08 14 40", "44 04 10 40, 40 38",
)  # fmt: skip
_ROUND = (
    "20 00 08 48 40 20", "12 20, 20 28", "02 00 40 43 06 08, 08 48",
    "00 40, 40 23, 23 43 48 18 07", "30 06, 06 46, 30 38", "40 10, 10 04, 04 23 43 48 18 07",
    "30 01 08 48 43 13 06", "00 40, 40 18", "24 03 00 40 43 05 08 48 45 24",
    "18 47 40 00 05 35 42",
)  # fmt: skip


def _drawn(strokes: str, thickness: int, is_round: bool = False) -> np.ndarray:
    cell = np.zeros((HEIGHT, WIDTH), np.uint8)
    for stroke in strokes.split(", "):
        points = np.array([divmod(int(xy), 10) for xy in stroke.lstrip("#").split()], np.float64)
        for _ in range(3 * is_round):  # Chaikin's corner cutting
            cuts = np.stack([3 * points[:-1] + points[1:], points[:-1] + 3 * points[1:]], 1) / 4
            points = np.vstack([points[0], cuts.reshape(-1, 2), points[-1]])
        placed = np.rint(points * (6.5, 6) + (9, 8)).astype(np.int32)
        if stroke.startswith("#"):
            cv2.rectangle(cell, placed[0] - thickness // 2, placed[1] + thickness // 2, 255, -1)
        else:
            cv2.polylines(cell, [placed], False, 255, thickness, cv2.LINE_AA)
    return cell


def _nixie(digit: int) -> np.ndarray:
    """A glowing wire, among the nine that are dark."""
    wires = [_drawn(strokes, 2, is_round=True) for strokes in _ROUND]
    return np.maximum(wires[digit], np.max(wires, 0) * 0.45).astype(np.uint8)


def _barred(digit: int) -> np.ndarray:
    return _drawn(_ROUND[digit], 8, is_round=True) * (np.arange(WIDTH) % 7 < 4).astype(np.uint8)


def _shadow(digit: int) -> np.ndarray:
    """Embossed, so that only its shadow shows."""
    raised = _drawn(_ROUND[digit], 7, is_round=True)
    return cv2.subtract(np.roll(raised, (3, 3), (0, 1)), np.roll(raised, (-1, -1), (0, 1)))


def _block(digit: int) -> np.ndarray:
    """A solid block, with a few slits."""
    return cv2.subtract(_drawn("#00 48", 4), _drawn(_SLITS[digit], 4))


MAKES: dict[str, Callable[[int], np.ndarray]] = {
    "postal": lambda digit: _drawn(_POSTAL[digit], 4),
    "cheque": lambda digit: _drawn(_CHEQUE[digit], 3),
    "angular": lambda digit: _drawn(_ANGULAR[digit], 5),
    "cursive": lambda digit: _drawn(_CURSIVE[digit], 4, is_round=True),
    "shadow": _shadow,
    "block": _block,
    "nixie": _nixie,
    "barred": _barred,
}


@cache
def _cell(make: str, digit: int) -> np.ndarray:
    return MAKES[make](digit)


def counter(text: str, make: str) -> np.ndarray:
    """[HEIGHT, width] uint8, light on dark."""
    return np.hstack([_cell(make, int(digit)) for digit in text])
