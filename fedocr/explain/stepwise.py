"""Light-Former's attention, and each character's nearest codes."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from fedocr.explain.sheet import Sheet
from fedocr.runtime.readers.base import Reader
from fedocr.runtime.readers.stepwise import StepwiseReader

NEAREST, MOST_STEPS = 5, 40


def draw(sheet: Sheet, reader: Reader) -> None:
    assert isinstance(reader, StepwiseReader)
    (decoding, classes), spec = reader.best(sheet.image), sheet.spec
    classes = classes[:MOST_STEPS] or (0,)
    taken = [decoding.after(classes[:place]) for place in range(len(classes))]
    names = [sheet.name(label, "end") for label in classes]
    columns = spec.width // (8 if spec.options["backbone"] == "plain" else 4)
    attention = np.stack([state.attention.reshape(-1, columns).sum(0) for _, state in taken])
    sheet.add_line("The line")
    sheet.add_map("Where each step looks", attention / attention.max(1, keepdims=True), names)
    rows, codebook = [], reader.codebook
    for chances, state in taken:
        scores = codebook.distances(state.projection) if codebook else chances
        nearest = np.argsort(-chances, kind="stable")[:NEAREST]
        rows.append([f"{sheet.name(label, 'end')}  {scores[label]:.3g}" for label in nearest])
    title = "The likeliest classes, with their probabilities"
    if codebook:
        title = f"The nearest codes, with their distances in bits of {codebook.length}"
    sheet.add(title, 0.25 * len(rows) + 0.1, partial(_table, sheet, rows))


def _table(sheet: Sheet, rows: list[list[str]], axes: Axes) -> None:
    axes.set(xlim=(0, NEAREST), ylim=(len(rows), 0))
    axes.set_axis_off()
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            colour = "dimgrey" if column else "black"
            axes.text(column, row + 0.5, cell, va="center", color=colour, **sheet.text_style)
