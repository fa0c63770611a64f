"""Finished runs side by side: those that differ only in their seed share a row."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from fedocr.core.files import holds
from fedocr.core.terminal import note, printable

FORMAT = 1
FILES = ("comparison.json", "comparison.txt", "comparison.png")
MEASURES = {
    "line_accuracy": ("lines right, %", 100),
    "char_accuracy": ("characters right, %", 100),
    "together": ("own lines: together, %", 100),
    "alone": ("alone, %", 100),
    "personal": ("personal, %", 100),
    "bytes_up": ("MB up", 1e-6),
    "epsilon": ("epsilon", 1),
}


@dataclass(frozen=True)
class FinishedRun:
    path: Path
    settings: dict[str, Any]
    """With the defaults filled in."""
    given: set[str]
    """The settings that the user chose. Some defaults follow from the seed's split."""
    measures: dict[str, float | None]
    curve: dict[int, float]
    """Line accuracy by round."""


@dataclass(frozen=True)
class Row:
    settings: dict[str, Any]
    """Those that tell it from the other rows."""
    runs: list[FinishedRun]

    def spread(self, measure: str) -> tuple[float | None, float | None]:
        """The mean, and the sample standard deviation where there are two values or more."""
        values = [value for run in self.runs if (value := run.measures[measure]) is not None]
        return fmean(values) if values else None, stdev(values) if len(values) > 1 else None

    @property
    def title(self) -> str:
        named = (f"{name} {_shown(value)}" for name, value in self.settings.items())
        return ", ".join(named) or "all runs"


@dataclass(frozen=True)
class Comparison:
    rows: list[Row]

    @classmethod
    def of(cls, runs: Sequence[FinishedRun]) -> "Comparison":
        given = set().union(*(run.given for run in runs)) - {"seed"}
        names = [
            name
            for name, first in runs[0].settings.items()
            if name in given and any(run.settings[name] != first for run in runs)
        ]
        rows: dict[str, Row] = {}
        for run in runs:
            settings = {name: run.settings[name] for name in names}
            rows.setdefault(json.dumps(settings, sort_keys=True), Row(settings, [])).runs.append(
                run
            )
        if len({run.settings["test"] or run.settings["data"] for run in runs}) > 1:
            note("warning: these runs were not all scored on the same lines")
        return cls(list(rows.values()))

    def to_json(self) -> list[dict[str, Any]]:
        return [
            {"settings": row.settings, "runs": [str(run.path) for run in row.runs]}
            | {m: dict(zip(("mean", "sd"), row.spread(m), strict=True)) for m in MEASURES}
            for row in self.rows
        ]

    def table(self) -> str:
        measures = [m for m in MEASURES if any(row.spread(m)[0] is not None for row in self.rows)]
        lines = [[*self.rows[0].settings, "runs", *(MEASURES[m][0] for m in measures)]]
        for row in self.rows:
            figures = (_figure(*row.spread(m), MEASURES[m][1]) for m in measures)
            lines.append([*map(_shown, row.settings.values()), str(len(row.runs)), *figures])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "".join("  ".join(map(str.ljust, line, widths)).rstrip() + "\n" for line in lines)


def is_saved_in(folder: Path) -> bool:
    return holds(folder / FILES[0], re.compile(rb'{\n  "format": \d+,\n  "rows": \[').match)


def _shown(value: Any) -> str:
    return "-" if value is None else printable(value)


def _figure(mean: float | None, deviation: float | None, scale: float) -> str:
    if mean is None:
        return "-"
    return f"{scale * mean:.2f}" + ("" if deviation is None else f" ± {scale * deviation:.2f}")
