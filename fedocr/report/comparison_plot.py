"""The picture of a comparison: final scores on the left, learning curves on the right."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fedocr.report.comparison import Comparison
from fedocr.report.plots import to_png

LONGEST_TITLE, MAX_INCHES = 60, 60


def comparison_plot(comparison: Comparison) -> bytes:
    rows = comparison.rows
    figure = Figure((11, min(max(1.2 + 0.3 * len(rows), 3.6), MAX_INCHES)), layout="constrained")
    scores, curves = figure.subplots(1, 2)
    for place, row in enumerate(rows):
        colour, dashes = colormaps["tab10"](place % 10), ("-", "--", ":")[place // 10 % 3]
        mean, deviation = row.spread("line_accuracy")
        if mean is not None:
            scores.errorbar(mean, place, xerr=deviation, fmt="o", color=colour, capsize=3)

        if rounds := sorted(set().union(*(run.curve for run in row.runs))):
            scored = [run.curve for run in row.runs if run.curve]
            values = np.array([np.interp(rounds, list(c), list(c.values())) for c in scored])
            curves.plot(rounds, values.mean(0), dashes, color=colour, marker=".", markersize=3)
            curves.fill_between(
                rounds, values.min(0), values.max(0), color=colour, alpha=0.12, lw=0
            )
    titles = [row.title[-LONGEST_TITLE:] for row in rows]
    scores.set_yticks(range(len(rows)), titles, parse_math=False, fontsize=9)
    scores.set(xlabel="lines right: mean and standard deviation", ylim=(len(rows) - 0.5, -0.5))
    curves.set(xlabel="round", ylabel="lines right: mean and range")
    curves.xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes, axis in ((scores, scores.xaxis), (curves, curves.yaxis)):
        axis.set_major_formatter(PercentFormatter(1))
        axes.spines[["top", "right"]].set_visible(False)
    return to_png(figure)
