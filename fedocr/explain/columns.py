"""Models that give all their rows at once: a CTC alignment, or GeoTRNet's Figure 2."""

from importlib.util import find_spec

import numpy as np
from matplotlib.axes import Axes

from fedocr.explain.sheet import Sheet
from fedocr.runtime.readers.base import Reader


def draw_alignment(sheet: Sheet, reader: Reader) -> None:
    probabilities, spec = reader.probabilities(sheet.image), sheet.spec
    path, stride = probabilities.argmax(1), spec.width / spec.steps

    def mark(axes: Axes) -> None:
        for step in np.flatnonzero(path):
            axes.axvspan(step * stride, (step + 1) * stride, color="orange", alpha=0.3, lw=0)

    sheet.add_line("The steps that give a character", mark)
    sheet.add_classes("CTC alignment: each step's probabilities", probabilities, "blank")


def draw_slots(sheet: Sheet, reader: Reader) -> None:
    sheet.add_line("The line")
    if insides := _insides(sheet):
        latent, scores, positions = insides
        sheet.add_map("Latent features", latent.T)
        sheet.add_classes("Class scores by column", scores, "pad")
        places = [str(place + 1) for place in range(sheet.spec.steps)]
        sheet.add_map("Position weights", positions.T, places)
    probabilities = reader.probabilities(sheet.image)
    shown = sheet.leading(probabilities)

    def output(axes: Axes) -> None:
        axes.imshow(probabilities[:, shown].T, "viridis", vmin=0, vmax=1, aspect="auto")
        axes.set_xticks(range(sheet.spec.steps), map(str, range(1, sheet.spec.steps + 1)))
        axes.set_yticks(
            range(len(shown)), [sheet.name(c, "pad") for c in shown], **sheet.text_style
        )

    sheet.add("Output: each position's probabilities", 0.18 * len(shown) + 0.2, output)


def _insides(sheet: Sheet) -> tuple[np.ndarray, ...]:
    """Only the Keras network shows them, and a device has no TensorFlow to build it."""
    if (weights := sheet.model.weights) is None or not find_spec("tensorflow"):
        return ()
    from fedocr.models.keras_network import KerasNetwork

    network = KerasNetwork(sheet.spec)
    with network.holding(network.split(weights)):
        return network.family.insides(network.model, sheet.image[None, :, :, None])
