"""Lines in square scripts (Chinese, Japanese, Korean) as signs and adverts have them: closely
cropped, and filled to a given width, so that a network spends nothing on padding.
"""

import io
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import count
from typing import TypeVar

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from fedocr.data.synth.fonts import Font
from fedocr.data.synth.render import stamp
from fedocr.data.synth.signs import as_sign, reweighted

Rng = np.random.Generator
Item = TypeVar("Item")
EM, BASELINE, ROWS, PAD = 36, 48, 68, 20
"""In pixels of the canvas, which has `PAD` columns to spare on each side."""
REGIONS = {
    "gb2312": {"SC", "CN"},
    "big5": {"TC", "TW"},
    "shift_jis": {"JP"},
    "euc_kr": {"KR"},
}
"""By a region's legacy encoding, the words that mark its face in a collection of fonts."""
SANS_NAMES, SANS_WEIGHT = ("Sans", "Hei", "Gothic"), 3
NARROW_RUNS, WORDS = 0.07, 0.7
"""The chances that the next piece of a text is a run of narrow characters, or a given word."""


def is_wide(char: str) -> bool:
    return unicodedata.east_asian_width(char) == "W" and char.isalpha()


@dataclass(frozen=True)
class _Glyph:
    ink: np.ndarray
    left: int
    top: int
    advance: float


@dataclass(frozen=True)
class SquareLine:
    image: np.ndarray
    """On the 0-1 scale."""
    text: str
    centres: np.ndarray
    """Each character's column."""


class SquareLines:
    """Half of the wide characters are drawn from the alphabet's first `common`, if that is set."""

    def __init__(
        self, alphabet: str, fonts: Sequence[Font], words: Sequence[str] = (), common: int = 0
    ) -> None:
        self._fonts, self._words, self._has_space = fonts, words, " " in alphabet
        self._region = _region_of(alphabet)
        visible = [char for char in alphabet if not char.isspace()]
        wide = [char for char in visible if is_wide(char)] or visible
        self._wide = [wide, [char for char in alphabet[:common] if is_wide(char)] or wide]
        narrow = [char for char in visible if not is_wide(char)]
        self._signs = [char for char in narrow if not char.isalnum()]
        kinds = (str.isdigit, str.isdigit, str.isupper, str.isalpha, str.isalnum)
        self._runs = [run for kind in kinds if (run := list(filter(kind, narrow)))]
        known = [len(font.characters.intersection(wide)) for font in fonts]
        self._main = [
            font
            for font, number in zip(fonts, known, strict=True)
            if 2 * number >= max(known)
            for _ in range(SANS_WEIGHT if any(name in font.family for name in SANS_NAMES) else 1)
        ]

    def draw(self, height: int, width: int, longest: int, rng: Rng) -> SquareLine:
        """As many characters as fit, but at most `longest`."""
        loose = 0.3 if rng.random() < 0.2 else 0.1
        margins = EM * rng.uniform(-0.035, loose, 4)  # left, top, right, bottom
        stretch = np.exp(rng.normal(-0.02, 0.25 if rng.random() < 0.25 else 0.1)).clip(0.55, 1.6)
        scale = stretch * height / (0.94 * EM + margins[1] + margins[3])
        room = width / scale - margins[0] - margins[2]
        ink, text, centres = self._set(room, longest, rng)
        x, y, across, down = cv2.boundingRect(ink)
        if down < 0.75 * EM:  # A lone stroke does not fill its crop.
            y, down = BASELINE - round(0.85 * EM), round(0.94 * EM)
        if not across:
            x, across = PAD, EM
        if rng.random() < 0.06:  # The edge of the line above or below.
            shift = round(down * rng.uniform(1.03, 1.25)) * (1 if rng.random() < 0.5 else -1)
            stamp(ink, ink[:, ::-1].copy(), 0, shift)
        slant = rng.uniform(0.1, 0.3) if rng.random() < 0.12 else rng.normal(0, 0.03)
        rise = rng.normal(0, 0.13 if rng.random() < 0.12 else 0.025) * EM
        spare_x, spare_y = 0.3 * abs(slant) * down, 0.4 * abs(rise)
        left, top = x - margins[0] - spare_x, y - margins[1] - spare_y
        across += margins[0] + margins[2] + 2 * spare_x
        columns = int(np.clip(across * scale, height // 2, width))
        x_scale, y_scale = columns / across, height / (down + margins[1] + margins[3] + 2 * spare_y)
        tilt = rise / max(across, 3 * EM)
        matrix = np.array(
            [[1, -slant, slant * (y + down / 2) - left], [tilt, 1, -tilt * (x + across / 2) - top]]
        ) * [[x_scale], [y_scale]]
        placed = cv2.warpAffine(reweighted(ink, rng), matrix, (columns, height))
        return SquareLine(as_sign(placed, rng), text, (centres - left) * x_scale)

    def _set(self, room: float, longest: int, rng: Rng) -> tuple[np.ndarray, str, np.ndarray]:
        """The ink, the text, and its characters' columns."""
        main = _any(self._main, rng)
        other = main if rng.random() < 0.6 else _any(self._fonts, rng)
        tracking = EM * (rng.uniform(-0.07, 0.08) if rng.random() < 0.85 else rng.uniform(0.1, 0.6))
        ink = np.zeros((ROWS, int(room) + 2 * PAD + 2 * EM), np.uint8)
        text, centres, x = "", [], float(PAD)
        for char in self._characters(rng):
            glyph = self._glyph(char, main if is_wide(char) else other, rng)
            if text and (len(text) == longest or x + glyph.advance - PAD > room + 0.25 * EM):
                break
            stamp(ink, glyph.ink, max(round(x) + glyph.left, 0), glyph.top)
            text += char
            centres.append(x + glyph.left + glyph.ink.shape[1] / 2)
            # A full-width sign is often set closer, and a gap is no character unless the space is.
            is_closed = not char.isalnum() and glyph.advance > 0.9 * EM and rng.random() < 0.3
            x += glyph.left + glyph.ink.shape[1] + 4 if is_closed else glyph.advance
            x += tracking if is_wide(char) else tracking / 2
            x += EM * rng.uniform(0.2, 0.9) if not self._has_space and rng.random() < 0.03 else 0
        text = text.rstrip()
        return ink, text, np.array(centres[: len(text)])

    def _characters(self, rng: Rng) -> Iterator[str]:
        while True:
            chance = rng.random()
            if chance < NARROW_RUNS / 2 and self._signs:
                yield _any(self._signs, rng)
            elif chance < NARROW_RUNS and self._runs:
                kind = _any(self._runs, rng)
                char = _any(kind, rng)
                for _ in range(rng.integers(1, 6)):
                    yield char
                    if self._signs and rng.random() < 0.08:
                        yield _any(self._signs, rng)
                    char = char if rng.random() < 0.12 else _any(kind, rng)
            elif self._words and rng.random() < WORDS:
                yield from _any(self._words, rng)
            else:
                yield from _any(_any(self._wide, rng), rng) * (2 if chance > 0.99 else 1)
            if self._has_space and rng.random() < 0.05:
                yield " "

    def _glyph(self, char: str, font: Font, rng: Rng) -> _Glyph:
        if char.isspace():
            return _Glyph(np.zeros((1, EM // 2), np.uint8), 0, 0, EM / 2)
        if char not in font.characters:
            able = [other for other in self._main if char in other.characters]
            font = _any(able or [other for other in self._fonts if char in other.characters], rng)
        return _drawn(font, self._region, char)


def _any(items: Sequence[Item], rng: Rng) -> Item:
    return items[int(rng.random() * len(items))]


def _region_of(alphabet: str) -> str:
    """The encoding that has most of the characters."""
    return max(REGIONS, key=lambda name: len(alphabet.encode(name, "ignore")))


@cache
def _face(font: Font, region: str) -> ImageFont.FreeTypeFont:
    """A collection's first face is often the Japanese one, which draws 直 and 骨 otherwise."""

    def load(index: int) -> ImageFont.FreeTypeFont:
        source = io.BytesIO(font.source) if isinstance(font.source, bytes) else font.source
        return ImageFont.truetype(source, EM, index, layout_engine=ImageFont.Layout.BASIC)

    for index in count():
        try:
            face = load(index)
        except OSError:
            break
        if REGIONS[region] & set(str(face.getname()[0]).split()):
            return face
    return load(0)


@lru_cache(maxsize=150_000)
def _drawn(font: Font, region: str, char: str) -> _Glyph:
    face, cell = _face(font, region), Image.new("L", (2 * EM, ROWS))
    ImageDraw.Draw(cell).text((EM // 4, BASELINE), char, 255, face, anchor="ls")
    ink = np.asarray(cell)
    x, y, width, height = cv2.boundingRect(ink)
    advance = EM if is_wide(char) and width > 0.85 * EM else face.getlength(char)
    return _Glyph(ink[y : y + height, x : x + width].copy(), x - EM // 4, y, max(advance, 2))
