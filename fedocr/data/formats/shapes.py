"""Lines from boxes on images: those of characters spell one, and a box with a text is one."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from fedocr.core.errors import UserError
from fedocr.core.sample import Sample
from fedocr.core.terminal import note
from fedocr.core.text import clean_text
from fedocr.data.formats.boxes import Box, bounds, is_clockwise
from fedocr.data.formats.classes import character_named, given_classes, is_kind
from fedocr.data.formats.fields import Found, trimmed
from fedocr.data.formats.finder import image_size
from fedocr.data.formats.reading_order import Glyph, spell
from fedocr.data.options import FORMATS, LabelOptions

_ILLEGIBLE = ("", "###", "TEMPORARY")  # ICDAR's mark, and what PPOCRLabel puts in a new box.
_MAX_GLYPHS = 2000
# These tools also draw lines of a single character, so several on an image spell nothing.
_LINE_FORMATS = ("page", "alto", "ppocrlabel", "icdar-boxes")


class Shape(NamedTuple):
    box: Box | None
    """None stands for the whole image."""
    text: str | None = None
    name: str = ""
    """Its class."""
    line: int = 0


@dataclass
class Picture:
    path: str
    origin: str
    shapes: list[Shape]
    group: str | None = None


@contextmanager
def expecting(format: str, where: object) -> Iterator[None]:
    """Turns the faults of a document that lacks what its format promises into a message."""
    try:
        yield
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise UserError(
            f"{where}: incomplete or damaged for {FORMATS[format]} ({str(error)[:120]}). "
            "Export it again, or name another --format."
        ) from None


def read_shapes(format: str, pictures: list[Picture], source: Path, options: LabelOptions) -> Found:
    shapes = [shape for picture in pictures for shape in picture.shapes]
    texts = [shape.text for shape in shapes if shape.text]
    names = {shape.name for shape in shapes}
    spelled = all(len(clean_text(text)) == 1 for text in texts) and all(s.box for s in shapes)
    spelled = spelled and not any(s.text and re.search("line|word", s.name.lower()) for s in shapes)
    several = any(len(picture.shapes) > 1 for picture in pictures)
    if format in _LINE_FORMATS or (texts and not (spelled and several)):
        samples = _lines(pictures, source)
    elif options.trust_labels and not texts and not all(map(character_named, names)):
        named = [replace(p, shapes=[s._replace(text=s.name) for s in p.shapes]) for p in pictures]
        samples = _lines(named, source)
    else:
        by_number, renamed = given_classes(options)
        if format != "yolo":  # Its numbers have been looked up already.
            renamed |= {str(number): text for number, text in enumerate(by_number)}
        elif by_number:
            renamed = {
                text: character_named(text) or text for text in by_number if not is_kind(text)
            }
        samples = [line for picture in pictures for line in _spelled(picture, renamed, format)]
        if shapes and not samples:
            raise UserError(
                f"{source}: these are {FORMATS[format]} with no text, only the classes "
                f"{', '.join(sorted(names))[:120]}. Export the transcriptions too. If the class "
                "names are the texts, add --trust-labels."
            )
    if pictures and not samples:
        raise UserError(
            f"{source}: read as {FORMATS[format]}, but no image has a text. "
            "Export the transcriptions too, or name their field with --text-column."
        )
    if bare := len({picture.path for picture in pictures} - {sample.path for sample in samples}):
        note(f"{source}: {bare} images have no text and are left out.")
    return Found(format, samples if any(map(_is_part, samples)) else _without_boxes(samples))


def names_are_texts(names: Iterable[str]) -> bool:
    """For tools with one free field for a box, where people type either a class or the text."""
    names = list(names)
    long = [name for name in names if not character_named(name)]
    if len(long) <= len(names) / 2 or sum(map(is_kind, long)) > len(long) / 5:
        return False
    if all(re.fullmatch(r"\d\d?(\.0)?", name) for name in names):
        return False  # Class numbers.
    return len(set(long)) > len(long) / 2 or all(any(map(str.isdigit, name)) for name in long)


def _lines(pictures: list[Picture], source: Path) -> list[Sample]:
    samples, left_out = [], 0
    for picture in pictures:
        for box, text, _, line in picture.shapes:
            text = trimmed(text or "")
            if text in _ILLEGIBLE or (box and not is_clockwise(box)):
                left_out += 1
                continue
            origin = f"{picture.origin}:{line}" if line else picture.origin
            if "\n" in text:
                raise UserError(
                    f"{origin}: the text {text[:60]!r} has several lines. Draw a box for each."
                )
            samples.append(Sample(picture.path, text, picture.group, origin, box=box))
    if left_out:
        note(f"{source}: {left_out} boxes have no legible text or no area, and are left out.")
    return samples


def _spelled(picture: Picture, renamed: dict[str, str], format: str) -> Iterator[Sample]:
    if len(picture.shapes) > _MAX_GLYPHS:
        raise UserError(
            f"{picture.origin}: {picture.path} has over {_MAX_GLYPHS} boxes. Cut it into lines."
        )
    glyphs, frames = [], []
    for shape in picture.shapes:
        name = clean_text(shape.text or shape.name)
        text = renamed.get(name, character_named(name))
        if shape.box and text:
            glyphs.append(Glyph(text, *bounds(shape.box)))
        elif shape.box and text is None:
            frames.append((name, shape.box))
    frames.sort(key=lambda frame: _area(frame[1]))
    for name, box in frames if glyphs else ():
        # A frame is around characters. Anything else is a character whose text is not known.
        held = sum(_holds(box, glyph) for glyph in glyphs)
        wide = _area(box) > 3 * max((g.right - g.left) * g.height for g in glyphs)
        if held < 2 and not (is_kind(name) and (held or wide)):
            raise UserError(
                f"{picture.origin}: among the {format} boxes of {Path(picture.path).name}, the "
                f"class {name!r} is not one character. Give --classes a file with the line "
                f"{name}=TEXT, or {name}= to leave those boxes out."
            )
    if not glyphs and (unknown := [name for name, _ in frames if not is_kind(name)]):
        raise UserError(
            f"{picture.origin}: among the {format} boxes of {Path(picture.path).name}, the "
            f"class {unknown[0]!r} is no character, and no box has a text. Give --classes a file "
            f"of lines like {unknown[0]}=TEXT. If class names are the texts, add --trust-labels."
        )
    lines: dict[Box | None, list[Glyph]] = defaultdict(list)
    for glyph in glyphs:
        lines[next((box for _, box in frames if _holds(box, glyph)), None)].append(glyph)
    if None in lines:  # The frames mark only a part of the line, such as its decimals.
        lines = {None: glyphs}
    for frame, members in lines.items():
        text = clean_text(spell(members))
        yield Sample(picture.path, text, picture.group, picture.origin, box=frame)


def _area(box: Box) -> float:
    left, top, right, bottom = bounds(box)
    return (right - left) * (bottom - top)


def _holds(box: Box, glyph: Glyph) -> bool:
    left, top, right, bottom = bounds(box)
    return left <= glyph.x <= right and top <= glyph.y <= bottom


def _is_part(sample: Sample) -> bool:
    """False for a box around a whole image, which is a cropped line with nothing to locate."""
    if sample.box is None:
        return False
    size = image_size(sample.path)
    if size is None:
        return True
    whole = (0, 0, size[0], 0, *size, 0, size[1])
    return any(abs(a - b) > 0.5 for a, b in zip(sample.box, whole, strict=True))


def _without_boxes(samples: list[Sample]) -> list[Sample]:
    return [replace(sample, box=None) if sample.box else sample for sample in samples]


def lies_within(box: Box, path: str) -> bool:
    """False where a crop has kept the coordinates that it had in its frame."""
    size, (_, _, right, bottom) = image_size(path), bounds(box)
    return size is None or (right <= size[0] * 1.05 + 1 and bottom <= size[1] * 1.05 + 1)
