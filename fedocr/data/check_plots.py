"""The figures of `fedocr data check`, as one picture."""

import io
from collections import Counter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fedocr.data.check import Survey


def plot_surveys(surveys: dict[str, Survey]) -> bytes:
    """A PNG of character frequencies, text lengths, image sizes and image heights."""
    figure = Figure(figsize=(11, 8), layout="constrained")
    (characters, lengths), (sizes, heights) = figure.subplots(2, 2)
    _plot_characters(characters, surveys)
    bar = 0.8 / len(surveys)
    for number, (name, found) in enumerate(surveys.items()):
        style = {"label": name, "color": f"C{number}"}
        positions = np.array(list(found.lengths)) + bar * (number + 0.5) - 0.4
        shares = np.array(list(found.lengths.values())) / len(found.samples)
        lengths.bar(positions, shares, bar, **style)
        if found.sizes:
            height, width = np.array(list(found.sizes)).T
            sizes.scatter(width, height, s=12, alpha=0.4, linewidths=0, **style)
            heights.ecdf(height, weights=list(found.sizes.values()), complementary=True, **style)
    lengths.set(title="Text length", xlabel="characters", ylabel="share of lines")
    lengths.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    lengths.legend()
    sizes.set(title="Image size", xlabel="width in pixels", ylabel="height in pixels")
    heights.set(title="Image height", xlabel="pixels", ylabel="share of images that are taller")
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return picture.getvalue()


def _plot_characters(axes: Axes, surveys: dict[str, Survey]) -> None:
    total = sum((found.characters for found in surveys.values()), Counter[str]())
    order = [char for char, _ in total.most_common()]
    # The plot's font has no glyphs for most other scripts, and a long tail has no room for them.
    named = len(order) <= 70 and all(" " <= char <= "\u017f" for char in order)
    for name, found in surveys.items():
        counts = [found.characters[char] for char in order]
        shown = counts if named else sorted(counts, reverse=True)
        axes.plot(range(1, len(order) + 1), [n or np.nan for n in shown], ".", label=name)
    if named:
        labels = [char if char.isprintable() and char != " " else "␣" for char in order]
        axes.set_xticks(range(1, len(order) + 1), labels, fontsize=7, parse_math=False)
    axes.set(title="Character frequency", xlabel="characters, commonest first", yscale="log")
    axes.set_ylabel("occurrences")
