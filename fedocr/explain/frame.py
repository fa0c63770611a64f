"""The frame, with the box that the locator found."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Polygon

from fedocr.core.frames import load_frame
from fedocr.core.images import ImageSource
from fedocr.explain.sheet import Sheet
from fedocr.runtime.reading import Reading

COLOUR = "#f97316"


def draw(sheet: Sheet, image: ImageSource, reading: Reading, score: float) -> None:
    frame, (width, height) = load_frame(image, 1024)
    sheet.verdict = reading

    def panel(axes: Axes) -> None:
        axes.imshow(frame.image, "gray", extent=(0, width, height, 0))
        if reading.box:
            corners = np.reshape(reading.box, (4, 2))
            axes.add_patch(Polygon(corners, fill=False, edgecolor=COLOUR, linewidth=2))
            axes.plot(*corners[0], "o", color=COLOUR)
        axes.set(xlim=(0, width), ylim=(height, 0), xticks=[], yticks=[])

    found = f"The locator's box, at a score of {score:.2f}. The dot is the text's top left"
    sheet.add(found if reading.box else "The locator finds no line. Below is its guess", 4, panel)
