"""The order in which a person reads the boxes of single characters."""

import unicodedata
from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple


class Glyph(NamedTuple):
    text: str
    left: float
    top: float
    right: float
    bottom: float

    @property
    def x(self) -> float:
        return (self.left + self.right) / 2

    @property
    def y(self) -> float:
        return (self.top + self.bottom) / 2

    @property
    def height(self) -> float:
        return self.bottom - self.top


def spell(glyphs: Sequence[Glyph]) -> str:
    """Rows from the top, each from the left; a column from the top."""
    return "".join(glyph.text for line in _lines(glyphs) for glyph in line)


def _lines(glyphs: Sequence[Glyph]) -> list[list[Glyph]]:
    across = sorted(glyphs, key=lambda glyph: glyph.x)
    # Points, dashes and accents lie off the middle of their row, so they do not define it.
    usual = sorted(glyph.height for glyph in glyphs)[len(glyphs) * 3 // 4]
    tall = [glyph for glyph in across if glyph.height >= usual / 2]
    down = sorted(glyphs, key=lambda glyph: glyph.y)
    if _is_column(down, across):
        return [down]
    if all(_shared_height(a, b) > 0.4 for a, b in pairwise(tall)):
        return [across]
    rows = _rows(tall)
    if all(before[-1].x < after[0].x for before, after in pairwise(rows)):
        return [across]  # One line that climbs or jumps.
    slopes = [(b.y - a.y) / (b.x - a.x) for row in rows for a, b in pairwise(row) if b.x > a.x]
    slope = median(slopes or [0])

    def level(glyph: Glyph) -> float:
        return glyph.y - slope * glyph.x

    levels = sorted(median(map(level, row)) for row in rows)
    # A wide gap in a tilted row breaks its chain.
    levels = [b for a, b in pairwise([-float("inf"), *levels]) if b - a > usual / 2]
    lines: list[list[Glyph]] = [[] for _ in levels]
    for glyph in across:
        lines[min(range(len(levels)), key=lambda i: abs(levels[i] - level(glyph)))].append(glyph)
    lines = [line for line in lines if line]
    return _columns(across) if _stands_in_columns(lines) else lines


def _shared_height(a: Glyph, b: Glyph) -> float:
    return (min(a.bottom, b.bottom) - max(a.top, b.top)) / max(min(a.height, b.height), 1e-9)


def _is_column(down: list[Glyph], across: list[Glyph]) -> bool:
    taller = down[-1].y - down[0].y > across[-1].x - across[0].x
    return taller and all(
        _shared_height(a, b) < 0.5 and a.left < b.right and b.left < a.right
        for a, b in pairwise(down)
    )


def _rows(across: list[Glyph]) -> list[list[Glyph]]:
    """Each glyph follows the one before it at its own height, so rows may be tilted."""
    rows: list[list[Glyph]] = []
    for glyph in across:
        row = max(rows, key=lambda row: _shared_height(row[-1], glyph), default=None)
        if row and _shared_height(row[-1], glyph) > 0.4:
            row.append(glyph)
        else:
            rows.append([glyph])
    return rows


def _stands_in_columns(rows: list[list[Glyph]]) -> bool:
    """Characters are nearer to the next of their line than to the next line."""
    beside = [b.left - a.right for row in rows for a, b in pairwise(row)]
    if not beside or len(rows) <= max(map(len, rows)):
        return False
    below = median(b[0].top - a[0].bottom for a, b in pairwise(rows))
    return median(beside) > max(1.5 * below, rows[0][0].height / 5)


def _columns(across: list[Glyph]) -> list[list[Glyph]]:
    columns = [[across[0]]]
    for before, glyph in pairwise(across):
        if glyph.left >= before.right:
            columns.append([])
        columns[-1].append(glyph)
    wide = sum(unicodedata.east_asian_width(glyph.text[:1] or " ") == "W" for glyph in across)
    if wide > len(across) / 2:  # Chinese and Japanese columns run from the right.
        columns.reverse()
    return [sorted(column, key=lambda glyph: glyph.y) for column in columns]
