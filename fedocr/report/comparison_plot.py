"""The picture of a comparison: final scores on the left, learning curves on the right."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from fedocr.report.comparison import Comparison, Row
from fedocr.report.plots import from_round_0, to_png

LONGEST_TITLE, MAX_INCHES = 60, 60


def comparison_plot(comparison: Comparison) -> bytes:
    """Only the halves that have something to show. Runs without any score get their table."""
    rows = comparison.rows
    has_scores = any(row.spread("line_accuracy")[0] is not None for row in rows)
    has_curves = any(len(run.curve) > 1 for row in rows for run in row.runs)
    figure = Figure((11, min(max(1.2 + 0.3 * len(rows), 3.6), MAX_INCHES)), layout="constrained")
    if not (has_scores or has_curves):
        table = f"These runs have no scores. For some, give --test.\n\n{comparison.table()}"
        figure.text(0.02, 0.96, table, va="top", family="monospace", size=9, parse_math=False)
    halves = has_scores + has_curves
    if has_scores:
        _draw_scores(figure.add_subplot(1, halves, 1), rows)
    if has_curves:
        _draw_curves(figure.add_subplot(1, halves, halves), rows, is_named=not has_scores)
    return to_png(figure)


def _colour(place: int) -> tuple[float, float, float, float]:
    return colormaps["tab10"](place % 10)


def _draw_scores(axes: Axes, rows: list[Row]) -> None:
    for place, row in enumerate(rows):
        mean, deviation = row.spread("line_accuracy")
        if mean is not None:
            axes.errorbar(mean, place, xerr=deviation, fmt="o", color=_colour(place), capsize=3)
    titles = [row.title[-LONGEST_TITLE:] for row in rows]
    axes.set_yticks(range(len(rows)), titles, parse_math=False, fontsize=9)
    axes.set(xlabel="lines right: mean and standard deviation", ylim=(len(rows) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)


def _draw_curves(axes: Axes, rows: list[Row], is_named: bool) -> None:
    for place, row in enumerate(rows):
        colour, dashes = _colour(place), ("-", "--", ":")[place // 10 % 3]
        if rounds := sorted(set().union(*(run.curve for run in row.runs))):
            scored = [run.curve for run in row.runs if run.curve]
            values = np.array([np.interp(rounds, list(c), list(c.values())) for c in scored])
            name = row.title[-LONGEST_TITLE:]
            axes.plot(rounds, values.mean(0), dashes, color=colour, marker=".", ms=3, label=name)
            axes.fill_between(rounds, values.min(0), values.max(0), color=colour, alpha=0.12, lw=0)
    if is_named:
        for text in axes.legend(frameon=False, fontsize=9).get_texts():
            text.set_parse_math(False)
    axes.set(xlabel="round", ylabel="lines right: mean and range")
    from_round_0(axes)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
