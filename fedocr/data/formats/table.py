"""CSV, TSV and the lists of EasyOCR, PaddleOCR, ICDAR, TRDG and MMOCR: a row for each image."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from fedocr.core.errors import UserError
from fedocr.core.paths import is_image_name
from fedocr.core.terminal import note
from fedocr.core.text import clean_text
from fedocr.data.formats.cells import Lines, Quoted, literal_records, quoted_records, split_cells
from fedocr.data.formats.fields import (
    IMAGE_SUFFIX,
    Columns,
    Row,
    column_key,
    find_columns,
    is_filler,
    numbered_lines,
    trimmed,
)

_SEPARATORS = "\t,;|"
_AFTER_IMAGE = re.compile(rf'{IMAGE_SUFFIX}"?(?: *([\t,;|])| )')
_BEFORE_IMAGE = re.compile(rf'([\t,;|])[^\t,;|]*{IMAGE_SUFFIX}"?\s*$')
_SPACED = re.compile(rf"(.+?{IMAGE_SUFFIX})[ \t](.*)")
_ICDAR = re.compile(rf'([^"]+?{IMAGE_SUFFIX}), +"((?:[^"\\]|\\.|"(?!"|, *")|\\(?="$))*)"')
_NAME_COLUMNS = "Make the first row name the columns: path,text and, if you have one, group."

Records = Iterable[tuple[int, list[str]]]


def looks_like_table(head: str) -> bool:
    lines = _head(head)
    rows = sum(_separator(line) is not None for _, line in lines)
    return _header(lines) is not None or rows > len(lines) / 2


def read_table(text: str, file: Path) -> Iterator[Row]:
    head = _head(text)
    if header := _header(head):
        return _read_with_header(text, file, *header)
    rows = [(number, found) for number, line in head if (found := _separator(line))]
    if not rows:
        raise UserError(
            f"{file}: no row names an image and its text, and no header names those columns. "
            + _NAME_COLUMNS
        )
    separator = Counter(found for _, found in rows).most_common(1)[0][0]
    above = [line for number, line in head if number < rows[0][0]]
    if above:
        names = split_cells(above[-1], separator) or []
        only_paths = len(names) > 2 or find_columns(tuple(names)).group is not None
        if (separator != " " and only_paths) or re.search(IMAGE_SUFFIX, "".join(above)):
            raise UserError(
                f"{file}:{head[len(above) - 1][0]}: cannot tell the image and its text from "
                f"{above[-1].strip()[:80]!r}. {_NAME_COLUMNS}"
            )
        note(f"{file}: skipping the title above line {rows[0][0]}: {above[0].strip()[:60]!r}")
    return _read_without_header(text, file, rows[0][0] - 1, separator)


def _head(text: str) -> list[tuple[int, str]]:
    lines = ((number, line) for number, line in numbered_lines(text) if not is_filler(line))
    return [(number, clean_text(line[:4000])) for number, line in islice(lines, 50)]


def _separator(line: str) -> str | None:
    if match := _AFTER_IMAGE.search(line):
        return match[1] or " "
    return match[1] if (match := _BEFORE_IMAGE.search(line)) else None


def _header(head: list[tuple[int, str]]) -> tuple[int, str, list[str]] | None:
    """The header's line, separator and names. Titles may stand above it, but rows may not."""
    for number, line in head:
        if _separator(line) not in (None, " "):
            break
        for separator in _SEPARATORS:
            names = split_cells(line, separator) or []
            columns = find_columns(tuple(names))
            if columns.path is not None and columns.text is not None:
                return number, separator, names
    return None


def _below(text: str, line: int) -> Lines:
    return islice(numbered_lines(text), line, None)


def _read_with_header(
    text: str, file: Path, line: int, separator: str, names: list[str]
) -> Iterator[Row]:
    keys = [column_key(name) for name in names]
    columns = find_columns(tuple(names))
    for index in columns:
        if index is not None and keys.count(keys[index]) > 1:
            raise UserError(f"{file}:{line}: two columns are named {keys[index]}. Rename one.")
    easyocr = keys == ["filename", "words"]
    records: Records
    may_be_literal = (easyocr or separator == "\t") and not isinstance(names[0], Quoted)
    if may_be_literal and not _is_quoted(text, file, line, separator, len(keys)):
        records = literal_records(_below(text, line), separator, 1 if easyocr else -1)
    else:
        records = quoted_records(_below(text, line), separator, file)
    width = max(index for index, key in enumerate(keys) if key) + 1
    return _rows((record for record in records if record[1] != names), file, columns, width)


def _read_without_header(text: str, file: Path, line: int, separator: str) -> Iterator[Row]:
    def filled() -> Lines:
        return ((n, content.strip()) for n, content in _below(text, line) if not is_filler(content))

    if separator == " ":
        return (_spaced_row(number, content, file) for number, content in filled())
    if separator == "," and all(_ICDAR.fullmatch(content) for _, content in filled()):
        return (_icdar_row(number, content) for number, content in filled())
    quoted = _is_quoted(text, file, line, separator, None)

    def records(limit: int = -1) -> Records:
        if quoted:
            return quoted_records(_below(text, line), separator, file)
        return literal_records(_below(text, line), separator, limit)

    widths = {max(2, _filled_width(cells)) for _, cells in records()}
    number, first = next(iter(records()))
    if widths == {2}:
        swapped = not is_image_name(trimmed(first[0]))
        return _rows(records(), file, Columns(int(swapped), int(not swapped), None), 2)
    if is_image_name(trimmed(first[0])):
        if separator != "\t" and not quoted and len(widths) > 1:
            return _rows(records(1), file, Columns(0, 1, None), 2)  # Separators within the text.
        # Rows such as `a.png,12,50` or `a.png,1,000` may be numbers rather than groups.
        numbers = separator == "," and all(
            re.fullmatch(r"\D?\d+,\d{2,3}", ",".join(cells[1:])) for _, cells in records()
        )
        if max(widths) == 3 and not numbers:
            note(f"{file} has no header: taking its three columns as path, text and group.")
            return _rows(records(), file, Columns(0, 1, 2), 3)
    raise UserError(f"{file}:{number}: cannot tell which column is the text. {_NAME_COLUMNS}")


def _is_quoted(text: str, file: Path, line: int, separator: str, width: int | None) -> bool:
    """Whether a CSV writer could have put these quotes there; if not, they are the labels' own."""
    if '"' not in text:
        return False
    needless = bare = count = 0
    try:
        for _, cells in quoted_records(_below(text, line), separator, file):
            count += 1
            width = width or len(cells)
            literal = [cell for cell in cells if not isinstance(cell, Quoted)]
            if len(cells) != width or any('"' in cell for cell in literal):
                return False
            if not isinstance(cells[0], Quoted):
                bare += len(literal) == len(cells)
                needless += any(
                    isinstance(cell, Quoted) and not re.search(r'^\s|\s$|^$|["\r\n\t,;|]', cell)
                    for cell in cells
                )
    except UserError:
        return False
    plain_csv = line == 0 and separator != "\t"
    return plain_csv or not needless or (not bare and count > 2)


def _filled_width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell.strip()), default=0)


def _rows(records: Records, file: Path, columns: Columns, width: int) -> Iterator[Row]:
    path, text, group = columns.path or 0, columns.text or 0, columns.group
    for number, cells in records:
        if len(cells) > width and _filled_width(cells) > width:
            raise UserError(
                f"{file}:{number}: this row has {len(cells)} cells, but there are {width} columns. "
                "Put text that holds the separator in double quotes."
            )
        if len(cells) <= max(path, text):
            raise UserError(
                f"{file}:{number}: this row lacks an image or its text: {cells[0][:80]!r}. "
                "Complete it, with the same separator as the other rows, or remove it."
            )
        owner = _value(cells[group]) if group is not None and group < len(cells) else None
        written = cells[path] if isinstance(cells[path], Quoted) else cells[path].strip()
        box = cells[columns.box] if columns.box is not None and columns.box < len(cells) else ""
        yield Row(number, written, _value(cells[text]), owner or None, box)


def _value(cell: str) -> str:
    return clean_text(str(cell)) if isinstance(cell, Quoted) else trimmed(cell)


def _spaced_row(number: int, line: str, file: Path) -> Row:
    if match := _SPACED.match(line.replace("\xa0", " ")):
        return Row(number, match[1], trimmed(match[2]))
    raise UserError(
        f"{file}:{number}: expected an image, a space and its text, not {line[:80]!r}. "
        "Complete this row or remove it."
    )


def _icdar_row(number: int, line: str) -> Row:
    path, _, text = line.partition('"')
    return Row(number, path.rstrip()[:-1], trimmed(re.sub(r'\\(["\\])', r"\1", text[:-1])))
