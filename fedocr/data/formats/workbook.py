"""An Excel workbook as the CSV of what its cells show."""

import re
import warnings
import zipfile
from decimal import ROUND_HALF_UP, Decimal
from pathlib import Path
from typing import Any

from fedocr.core.errors import UserError
from fedocr.core.sample import Sample
from fedocr.core.terminal import note
from fedocr.data.formats.cells import FORMULA_TEXT, quote

MAX_BYTES = 2**30
_LOST = "#LOST!"
"""Stands for a cell whose text Excel did not keep. It matters only in the column of texts."""


def is_workbook(file: Path) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return False


def sheets_as_csv(file: Path, rows: int | None = None) -> dict[str, str]:
    """Each visible sheet by its title, or only its first `rows`."""
    import openpyxl  # It parses with defusedxml, which is installed beside it.

    try:
        with zipfile.ZipFile(file) as archive:
            parts = [part for part in archive.infolist() if part.filename.endswith(".xml")]
        if sum(part.file_size for part in parts) > MAX_BYTES:
            raise UserError(f"{file} unpacks to over the limit of 1 GiB. Save it as CSV.")
        with warnings.catch_warnings(action="ignore"), file.open("rb") as stream:
            # One reading has a formula's last result, if any was stored, and one the formula.
            results = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            formulas = openpyxl.load_workbook(stream, read_only=True)
            return {
                sheet.title: _csv(sheet, formulas[sheet.title], rows)
                for sheet in results.worksheets
                if sheet.sheet_state == "visible"
            }
    except UserError:
        raise
    except Exception as error:  # openpyxl raises many types on damaged files.
        raise UserError(f"{file} is not a readable workbook ({error}). Save it again.") from None


def check_texts(file: Path, samples: list[Sample]) -> None:
    if lost := next((sample for sample in samples if sample.text == _LOST), None):
        raise UserError(
            f"{lost.origin}: this cell is a date, a formula without a result, or a number that "
            "hides its digits. Format the column as text, and enter it again."
        )
    texts = [sample.text for sample in samples if sample.text]
    if all(map(str.isdecimal, texts)) and len(set(map(len, texts))) > 1 and min(texts)[0] != "0":
        note(f"{file}: no label starts with 0. Excel drops such zeros unless the cells are text.")


def _csv(results: Any, formulas: Any, rows: int | None) -> str:
    results.reset_dimensions()  # Some writers declare a wrong size.
    formulas.reset_dimensions()
    lines = []
    for row in zip(results.iter_rows(max_row=rows), formulas.iter_rows(max_row=rows), strict=True):
        cells = [_shown(result, formula.value) for result, formula in zip(*row, strict=True)]
        lines.append([quote(cell) if cell else "" for cell in cells])
    # Empty cells at a row's end are not stored, but an empty label is still a label.
    width = min(max(map(len, lines), default=0), 100)
    return "".join(",".join(line + [""] * (width - len(line))) + "\n" for line in lines)


def _shown(cell: Any, formula: Any) -> str:
    if isinstance(formula, str) and FORMULA_TEXT.fullmatch(formula):
        return formula[2:-1].replace('""', '"')
    if cell.value is None:
        return "" if formula is None else _LOST
    if isinstance(cell.value, bool):
        return str(cell.value).upper()
    if isinstance(cell.value, str):
        return cell.value.replace("_x000D_", "").strip()
    if not isinstance(cell.value, int | float) or abs(cell.value) >= 1e15:
        return _LOST  # A date, or more digits than Excel keeps.
    number = Decimal(f"{cell.value:.15g}")
    if cell.number_format in ("General", "@"):
        return f"{number:f}"
    if not (style := re.fullmatch(r"(#,##|#*)(0+)(?:\.(0+))?(?:_.)?", cell.number_format)):
        return _LOST
    places = len(style[3] or "")
    number = number.quantize(Decimal(1).scaleb(-min(places, 12)), ROUND_HALF_UP)
    width = len(style[2]) + (places and places + 1) + (number < 0)
    return f"{number:0{width}{',' if ',' in style[1] else ''}.{places}f}"
