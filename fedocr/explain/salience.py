"""SqueezedText's boxes and salience maps."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from fedocr.explain.sheet import Sheet
from fedocr.runtime.readers.base import Reader
from fedocr.runtime.readers.salience import SalienceReader

MOST_MAPS, FAINTEST_MAP = 10, 0.1


def draw(sheet: Sheet, reader: Reader) -> None:
    assert isinstance(reader, SalienceReader)
    maps, spec = reader.maps(sheet.image), sheet.spec

    def boxes(axes: Axes) -> None:
        for box in sheet.reading.boxes or ():
            corner = (box.x, box.y)
            axes.add_patch(Rectangle(corner, box.width, box.height, fill=False, ec="red", lw=1.5))
            label = sheet.text_style | {"color": "white", "backgroundcolor": "red", "va": "top"}
            axes.text(max(box.x, 0), max(box.y, 0), sheet.shown(box.character), label)

    def salience(values: np.ndarray, axes: Axes) -> None:
        extent = (0, spec.width, spec.height, 0)
        axes.imshow(values, "magma", vmin=0, vmax=1, extent=extent, aspect="auto")
        axes.set(xlim=(0, sheet.line.shape[1]), xticks=[], yticks=[])

    sheet.add_line("Characters and their boxes", boxes)
    sheet.add("Salience of any character", 0.8, partial(salience, 1 - maps[..., 0]))
    peaks = maps.max((0, 1))
    for label in sorted(np.argsort(-peaks[1:])[:MOST_MAPS] + 1):
        if peaks[label] >= FAINTEST_MAP:
            sheet.add(
                f"Salience of {sheet.name(label, '')}", 0.6, partial(salience, maps[..., label])
            )
