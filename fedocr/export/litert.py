"""A model's read graph as a plain `.tflite` file."""

from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from fedocr.core.margins import KEPT_ACROSS, KEPT_DOWN
from fedocr.core.preprocess import inputs_of, scale_line
from fedocr.export.base import Export, Exporter
from fedocr.export.checking import require_close, sample_lines
from fedocr.export.description import CONTRAST, decoding_steps
from fedocr.runtime.flatbuffer import operator_name, pack, unpack
from fedocr.runtime.litert import Graph
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers import reader_for
from fedocr.runtime.readers.plain import PlainReader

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
_INPUT = "Shape as [1, height, width, 1]. For int8, apply the input's scale and zero point."
_INT8_INPUT = (
    "Shape as [1, height, width, 1]. With tflite.input's scale and zero_point, give "
    "round(value / scale) + zero_point, held within -128 and 127, as int8."
)
_OUTPUT = "The output is [1, steps, classes] probabilities."
_INT8_OUTPUT = (
    "The .tflite's output is [1, steps, classes] int8. With tflite.output's scale and zero_point, "
    "a probability is (value - zero_point) * scale. As that never reaches 1, divide each step's by "
    "their sum, or by 255/256 if that is more."
)


class LiteRTExporter(Exporter):
    def objection(self, model: ModelFile) -> str | None:
        if not reader_for(model).decoding_rule():
            return (
                f"a {model.spec.model} model is more than one LiteRT graph. Read with fedocr, or "
                "unzip the file: docs/formats.md describes its members."
            )
        if model.locator:
            return "a model with a locator is more than one LiteRT graph. Export it as .onnx."
        return None

    def export(self, model: ModelFile, stem: str) -> Export:
        content = pack(unpack(model.read_graph), named=True)
        return Export({f"{stem}.tflite": content}, _describe(model, unpack(content)))

    def check(self, model: ModelFile, export: Export) -> None:
        (content,) = export.files.values()
        graph, reader, spec = Graph(content), PlainReader(model), model.spec
        for line in sample_lines(spec, 3):
            image = inputs_of([scale_line(line, spec)], spec)
            difference = graph(image)[0][0] - reader.outputs(image[0, ..., 0])
            require_close(np.abs(difference).max(), 1e-4, "a probability")

    def wrote(self, head: bytes) -> bool:
        """As in the release, --overwrite replaces whichever file the user named."""
        return True


def _describe_tensor(tensor: schema.TensorT) -> dict[str, Any]:
    described = {"name": tensor.name.decode(), "shape": tensor.shape.tolist(), "type": "float32"}
    if tensor.type != schema.TensorType.INT8:
        return described
    scale, zero = tensor.quantization.scale.item(), tensor.quantization.zeroPoint.item()
    return described | {"type": "int8", "scale": scale, "zero_point": zero}


def _describe(model: ModelFile, unpacked: schema.ModelT) -> dict[str, Any]:
    spec, graphs = model.spec, unpacked.subgraphs
    given, result = (
        _describe_tensor(graphs[0].tensors[i]) for i in (*graphs[0].inputs, *graphs[0].outputs)
    )
    is_int8 = given["type"] == "int8"
    return {
        "preprocessing": [
            "Convert to grey, on the 0-1 scale." + f" {CONTRAST}" * (spec.grey != "luma"),
            *[_TRIM] * spec.trim,
            *[_WIDEN] * (spec.widen != 1),
            _STRETCH if spec.stretch else _PAD,
            _STANDARDIZE if spec.standardize else _CENTRE,
            _INT8_INPUT if is_int8 else _INPUT,
        ],
        "decoding": decoding_steps(model, _INT8_OUTPUT if is_int8 else _OUTPUT),
        "tflite": {
            "input": given,
            "output": result,
            "operators": sorted({operator_name(unpacked, o) for g in graphs for o in g.operators}),
        },
    }
