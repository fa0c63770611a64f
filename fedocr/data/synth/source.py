"""Generated lines for a model: its warm start, and the data of a run that was given none."""

import unicodedata
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np

from fedocr.core.direction import TextOrder
from fedocr.core.preprocess import resize, scale_line
from fedocr.core.sample import Sample
from fedocr.core.spec import ModelSpec
from fedocr.data.synth.fonts import find_fonts
from fedocr.data.synth.likeness import likeness
from fedocr.data.synth.render import RenderedLine, Renderer, Style
from fedocr.data.synth.scripts import made_up_prose, needs_shaping
from fedocr.data.synth.shaped import FromTheLeft, ShapedRenderer
from fedocr.data.synth.texts import from_words, mixed, of_wrong_length, random_strings

DIGITS = "0123456789"
WORD_SHARE = 0.8
PROSE_SHARE = 0.8
WRONG_LENGTH_SHARE = 0.05
ROLLED, ROLLED_COUNTERS = 0.06, 0.25
STICKER = Style(
    background=(0.6, 1.0), contrast=(0.6, 1.0), noise=0.04, seven_segment=0.15, fixed_pitch=1.0
)
_ANY = Style(
    size=(0.48, 0.97),
    margin=(0.0, 0.5),
    tracking=(-0.05, 0.25),
    wobble=0.02,
    background=(0.5, 1.0),
    contrast=(0.35, 1.0),
    light_on_dark=0.15,
    seven_segment=0.08,
    fixed_pitch=0.5,
    marked_zero=0.12,
    neighbours=0.15,
    frames=0.08,
    worn=0.25,
    shadows=0.1,
    bursts=0.1,
)
_COUNTER = replace(
    _ANY,
    size=(0.5, 0.85),
    margin=(0.0, 0.2),
    tracking=(0.05, 0.6),
    wobble=0.15,
    light_on_dark=0.4,
    seven_segment=0.2,
    fixed_pitch=1.0,
    neighbours=0.6,
    frames=0.8,
    worn=0.05,
    shadows=0.3,
    bursts=0.3,
)
_LOOSE = replace(
    _ANY,
    size=(0.45, 0.9),
    margin=(0.0, 1.0),
    random_spacing=0.5,
    char_width=(0.7, 1.35),
    wobble=0.1,
)
_EASY = Style(size=(0.62, 0.9), margin=(0.0, 0.25), background=(0.6, 1.0), contrast=(0.5, 1.0))
_TIGHT = replace(_ANY, size=(0.85, 1.0), margin=(0.0, 0.1), light_on_dark=0.4, frames=0.0)
WARM_START_STYLES = (_ANY, _ANY, _ANY, _COUNTER, _LOOSE)
SQUARE_STYLES = (_ANY, _ANY, _TIGHT, _TIGHT, _LOOSE)
"""For scripts that are cropped closely: square ones, which have no ascenders, and shaped ones."""


class GeneratedLines:
    """Random strings in every style, from nothing but a model's alphabet, lengths and shape."""

    def __init__(
        self,
        spec: ModelSpec,
        fonts: Sequence[Path] = (),
        words: Sequence[str] = (),
        shaping: bool = True,
    ) -> None:
        """With `words`, most lines are one of them."""
        self.spec, self._sources = spec, (fonts, words, shaping)
        shaping = shaping and needs_shaping(spec.alphabet)
        self.fonts = find_fonts(spec.alphabet, fonts, shaping)
        self._renderer = Renderer(self.fonts, spec.height)
        self._texts = random_strings(spec.alphabet, spec.min_length, spec.max_length, repeats=0.1)
        if shaping:
            self._shape_lines()
        letters = set(spec.alphabet)
        if words := [w for w in words if len(w) <= spec.max_length and letters.issuperset(w)]:
            self._texts = mixed(from_words(words), self._texts, WORD_SHARE)
        self.words, self.has_words = words, bool(words)
        wide = sum(unicodedata.east_asian_width(char) == "W" for char in spec.alphabet)
        is_square = 2 * wide > len(spec.alphabet)
        # Real Latin typefaces are often narrower than the packaged ones.
        self._stretch = (0.75, 1.3) if is_square else (0.6, 1.25)
        if shaping:  # Its letters are narrow by nature, so they are widened as real ones are.
            self._stretch = (0.7 * spec.widen, 1.2 * spec.widen)
        # Where a gap is a character, gaps must not appear at random.
        self._styles = [
            replace(style, random_spacing=0) if " " in spec.alphabet else style
            for style in (SQUARE_STYLES if is_square or shaping else WARM_START_STYLES)
        ]

    def _shape_lines(self) -> None:
        spec = self.spec
        prose = made_up_prose(spec.alphabet, spec.min_length, spec.max_length)
        self._texts = logical = mixed(prose, self._texts, PROSE_SHARE)
        if spec.direction == "visual":
            order = TextOrder(spec.alphabet, "rtl")
            self._renderer = FromTheLeft(self.fonts, spec.height, "rtl", spec.alphabet)
            self._texts = lambda rng: order.to_visual(logical(rng))
        else:
            self._renderer = ShapedRenderer(self.fonts, spec.height, spec.direction, spec.alphabet)

    def for_spec(self, spec: ModelSpec) -> "GeneratedLines":
        """From the same fonts and words."""
        return self if spec == self.spec else GeneratedLines(spec, *self._sources)

    def eased(self, hardness: float) -> "GeneratedLines":
        """Only this share of the lines is in every style, and the others are plain."""
        if hardness >= 1:
            return self
        easier, hard = copy(self), round(20 * hardness)
        easier._styles = self._styles * hard + [_EASY] * len(self._styles) * (20 - hard)
        return easier

    def faulty(self, strength: float) -> "GeneratedLines":
        """Some lines have a half-rolled wheel, and some a length that no label has."""
        if not strength:
            return self
        changed = copy(self)
        changed._styles = [
            replace(style, rolled=strength * (ROLLED_COUNTERS if style.frames > 0.5 else ROLLED))
            for style in self._styles
        ]
        wrong = of_wrong_length(self.spec.alphabet, self.spec.min_length, self.spec.max_length)
        changed._texts = mixed(wrong, self._texts, strength * WRONG_LENGTH_SHARE)
        return changed

    def likeness(self, units: int) -> np.ndarray:
        """[characters, units]: characters that look alike have like rows."""
        return likeness(self.spec.alphabet, self._renderer.fonts, self._renderer.size, units)

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, str]:
        """A line at the model's scale, and its text."""
        line, text = self._render(rng, with_mask=False)
        return self._scaled(line.image, rng), text

    def draw_marked(
        self, rng: np.random.Generator, with_mask: bool = False
    ) -> tuple[RenderedLine, str]:
        """As `draw`, with the characters' boxes and, if asked, their pixels."""
        line, text = self._render(rng, with_mask)
        image, mask = self._scaled(line.image, rng), line.mask
        scale = image.shape[1] / line.image.shape[1]
        boxes = [(round(x * scale), y, max(round(w * scale), 1), h) for x, y, w, h in line.boxes]
        if mask is not None:
            mask = cv2.resize(mask, image.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
        return RenderedLine(image, boxes, mask), text

    def _render(self, rng: np.random.Generator, with_mask: bool) -> tuple[RenderedLine, str]:
        text, style = self._texts(rng), self._styles[rng.integers(len(self._styles))]
        width = self.spec.width if self.spec.stretch else None
        return self._renderer.render(text, style, rng, width, with_mask), text

    def _scaled(self, image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if not self.spec.stretch:
            width = round(image.shape[1] * rng.uniform(*self._stretch))
            image = resize(image, self.spec.height, min(max(width, 1), self.spec.width))
        return scale_line(image, replace(self.spec, trim=False, widen=1.0))  # It is at scale.


def digit_stickers(count: int, seed: Sequence[int], fonts: Sequence[Path] = ()) -> Iterator[Sample]:
    """Eight-digit lines."""
    renderer = Renderer(find_fonts(DIGITS, fonts), 32)
    texts, rng = random_strings(DIGITS, 8, 8), np.random.default_rng(seed)
    for index in range(count):
        text = texts(rng)
        yield Sample(
            f"generated#{index}", text, fetch=renderer.render(text, STICKER, rng).image.copy
        )
