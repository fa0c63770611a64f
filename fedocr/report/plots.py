"""The report's plots, each as PNG bytes."""

import io
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fedocr.core.terminal import printable
from fedocr.report.split_view import MAX_CHARACTERS, SplitView
from fedocr.training.records import RoundRecord

BLUE, ORANGE, GREY = "#2563eb", "#ea580c", "#6b7280"
MAX_NAMES = 30
"""More than these cannot be told apart on an axis."""
History = Sequence[RoundRecord]


def new_plot(xlabel: str, ylabel: str, height: float = 3.2) -> tuple[Figure, Axes]:
    figure = Figure((5.4, height), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def to_png(figure: Figure) -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(stream, format="png", dpi=150, metadata={"Software": None})
    return stream.getvalue()


def _label(axis: Any, names: Sequence[str]) -> None:
    """Users' text is never parsed as mathematics. Characters that the font lacks are numbered."""
    shown = [
        f"{ord(name):X}" if len(name) == 1 and ord(name) > 0x2E7F else printable(name)[:20]
        for name in (name.replace(" ", "␣") if len(name) == 1 else name for name in names)
    ]
    turned = axis.axis_name == "x" and any(len(name) > 2 for name in shown)
    size = 9 if len(names) <= 20 else 6.5
    axis.set_ticks(range(len(names)), shown, parse_math=False, fontsize=size, rotation=90 * turned)


def _series(history: History, value: Any) -> tuple[list[int], list[float]]:
    points = [(record["round"], value(record)) for record in history]
    return [x for x, y in points if y is not None], [y for _, y in points if y is not None]


def from_round_0(axes: Axes) -> None:
    last = axes.dataLim.x1
    axes.set_xlim(-0.03 * last, 1.03 * last)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def accuracy_plot(history: History, baselines: dict[str, Any] | None) -> bytes:
    """`history` begins with round 0."""
    figure, axes = new_plot("round", "accuracy")
    curves = {
        "test lines": (lambda r: r.get("test", {}).get("line_accuracy"), BLUE, "-"),
        "test characters": (lambda r: r.get("test", {}).get("char_accuracy"), BLUE, ":"),
        "clients' held-out lines": (lambda r: r.get("held_out_accuracy"), ORANGE, "-"),
    }
    for name, (value, colour, dashes) in curves.items():
        if (series := _series(history, value))[0]:
            axes.plot(*series, dashes, color=colour, marker=".", markersize=4, label=name)
    for name, dashes in (("centralized", "--"), ("alone", "-.")) if baselines else ():
        assert baselines
        axes.axhline(baselines[name]["line_accuracy"], color=GREY, linestyle=dashes, label=name)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    from_round_0(axes)
    axes.legend(frameon=False, fontsize=9)
    return to_png(figure)


def loss_plot(history: History) -> bytes:
    figure, axes = new_plot("round", "loss per line, with augmentation")
    axes.plot(*_series(history, lambda record: record.get("loss")), ".-", color=BLUE, markersize=4)
    axes.set_ylim(bottom=0)
    from_round_0(axes)
    return to_png(figure)


def traffic_plot(history: History) -> bytes:
    figure, axes = new_plot("round", "megabytes so far, all clients")
    for key, name, colour in (
        ("bytes_up", "to the server", BLUE),
        ("bytes_down", "from it", ORANGE),
    ):
        rounds, sent = _series(history, lambda record, key=key: record.get(key))
        axes.plot([0, *rounds], np.cumsum([0, *sent]) / 1e6, color=colour, label=name)
    from_round_0(axes)
    axes.legend(frameon=False, fontsize=9)
    return to_png(figure)


def split_plot(view: SplitView) -> bytes:
    figure = Figure((5.4, 3.8), layout="constrained")
    mix, sizes = figure.subplots(1, 2, width_ratios=[4, 1], sharey=True)
    order = np.arange(len(view.names))
    if len(order) > MAX_NAMES:
        order = np.argsort(view.lines, kind="stable")[::-1]
        mix.set_ylabel("clients, largest first")
    else:
        _label(mix.yaxis, view.names)
    shares = view.counts / np.maximum(view.counts.sum(1, keepdims=True), 1)
    picture = mix.imshow(
        shares[order], cmap="Blues", vmin=0, aspect="auto", interpolation="nearest"
    )
    scale: dict[str, Any] = {"ticks": MaxNLocator(5), "format": PercentFormatter(1)}
    figure.colorbar(
        picture, location="top", label="share of the client's characters", aspect=40, **scale
    )
    _label(mix.xaxis, list(view.alphabet))
    edges = np.arange(len(order) + 1) - 0.5
    sizes.stairs(
        np.array(view.lines)[order], edges, orientation="horizontal", fill=True, color=GREY
    )
    sizes.set_xlabel("lines")
    sizes.spines[["top", "right"]].set_visible(False)
    return to_png(figure)


def clients_plot(clients: dict[str, dict[str, Any]]) -> bytes:
    figure, axes = new_plot("clients, worst first", "held-out lines read right", 3.8)
    names = sorted(clients, key=lambda name: clients[name]["line_accuracy"])
    accuracies = [clients[name]["line_accuracy"] for name in names]
    if len(names) <= MAX_NAMES:
        axes.bar(range(len(names)), accuracies, color=BLUE)
        _label(axes.xaxis, names)
    else:
        axes.stairs(accuracies, fill=True, color=BLUE)
    axes.set_ylim(0, 1)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return to_png(figure)


def alone_plot(clients: dict[str, dict[str, Any]]) -> bytes:
    """Bars for a few clients. For many, each model's scores in rising order."""
    is_named = len(clients) <= MAX_NAMES
    figure, axes = new_plot("" if is_named else "clients, worst first", "own lines read right")
    looks = ("start", "the start", GREY), ("alone", "alone", ORANGE), ("together", "together", BLUE)
    for place, (key, name, colour) in enumerate(looks, -1):
        scores = [client[key] for client in clients.values()]
        if is_named:
            axes.bar(np.arange(len(scores)) + 0.27 * place, scores, 0.27, color=colour, label=name)
        else:
            axes.stairs(sorted(scores), baseline=None, color=colour, label=name)
    if is_named:
        _label(axes.xaxis, list(clients))
        axes.tick_params("x", labelrotation=90 * (sum(map(len, clients)) > 48))
    axes.set_ylim(0, 1.02)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(frameon=False, fontsize=9, ncols=3, loc="outside upper center")
    return to_png(figure)


def confusion_plot(pairs: Counter[tuple[str, str]]) -> bytes:
    """Of a large alphabet, the characters with the most errors."""
    errors: Counter[str] = Counter()
    for (true, read), count in pairs.items():
        errors.update({true: count * (true != read), read: count * (true != read)})
    errors.pop("", None)
    chars = [*sorted(char for char, _ in errors.most_common(MAX_CHARACTERS)), ""]
    counts = np.array([[pairs[true, read] for read in chars] for true in chars])
    figure, axes = new_plot("read as (∅: missed)", "true character (∅: inserted)", 4.6)
    wrong = counts * (1 - np.eye(len(chars)))
    axes.imshow(wrong, cmap="Oranges", vmin=0, vmax=max(wrong.max(), 1) * 1.4, aspect="auto")
    size = 8 if len(chars) <= 16 else 4.5
    for row, column in zip(*np.nonzero(counts), strict=True):
        colour = GREY if row == column else "black"
        axes.text(column, row, counts[row, column], ha="center", va="center", size=size, c=colour)
    for axis in (axes.xaxis, axes.yaxis):
        _label(axis, [char or "∅" for char in chars])
    return to_png(figure)


def acceptance_plot(rows: list[dict[str, float]]) -> bytes:
    figure, axes = new_plot("share of lines accepted, most confident first", "line accuracy", 4.6)
    axes.plot([row["accepted"] for row in rows], [row["line_accuracy"] for row in rows], color=BLUE)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return to_png(figure)
