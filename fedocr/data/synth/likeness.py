"""A vector for each character, such that characters that look alike have like vectors."""

from collections.abc import Sequence
from itertools import islice

import cv2
import numpy as np

from fedocr.data.synth.fonts import Font
from fedocr.data.synth.glyphs import ASCENT, font_glyph

FONTS_AVERAGED, CELLS, DIRECTIONS = 5, 7, 4
SIDE = 4 * CELLS


def likeness(alphabet: str, fonts: Sequence[Font], size: int, units: int) -> np.ndarray:
    """[characters, units], of about unit length: principal components of stroke directions."""
    rows = np.zeros((len(alphabet), DIRECTIONS * CELLS**2), np.float32)
    for row, char in zip(rows, alphabet, strict=True):
        for font in islice((f for f in fonts if char in f.characters), FONTS_AVERAGED):
            row += _directions(font_glyph(font, char, size).ink, size)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-6
    left, spread, _ = np.linalg.svd(rows - rows.mean(0), full_matrices=False)
    # Half whitened, so that a few coarse traits do not drown the others.
    components = (left * np.sqrt(spread))[:, :units]
    components /= np.linalg.norm(components, axis=1, keepdims=True) + 1e-6
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((units, units)))[0]
    return (components @ turn[: components.shape[1]]).astype(np.float32)


def _directions(ink: np.ndarray, size: int) -> np.ndarray:
    """How much edge of each direction lies in each cell of the glyph's square."""
    body = ink[round((ASCENT - 1.25) * size) : round((ASCENT + 0.25) * size)]
    margin = max(len(body) - body.shape[1], 4) // 2
    square = cv2.resize(
        np.pad(body, [(0, 0), (margin, margin)]), (SIDE, SIDE), None, 0, 0, cv2.INTER_AREA
    )
    down, across = np.gradient(square.astype(np.float32))
    strength, angle = np.hypot(down, across), np.arctan2(down, across)
    turns = angle[..., None] - np.arange(DIRECTIONS) * np.pi / DIRECTIONS
    edges = (strength[..., None] * np.cos(turns) ** 6).astype(np.float32)
    cells = cv2.resize(
        cv2.GaussianBlur(edges, (0, 0), 1.3), (CELLS, CELLS), None, 0, 0, cv2.INTER_AREA
    )
    return np.sqrt(cells).ravel()
