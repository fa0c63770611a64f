"""Splitting delimited text into cells.

The `csv` module does not tell which cells were quoted. That is what separates padding from
a label's own spaces, and real quoting from the literal quotes in EasyOCR and PaddleOCR lists.
"""

import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from fedocr.core.errors import UserError
from fedocr.data.formats.fields import IMAGE_SUFFIX, is_filler

Lines = Iterator[tuple[int, str]]
_STARTS_A_ROW = re.compile(rf"{IMAGE_SUFFIX}\"?[,;\t|]|[,;\t|]\"?[^,;\t|]*{IMAGE_SUFFIX}\"?$")


class Quoted(str):
    """A cell that stood in quotes, and so keeps its outer spaces."""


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
