"""`fedocr export MODEL --out X.c`."""

from fedocr.core.errors import UserError
from fedocr.export.base import Export, Exporter
from fedocr.export.c.checking import check_code, check_networks
from fedocr.export.c.lowering import can_lower, lower
from fedocr.export.c.network import Network
from fedocr.export.c.source import MARK, capacity, header, identifier, source
from fedocr.runtime.modelfile import ModelFile

MAX_CHARACTERS = 65_535


class CExporter(Exporter):
    def objection(self, model: ModelFile) -> str | None:
        spec = model.spec
        if not can_lower(spec):
            return (
                "the C export has the convolutions, LSTMs and softmax of GeoTRNet and the CRNN, "
                f"and this {spec.model} model needs other layers. Train one with --model crnn, or "
                "read with fedocr."
            )
        if spec.direction != "visual":
            return (
                "this model's texts have right-to-left letters, and the C export cannot put them "
                "in logical order. Export to .tflite, and reorder the text as its JSON says."
            )
        if len(spec.alphabet) > MAX_CHARACTERS:
            return f"the C export takes at most {MAX_CHARACTERS:,} characters. Train with fewer."
        return None

    def export(self, model: ModelFile, stem: str) -> Export:
        name, networks = identifier(stem), _networks(model)
        files = {f"{stem}.c": source(model, networks, name), f"{stem}.h": header(model, name)}
        matrices = [m for network in networks for layer in network.layers for m in layer.matrices]
        described = {
            "function": f"{name}_read",
            "input": "frame" if model.locator else "line",
            "capacity": capacity(model.spec),
            "precision": "int8",
            "weight_bytes": sum(matrix.weights.nbytes for matrix in matrices),
        }
        return Export({file: text.encode() for file, text in files.items()}, {"c": described})

    def check(self, model: ModelFile, export: Export) -> None:
        check_networks(model, networks := _networks(model))
        code, declarations = export.files.values()
        name = export.description["c"]["function"].removesuffix("_read")
        check_code(model, networks[0], code, declarations, name)

    def wrote(self, head: bytes) -> bool:
        return head.startswith(MARK.encode())


def _networks(model: ModelFile) -> list[Network]:
    try:
        return [lower(part) for part in model.parts]
    except (KeyError, ValueError) as error:
        raise UserError(
            f"the weights of this {model.spec.model} model are not those of fedocr's own network "
            f"of that kind ({error}), so the C export cannot take it. Export to .tflite."
        ) from error
