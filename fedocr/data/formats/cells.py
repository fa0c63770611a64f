"""Splitting delimited text into cells.

The `csv` module does not tell which cells were quoted. That is what separates padding from
a label's own spaces, and real quoting from the literal quotes in EasyOCR and PaddleOCR lists.
"""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from fedocr.core.errors import UserError
from fedocr.core.text import clean_text
from fedocr.data.formats.fields import IMAGE_SUFFIX, is_filler, trimmed

Lines = Iterator[tuple[int, str]]
_STARTS_A_ROW = re.compile(rf"{IMAGE_SUFFIX}\"?[,;\t|]|[,;\t|]\"?[^,;\t|]*{IMAGE_SUFFIX}\"?$")
_NEEDS_QUOTES = re.compile(r'[",\r\n]|^\u200b?\s|\s$|^$')
_NEEDS_GUARD = re.compile(r"\s*[=+@＝＋－＠-]|[\t\r\n]|.*[\r\n]\Z", re.DOTALL)
# Unlike an apostrophe, it is part of no label, and every version of the reader drops it.
_GUARD = "\N{ZERO WIDTH SPACE}"
FORMULA_TEXT = re.compile(r'="(?:[^"]|"")*+"')


class Quoted(str):
    """A cell that stood in quotes, and so keeps its outer spaces."""


def quote(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"' if _NEEDS_QUOTES.search(cell) else cell


def guarded(text: str) -> str:
    """So that a spreadsheet takes it for no formula, and `label_in` for no spreadsheet's habit."""
    return _GUARD + text if _NEEDS_GUARD.match(text) else text


def value_of(cell: str) -> str:
    return clean_text(str(cell)) if isinstance(cell, Quoted) else trimmed(cell)


def label_in(cell: str, native: bool) -> str:
    """Without what people add to keep a spreadsheet from making 7 of 007, or a stray line end."""
    if cell.isascii() and cell.isalnum():
        return str(cell)
    text = value_of(cell)
    if cell.startswith(_GUARD):
        return text
    if text.startswith('="') and FORMULA_TEXT.fullmatch(text):
        return text if native and isinstance(cell, Quoted) else text[2:-1].replace('""', '"')
    if not native and re.fullmatch(r"'(0\d{2,}|\d{12,})", text):
        return text[1:]
    return text.strip("\r\n")


def split_cells(line: str, separator: str) -> list[str] | None:
    """None if a quote is left open. A cell that only starts with a quoted word is literal."""
    line = line.rstrip("\r\n")
    if '"' not in line:
        return line.split(separator)
    quoted, unclosed = _patterns(separator)
    cells: list[str] = []
    start = 0
    while start <= len(line):
        if match := quoted.match(line, start):
            cells.append(Quoted(match[1].replace('""', '"')))
            end = match.end()
        elif unclosed.match(line, start):
            return None
        else:
            end = line.find(separator, start)
            end = len(line) if end < 0 else end
            cells.append(line[start:end])
        start = end + 1
    return cells


def quoted_records(lines: Lines, separator: str, file: Path) -> Iterator[tuple[int, list[str]]]:
    for number, record in lines:
        if is_filler(record):
            continue
        taken = 0
        while (cells := split_cells(record, separator)) is None:
            _, more = next(lines, (0, ""))
            taken += 1
            # A stray quote must not swallow the rows down to the next one.
            if not more or taken > 100 or _STARTS_A_ROW.search(more.partition('"')[0].rstrip()):
                raise UserError(
                    f"{file}:{number}: a quote is opened and never closed. "
                    'Put the whole cell in quotes, and write a quote inside it as "".'
                )
            record += more
        yield number, cells


def literal_records(lines: Lines, separator: str, limit: int) -> Iterator[tuple[int, list[str]]]:
    for number, line in lines:
        if not is_filler(line):
            yield number, line.rstrip("\r\n").split(separator, limit)


@cache
def _patterns(separator: str) -> tuple[re.Pattern[str], re.Pattern[str]]:
    inside = r' *"((?:[^"]|"")*+)'
    return re.compile(rf'{inside}" *(?={re.escape(separator)}|\Z)'), re.compile(rf"{inside}\Z")
