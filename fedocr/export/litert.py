"""A model's read graph as a plain `.tflite` file."""

from typing import Any

import numpy as np

from fedocr.core.margins import KEPT_ACROSS, KEPT_DOWN
from fedocr.core.preprocess import inputs_of, scale_line
from fedocr.export.base import Export, Exporter
from fedocr.export.checking import require_close, sample_lines
from fedocr.export.description import CONTRAST, decoding_steps
from fedocr.runtime.litert import Graph
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers import reader_for

_TRIM = (
    f"On plain paper, crop to the ink, but for {KEPT_DOWN} of its height above and below and "
    f"{KEPT_ACROSS} at each end. A form's rules are no ink."
)
_WIDEN = "Multiply the width by widen."
_STANDARDIZE = "Subtract the mean, and divide by the standard deviation plus noise_floor."
_CENTRE = "Multiply by 2 and subtract 1, so that black is -1 and white is 1."
_STRETCH = "Resize to height x width, by area where it shrinks."
_PAD = (
    "Resize to the height, by area where it shrinks, keeping the shape but at least height / 2 and "
    "at most width columns. Pad on the right to the width with the image's mean."
)


class LiteRTExporter(Exporter):
    def objection(self, model: ModelFile) -> str | None:
        if reader_for(model).decoding_rule() and not model.locator:
            return None
        kind = "model with a locator" if model.locator else f"{model.spec.model} model"
        return (
            f"a {kind} is more than one LiteRT graph. Read with fedocr, or unzip the "
            "file: docs/formats.md describes its members."
        )

    def export(self, model: ModelFile, stem: str) -> Export:
        return Export({f"{stem}.tflite": model.read_graph}, _describe(model))

    def check(self, model: ModelFile, export: Export) -> None:
        (content,) = export.files.values()
        graph, reader, spec = Graph(content), reader_for(model), model.spec
        for line in sample_lines(spec, 3):
            image = inputs_of([scale_line(line, spec)], spec)
            difference = graph(image)[0][0] - reader.probabilities(image[0, ..., 0])
            require_close(np.abs(difference).max(), 1e-4, "a probability")

    def wrote(self, head: bytes) -> bool:
        """As in the release, --overwrite replaces whichever file the user named."""
        return True


def _describe(model: ModelFile) -> dict[str, Any]:
    spec = model.spec
    return {
        "preprocessing": [
            "Convert to grey, on the 0-1 scale." + f" {CONTRAST}" * (spec.grey != "luma"),
            *[_TRIM] * spec.trim,
            *[_WIDEN] * (spec.widen != 1),
            _STRETCH if spec.stretch else _PAD,
            _STANDARDIZE if spec.standardize else _CENTRE,
            "Shape as [1, height, width, 1]. For int8, apply the input's scale and zero point.",
        ],
        "decoding": decoding_steps(model, "The output is [1, steps, classes] probabilities."),
    }
