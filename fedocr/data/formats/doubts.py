"""Labels that were read without fault, but look like something other than the images' texts."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from fedocr.core.errors import UserError
from fedocr.core.sample import Sample
from fedocr.core.terminal import note
from fedocr.data.formats.classes import is_kind
from fedocr.data.formats.fields import IMAGE_SUFFIX, Found
from fedocr.data.formats.tokens import is_fedocrs
from fedocr.data.options import LabelOptions

_ERROR = re.compile(
    r"#(¿?(NAME|NOME?|NOMBRE|NAAM|NAMN|NAVN|NAZWA|ИМЯ)\?|N/A|¡?(VALUE|REF|NUM|NULL|DIV/0|SPILL|ERROR"
    r"|WERT|BEZUG|ZAHL|VALEUR|VALORE?|WAARDE|ЗНАЧ)!)|Err:5\d\d"
)
_SCIENTIFIC = re.compile(r"\d([.,]\d+)?(E\+\d\d+|e\+1[1-9])")
_STRUCTURE = re.compile(
    r"""\[\s*(["'{\[].*["'}\]]|\d+(\.\d+)?(\s*,\s*\d+(\.\d+)?)+)\s*\]|\{\s*["'].*["']\s*:.*\}|b'.*'"""
)
_EXTRA_COLUMN = re.compile(
    rf".*\t.*|.+[ ,;](0\.\d\d+|1\.0+|train|val|valid|test)|\S+{IMAGE_SUFFIX}([ ,].*)?"
)
_COORDINATES = re.compile(r"(\S+ )?(-?\d+(\.\d+)?[ ,]+){3,}-?\d+(\.\d+)?([ ,].*)?")
_CLASS_FORMATS = ("yolo", "voc", "coco", "cvat", "box-csv", "labelme")
_RETYPE = "Format the column as text, and enter it again from the original."
_CHOOSE = "Name the right column with --text-column, or the format with --format."


class Doubt(NamedTuple):
    sample: Sample
    cause: str
    cure: str
    stops: bool

    def __str__(self) -> str:
        return f"{self.sample.origin or self.sample.path}: {self.cause} {self.cure}"


def check_labels(found: Found, options: LabelOptions, people: bool) -> None:
    """Stops at strong signs and warns of weak ones. The names of `people` may be all the same."""
    samples = [sample for sample in found.samples if sample.text]
    doubts = list(_damage(samples, found))
    settled = options.trust_labels or options.text_column or options.label_format == "csv"
    if not (settled or is_fedocrs(found)):
        doubts += _other_meanings(samples, found, people)
    doubts += _repeats(samples)
    if stops := [doubt for doubt in doubts if doubt.stops and not options.trust_labels]:
        trust = "If these are the images' texts after all, add --trust-labels."
        raise UserError("\n".join([*map(str, stops), trust]))
    for doubt in doubts:
        note(doubt)


def _damage(samples: list[Sample], found: Found) -> Iterator[Doubt]:
    """What a spreadsheet does to a text that it takes for a number, a date or a formula."""
    odd = [sample for sample in samples if not sample.text.isalnum()]
    if errors := _where(odd, _ERROR.fullmatch):
        cause = f"{_count(errors, samples)} is a spreadsheet's error message."
        yield Doubt(errors[0], cause, _RETYPE, True)
    powers = _where(odd, _SCIENTIFIC.fullmatch)
    # Excel shortens from twelve digits on, and makes 1.20E+04 of the code 12E3.
    rounded = _where(powers, lambda text: int(text.partition("+")[2][:4]) >= 11)
    if rounded or 0 < len(powers) <= len(samples) / 2:
        cause = f"{_count(rounded or powers, samples)} is a number that a spreadsheet has rounded."
        yield Doubt((rounded or powers)[0], cause, _RETYPE, bool(rounded) or not found.native)
    if marked := _where(odd, re.compile(r"'\d{3,}").fullmatch):
        cause = f"{_count(marked, samples)} starts with an apostrophe, which is kept."
        every = len(marked) == len(samples) > 1
        yield Doubt(
            marked[0], cause, "Remove it if the image has none.", every and not found.native
        )
    if len(samples) > 2 and all(re.fullmatch(r"\d+\.0", sample.text) for sample in samples):
        cause = "every label ends in .0, as when whole numbers were saved as decimals."
        yield Doubt(samples[0], cause, "Check that the images show it.", False)


def _other_meanings(samples: list[Sample], found: Found, people: bool) -> Iterator[Doubt]:
    texts, first = {sample.text for sample in samples}, samples[0]
    if nested := _where(samples, _STRUCTURE.fullmatch):
        cause = f"{_count(nested, samples)} is JSON or a list, not a text."
        yield Doubt(nested[0], cause, _CHOOSE, len(nested) >= len(samples) / 5)
    if found.format in ("pylaia", "cnocr") and (
        tokens := _where(samples, re.compile(r"<\w{2,}>").search)
    ):
        cause = f"{_count(tokens, samples)} holds a token that is no character."
        yield Doubt(tokens[0], cause, "Replace it, or remove the row.", True)
    if people or found.format == "folders":
        return
    if len(samples) > 1 and len(texts) <= len(samples) / 2 and all(map(is_kind, texts)):
        cause = f"the labels are only {', '.join(map(repr, sorted(texts)))}, like a class."
        yield Doubt(first, cause, _CHOOSE, True)
    elif found.format in _CLASS_FORMATS and len(samples) > 1 and len(set("".join(texts))) == 1:
        cause = f"every box has the class {first.text[0]!r}, as in a set for finding things."
        yield Doubt(first, cause, "Export the transcriptions too.", True)
    elif len(texts) == 1 and len(samples) >= 3:
        # One client's share of a split may well have one label, and so may a meter at rest.
        reading = len(first.text) > 2 and any(map(str.isdigit, first.text))
        many = len({sample.path for sample in samples}) >= 5
        stops = many and not (found.native or reading or found.format in ("idx", "lmdb"))
        yield Doubt(first, f"all {len(samples)} labels are {first.text[:60]!r}.", _CHOOSE, stops)
    if found.native or len(samples) < 2 or found.format not in ("csv", "pairs", "pylaia"):
        return
    shown = f"labels such as {first.text[:60]!r}"
    if all("\t" in text for text in texts) or (not found.headed and _have_a_further_cell(texts)):
        yield Doubt(first, f"{shown} seem to hold a further column.", _CHOOSE, True)
    elif all(map(_COORDINATES.fullmatch, texts)) and not any(re.search(r"\b0\d", t) for t in texts):
        if found.format != "csv" or all(map(_has_five_cells, texts)):
            yield Doubt(first, f"{shown} look like coordinates.", _CHOOSE, True)
    elif len(texts) > 1 and {text[-1] for text in texts} in ({","}, {";"}, {"|"}):
        cause = f"every label ends in {first.text[-1]!r}, like a trailing separator."
        yield Doubt(first, cause, "Remove it.", len(texts) > 2 or first.text[-2:-1].isdigit())


def _has_five_cells(text: str) -> bool:
    """A box and a text, where four groups of digits alone may be a card's number."""
    cells = re.split(r"[ ,]+", text)
    return len(cells) > 4 and len({len(cell) for cell in cells}) > 1


def _have_a_further_cell(texts: set[str]) -> bool:
    """In a text, a separator stands before a space or between digits, and not before a word."""
    if all(map(_EXTRA_COLUMN.fullmatch, texts)):
        return True
    if len(texts) < 2:
        return False
    ends = (text.rpartition(" ") for text in texts)
    if len(texts) > 2 and all(last == str(len(rest)) for rest, _, last in ends):
        return True  # Each text's length.
    words = [m[1] for text in texts if (m := re.search(r"\S[,;|]([A-Za-z][\w-]*)$", text))]
    if len(words) == len(texts) or len(set(words)) < len(words) > len(texts) / 2:
        return True
    firsts = {m and m[1] for m in (re.match(r"([A-Za-z]+)[,;|]\S", text) for text in texts)}
    lasts = {m and m[1] for m in (re.search(r"[A-Za-z].* ([01])$", text) for text in texts)}
    return (len(firsts) == 1 and None not in firsts) or (len(texts) > 2 and None not in lasts)


def _repeats(samples: list[Sample]) -> Iterator[Doubt]:
    whole = [sample for sample in samples if sample.box is None]
    if len({sample.path for sample in whole}) == len(whole):
        return
    rows: dict[str, dict[str, Sample]] = defaultdict(dict)
    for sample in whole:
        rows[sample.path].setdefault(sample.text, sample)
    if several := [texts for texts in rows.values() if len(texts) > 1]:
        texts = several[0]
        spelled = all(len(text) == 1 and text.isalnum() for text in texts)
        cause = (
            f"{len(several)} of {len(rows)} images have several rows with different texts, "
            f"such as {', '.join(map(repr, list(texts)[:4]))}."
        )
        stops = len(several) >= len(rows) / 2 and (len(rows) > 1 or spelled)
        cure = "Keep one row for each image, or add a box column."
        yield Doubt(list(texts.values())[1], cause, cure, stops)


def _where(samples: list[Sample], test: Callable[[str], object]) -> list[Sample]:
    return [sample for sample in samples if test(sample.text)]


def _count(some: list[Sample], samples: list[Sample]) -> str:
    return f"{some[0].text[:60]!r}" + (
        f", as {len(some)} of {len(samples)} labels," * (len(some) > 1)
    )
