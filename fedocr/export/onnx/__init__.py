"""One ONNX graph from a grey image to the probabilities, with all that fedocr does in between."""

from importlib.util import find_spec
from typing import Any

from fedocr.export.base import Export, Exporter
from fedocr.export.description import grey_rule
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers import reader_for

_SUITED = "ONNX takes GeoTRNet, the CRNN and the bases. Train one of those, or read with fedocr."
_HEAD = b"\x12\x06fedocr"
"""The producer's name, after the two bytes of the version."""


class OnnxExporter(Exporter):
    FLAGS = ("confidence",)

    def objection(self, model: ModelFile) -> str | None:
        name = model.spec.model
        if not reader_for(model).decoding_rule():
            return f"a {name} model's text is more than one graph's likeliest classes. {_SUITED}"
        if missing := [package for package in ("onnx", "onnxruntime") if not find_spec(package)]:
            return (
                f"an .onnx file needs fedocr's extra [onnx]. Run pip install {' '.join(missing)}."
            )
        from fedocr.export.onnx.network import Network

        for part in model.parts:
            if unknown := Network(part.read_graph).unknown_operators():
                listed = ", ".join(unknown)
                return f"a {name} model has operators that are not translated ({listed}). {_SUITED}"
        return None

    def export(self, model: ModelFile, stem: str) -> Export:
        from fedocr.export.onnx.graph import build

        content = build(model, "confidence" in self.flags).SerializeToString()
        return Export({f"{stem}.onnx": content}, {"onnx": self._describe(model)})

    def check(self, model: ModelFile, export: Export) -> None:
        from fedocr.export.onnx.check import check_graph

        check_graph(model, *export.files.values())

    def wrote(self, head: bytes) -> bool:
        return head.startswith(_HEAD, 2)

    def _describe(self, model: ModelFile) -> dict[str, Any]:
        from fedocr.export.onnx.builder import OPSET
        from fedocr.export.onnx.graph import INPUT

        spec, shown = model.spec, "a whole frame" if model.locator else "one line"
        outputs = {
            "probabilities": (
                [spec.steps, spec.classes],
                "Real probabilities at any precision, as `decoding` takes them. Where the graph "
                "read a doubtful line again, they are those of the reading that it kept.",
            )
        }
        if model.locator:
            outputs["box"] = (
                [8],
                "x and y of the line's corners in the image's pixels, clockwise from the text's "
                "top left. Zeros if no line was found.",
            )
        if "confidence" in self.flags:
            outputs["confidence"] = [], "Ready for use, in place of the steps of `confidence`."
        given = f"Grey pixels of {shown}, at any size. All other preprocessing is in the graph. "
        return {
            "opset": OPSET,
            "input": {"name": INPUT, "type": "uint8", "shape": ["height", "width"]}
            | {"meaning": given + grey_rule(model)},
            "outputs": [
                {"name": name, "type": "float32", "shape": shape, "meaning": meaning}
                for name, (shape, meaning) in outputs.items()
            ],
        }
