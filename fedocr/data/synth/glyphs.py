"""Single characters as ink on a strip of fixed height, from a font or drawn as segments."""

import io
from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from fedocr.data.synth.fonts import Font

# In units of a digit's height: the strip's rows above and below the baseline.
ASCENT, DESCENT = 1.5, 0.5

_SEGMENTS = dict(
    zip(
        "0123456789-",
        "abcdef bc abdeg abcdg bcfg acdfg acdefg abc abcdefg abcdfg g".split(),  # noqa: SIM905
        strict=True,
    )
)
SEGMENT_CHARACTERS = frozenset(_SEGMENTS) | {".", ":", " "}
_SEGMENT_ENDS = {  # (x, y) in a unit cell, y downwards
    "a": ((0, 0), (1, 0)),
    "b": ((1, 0), (1, 0.5)),
    "c": ((1, 0.5), (1, 1)),
    "d": ((0, 1), (1, 1)),
    "e": ((0, 0.5), (0, 1)),
    "f": ((0, 0), (0, 0.5)),
    "g": ((0, 0.5), (1, 0.5)),
}


@dataclass(frozen=True)
class Glyph:
    ink: np.ndarray
    """uint8 [strip height, width], cut to the ink's columns."""
    bearing: float
    """The room that the glyph wants on each side."""
    top: int
    bottom: int


def strip_height(size: int) -> int:
    return round((ASCENT + DESCENT) * size)


def _cut(strip: np.ndarray, advance: float) -> Glyph:
    left, top, width, height = cv2.boundingRect(strip)
    if not width:
        middle = len(strip) // 2
        return Glyph(np.zeros((len(strip), max(round(advance), 1)), np.uint8), 0, middle, middle)
    ink = strip[:, left : left + width].copy()
    return Glyph(ink, max(advance - width, 1) / 2, top, top + height)


@lru_cache(maxsize=512)
def _face(font: Font, size: int) -> ImageFont.FreeTypeFont:
    """The font at the scale where a digit is `size` pixels tall."""

    def load(points: float) -> ImageFont.FreeTypeFont:
        source = io.BytesIO(font.source) if isinstance(font.source, bytes) else font.source
        return ImageFont.truetype(source, points, layout_engine=ImageFont.Layout.BASIC)

    top = -load(100).getbbox("7", anchor="ls")[1] if "7" in font.characters else 72
    return load(size * 100 / min(max(top, 62), 85))


@lru_cache(maxsize=30_000)
def font_glyph(font: Font, char: str, size: int) -> Glyph:
    if char.isspace():
        return _cut(np.zeros((strip_height(size), 1), np.uint8), 0.55 * size)
    face = _face(font, size)
    strip = Image.new("L", (5 * size, strip_height(size)))
    ImageDraw.Draw(strip).text((size, ASCENT * size), char, 255, face, anchor="ls")
    return _cut(np.asarray(strip), face.getlength(char))


@lru_cache(maxsize=4096)
def segment_glyph(variant: int, char: str, size: int) -> Glyph:
    """A seven-segment digit. `variant` settles the display's proportions."""
    rng = np.random.default_rng(variant)
    tall = 4 * size  # Drawn large and shrunk, for smooth edges.
    wide, stroke = tall * rng.uniform(0.36, 0.58), tall * rng.uniform(0.07, 0.17)
    gap, slant = stroke * rng.uniform(0, 0.5), rng.choice([0, rng.uniform(0, 0.16)])
    unlit = int(rng.choice([0, 0, rng.uniform(10, 50)]))
    lit = _SEGMENTS.get(char, "") + ("f" if char == "7" and rng.random() < 0.4 else "")
    strip = np.zeros((4 * strip_height(size), 2 * tall), np.uint8)

    def fill(corners: list[np.ndarray], shade: int) -> None:
        x, y = np.array(corners).T
        placed = [x + tall / 2 + slant * (tall - y), y + (ASCENT - 1) * tall + stroke / 2]
        cv2.fillConvexPoly(strip, np.stack(placed, 1).astype(np.int32), shade)

    for name, ends in _SEGMENT_ENDS.items() if char in _SEGMENTS else ():
        start, end = np.array(ends) * [wide, tall - stroke]
        along = np.sign(end - start)
        start, end, side = start + gap * along, end - gap * along, along[::-1] * stroke / 2
        first, last = start + along * stroke / 2, end - along * stroke / 2
        corners = [start, first + side, last + side, end, last - side, first - side]
        fill(corners, 255 if name in lit else unlit)
    for row in {".": [1.0], ":": [0.3, 0.75]}.get(char, []):
        square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * stroke * 1.2
        fill(list(square + [0, row * tall - 1.5 * stroke]), 255)
    small = cv2.resize(strip, None, fx=0.25, fy=0.25, interpolation=cv2.INTER_AREA)
    return _cut(small, (3 * stroke if char in ".:" else wide + 2.2 * stroke) / 4)
