"""Lists whose rows hold more than a text, or a text in code: IAM, PyLaia, MJSynth and the like."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from fedocr.core.errors import UserError
from fedocr.core.terminal import note
from fedocr.data.formats.fields import IMAGE_SUFFIX, Row, filled_lines, head_lines, trimmed
from fedocr.data.formats.finder import ImageFinder
from fedocr.data.formats.tokens import is_spaced, joined
from fedocr.data.options import FORMATS

SCRIPTS = "Arabic|Bangla|Chinese|Hebrew|Hindi|Japanese|Korean|Latin|Cyrillic|Greek|Thai|Devanagari"
SCRIPTS += "|Bengali|Tamil|Telugu|Kannada|Malayalam|Gujarati|Symbols|Mixed|None|null"
_ROWS = {
    "iam": re.compile(r"(\S+-\d+)( \d+)? (ok|err|er) \d+(?: -?\d+){4,5} (.+)"),
    "mlt": re.compile(rf"(.+?{IMAGE_SUFFIX}), ?(?:{SCRIPTS}),(.*)"),
    "mjsynth": re.compile(rf"((?:.*/)?\d+_([^_/]+)_(\d+){IMAGE_SUFFIX})[ \t]\3\s*"),
    "pylaia": re.compile(r"(\S+)(?:[ \t](.*))?"),
    "paddle": re.compile(r"([^\t]+)\t(.*)"),
}
_IMAGE_LIST = re.compile(rf'^\[\s*".*{IMAGE_SUFFIX}"\s*\]\t', re.MULTILINE)
LIST_FORMATS = tuple(_ROWS)


def list_format(text: str) -> str | None:
    """Of those that their rows alone give away."""
    if re.match(r"#--- (words|lines|sentences)\.txt", text):
        return "iam"
    lines = [line.rstrip("\r\n") for _, line in head_lines(text) if line[0] != "#"]
    for name in ("iam", "mlt", "mjsynth") if lines else ():
        rows = [row for line in lines if (row := _ROWS[name].fullmatch(line))]
        if len(rows) > len(lines) * 0.8 and (name != "mjsynth" or _is_lexicon(rows)):
            return name
    return "paddle" if _IMAGE_LIST.search(text) else None


def _is_lexicon(rows: list[re.Match[str]]) -> bool:
    """Whether each word has its own number. In 1_anna_7.png the number is the label."""
    entries = {(row[2].lower(), row[3]) for row in rows}
    return len(entries) == len(dict(entries)) == len({number for _, number in entries})


def is_id_list(text: str, finder: ImageFinder, least: int = 1) -> bool:
    """Whether rows begin with an image's name without its suffix, as PyLaia's and Kaldi's do."""
    rows = [line.split() for _, line in head_lines(text)]
    rows = [row for row in rows if len(row) > 1 and not re.fullmatch(r"-?0?\.\d{3,}", row[1])]
    if len(rows) < least:
        return False
    tokens = any("<space>" in row[1:] for row in rows)
    return tokens or sum(bool(finder.find(row[0])) for row in rows) > len(rows) / 2


def read_list(format: str, text: str, file: Path) -> Iterator[Row]:
    rows = []
    for number, line in filled_lines(text):
        if format == "iam" and line.startswith("#"):
            continue
        if not (row := _ROWS[format].fullmatch(line.lstrip())):
            raise UserError(
                f"{file}:{number}: {line[:80]!r} is not a row of {FORMATS[format]}. "
                "Complete it, or name another --format."
            )
        rows.append((number, row))
    if format == "iam":
        yield from _iam_rows(rows, file)
        return
    spaced = format == "pylaia" and is_spaced([row[2] or "" for _, row in rows])
    for number, row in rows:
        label = joined(row[2] or "") if spaced else trimmed(row[2] or "")
        for path in _paths(row[1], f"{file}:{number}") if format == "paddle" else [row[1]]:
            yield Row(number, path, label)


def _paths(cell: str, where: str) -> list[str]:
    """PaddleOCR lists several images of one text in JSON."""
    if not _IMAGE_LIST.match(f"{cell}\t"):
        return [cell.strip()]
    try:
        return [str(path) for path in json.loads(cell)]
    except (ValueError, RecursionError):
        raise UserError(f"{where}: this list of images is not valid JSON. Repair it.") from None


def _iam_rows(rows: list[tuple[int, re.Match[str]]], file: Path) -> Iterator[Row]:
    forms, writers, faulty = file.with_name("forms.txt"), {}, 0
    if forms.is_file():
        writers = dict(re.findall(r"(?m)^([^#\s]+) (\d+) ", forms.read_text("latin-1")))
    for number, row in rows:
        name, sentence, status, text = row.groups()
        if name.count("-") < 3 or sentence:
            text = text.replace("|", " ")
        elif status == "ok":
            text = text.partition(" ")[2]  # After the word's grammatical tag.
        else:
            faulty += 1
            continue
        yield Row(number, name, trimmed(text), writers.get("-".join(name.split("-")[:2])))
    if faulty:
        note(f"{file}: {faulty} words that IAM marks as wrongly cut out are left out.")
