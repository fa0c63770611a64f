"""`report.html`: one file, with no scripts and nothing to fetch."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from fedocr.core.preprocess import to_unit
from fedocr.core.terminal import printable
from fedocr.data.lines import Lines
from fedocr.data.saving import png
from fedocr.release.attack import Example
from fedocr.report import plots, release_plots
from fedocr.report.frames import frame_picture
from fedocr.report.split_view import SplitView
from fedocr.runtime.metrics import accuracy_by_acceptance, confusions
from fedocr.runtime.reading import Reading
from fedocr.training.records import line_accuracy

MISREADS_SHOWN, FRAMES_SHOWN = 48, 10


@dataclass(frozen=True)
class ReportData:
    recipe: str
    """As TOML."""
    strategy: str | None
    summary: dict[str, Any]
    history: plots.History
    split: SplitView | None
    test: Lines | None
    """The server's own lines. No client's line or label is ever shown."""
    readings: Sequence[Reading]
    adversarial: Sequence[Example] = ()
    has_frames: bool = False
    """Whether the test "lines" are whole frames."""


def templates() -> Environment:
    made = Environment(
        loader=PackageLoader("fedocr.report"), autoescape=True, undefined=StrictUndefined
    )
    made.filters |= {
        "png": _data_url,
        "percent": _percent,
        "printable": printable,
        "picture": _picture,
    }
    return made


def render_report(data: ReportData) -> str:
    clients: dict[str, Any] = next(
        (r["clients"] for r in reversed(data.history) if "clients" in r), {}
    )
    trouble = [
        (record["round"], name, reason)
        for record in data.history
        for name, reason in record.get("rejected", {}).items()
    ]
    compared = data.summary.get("alone", {}).get("clients", {})
    curve = [{"round": 0} | data.summary["start"], *data.history]
    return (
        templates()
        .get_template("report.html")
        .render(
            data=data,
            summary=data.summary,
            plots=plots,
            release_plots=release_plots,
            clients=clients,
            curve=curve,
            gains=[client["together"] - client["alone"] for client in compared.values()],
            has_accuracies=any(line_accuracy(record) is not None for record in data.history),
            has_losses=sum(record.get("loss") is not None for record in data.history) > 1,
            federated="clients" in data.summary,
            rejected=trouble,
            missed=sum(not record["counted"] for record in data.history),
            errors=_errors(data, data.test) if data.test else None,
        )
    )


def _errors(data: ReportData, test: Lines) -> dict[str, Any]:
    labels, readings = test.texts, data.readings

    def shown(index: int) -> tuple[str, str, Reading]:
        image, reading = test.line(index), readings[index]
        url = frame_picture(image, reading.box) if data.has_frames else _picture(image)
        return url, labels[index], reading

    wrong = [index for index, reading in enumerate(readings) if reading.text != labels[index]]
    wrong.sort(key=lambda index: -readings[index].confidence)
    return {
        "confusions": confusions(labels, readings),
        "acceptance": accuracy_by_acceptance(labels, readings, np.linspace(0.05, 1, 39).tolist()),
        "count": len(wrong),
        "misread": list(map(shown, wrong[:MISREADS_SHOWN])),
        "frames": list(map(shown, range(min(len(test), FRAMES_SHOWN * data.has_frames)))),
    }


def _picture(line: np.ndarray) -> str:
    return _data_url(png((255 * to_unit(line)).round().astype(np.uint8)))


def _percent(share: float) -> str:
    """Only a perfect score reads as 100%."""
    return f"{min(share, 0.9999):.2%}" if 0.9995 <= share < 1 else f"{share:.1%}"


def _data_url(content: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(content).decode()
