"""The `.fedocr` file: a zip of a JSON manifest, weights and LiteRT graphs. It holds no Python."""

import hashlib
import json
import zipfile
import zlib
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from fedocr.errors import UserError
from fedocr.files import atomic_writer
from fedocr.runtime.coding import CODINGS
from fedocr.runtime.signs import Span, cut_signs, restore_signs
from fedocr.runtime.spec import Layout, ModelSpec

FORMAT = 1
MAX_UNPACKED_BYTES = 512 * 2**20
TRAINING_GRAPHS = ("forward", "gradient", "input_gradient")


@dataclass(frozen=True, eq=False)
class ModelFile:
    spec: ModelSpec
    layout: Layout
    read_graph: bytes
    weights: np.ndarray | None = None
    """Flat float32. A compressed file has its weights in `read_graph` alone."""
    training_graphs: dict[str, bytes] = field(default_factory=dict)
    """Graphs that take the weights as an input; empty for a model that needs TensorFlow."""
    precision: str = "float32"
    binary_spans: tuple[Span, ...] = ()
    """The kernels in `read_graph` that are stored as signs."""

    @property
    def training_hash(self) -> str:
        """Names all the code and settings that training on a device would run."""
        described = json.dumps([asdict(self.spec), self.layout.to_json()], sort_keys=True)
        digest = hashlib.sha256(described.encode())
        for name, graph in sorted(self.training_graphs.items()):
            digest.update(name.encode() + hashlib.sha256(graph).digest())
        return digest.hexdigest()

    def describe(self) -> dict[str, Any]:
        return {
            "model": self.spec.model,
            "parameters": self.layout.size,
            "alphabet": self.spec.alphabet,
            "precision": self.precision,
            "min_length": self.spec.min_length,
            "max_length": self.spec.max_length,
            "height": self.spec.height,
            "width": self.spec.width,
            "trains_on_device": bool(self.training_graphs),
            "training_hash": self.training_hash if self.training_graphs else None,
            "format": FORMAT,
        }

    def save(self, path: Path) -> None:
        manifest = {
            "format": FORMAT,
            "spec": asdict(self.spec),
            "precision": self.precision,
            "tensors": self.layout.to_json(),
        }
        members = {"read.tflite": self.read_graph}
        if self.binary_spans:
            manifest["binary_spans"] = self.binary_spans
            members["read.tflite"], members["signs.bin"] = cut_signs(
                self.read_graph, self.binary_spans
            )
        members = {"manifest.json": json.dumps(manifest).encode()} | members
        if self.weights is not None:
            members["weights.f32"] = self.weights.astype("<f4").tobytes()
        members |= {f"train/{name}.tflite": graph for name, graph in self.training_graphs.items()}
        with atomic_writer(path) as stream, zipfile.ZipFile(stream, "w") as archive:
            for name, content in members.items():
                # A bare ZipInfo has a fixed date: equal models give equal files.
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 9)

    @classmethod
    def load(cls, path: Path) -> "ModelFile":
        if not path.is_file():
            raise UserError(f"{path}: no such model file. A run writes DIR/model.fedocr.")
        try:
            with zipfile.ZipFile(path) as archive:
                return cls._read(archive, path)
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
            raise UserError(f"{path} is not a fedocr model, or is damaged ({error}).") from error

    @classmethod
    def _read(cls, archive: zipfile.ZipFile, path: Path) -> "ModelFile":
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise UserError(f"{path} unpacks to more than the limit of 512 MiB for a model.")
        manifest = json.loads(archive.read("manifest.json"))
        if manifest["format"] > FORMAT:
            raise UserError(
                f"{path} has format version {manifest['format']}, and this fedocr reads up to "
                f"{FORMAT}. Upgrade fedocr."
            )
        spec, layout = ModelSpec(**manifest["spec"]), Layout.from_json(manifest["tensors"])
        if spec.coding not in CODINGS:
            raise UserError(f"{path} needs the {spec.coding!r} decoder. Upgrade fedocr.")
        names = archive.namelist()
        weights = None
        if "weights.f32" in names:
            weights = np.frombuffer(archive.read("weights.f32"), "<f4").reshape(layout.size).copy()
        graphs = {
            name: archive.read(f"train/{name}.tflite")
            for name in TRAINING_GRAPHS
            if f"train/{name}.tflite" in names
        }
        read_graph = archive.read("read.tflite")
        if spans := tuple(map(tuple, manifest.get("binary_spans", ()))):
            read_graph = restore_signs(read_graph, archive.read("signs.bin"), spans)
        return cls(spec, layout, read_graph, weights, graphs, manifest["precision"], spans)
