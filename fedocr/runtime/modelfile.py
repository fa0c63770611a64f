"""The `.fedocr` file: a zip of a manifest, weights, LiteRT graphs and arrays, and no Python."""

import hashlib
import io
import json
import zipfile
import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import IO, Any, Literal, get_args

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.files import atomic_writer
from fedocr.core.spec import Direction, Grey, Layout, ModelSpec
from fedocr.runtime.bases import BASES, names_base, shipped_path
from fedocr.runtime.calibration import Doubt
from fedocr.runtime.coding import CODINGS
from fedocr.runtime.lineage import ID_DIGITS, Lineage
from fedocr.runtime.members import SLACK, Members
from fedocr.runtime.signs import Span, cut_signs, restore_signs

FORMAT = 2
"""The newest. A file has the oldest that describes it."""
LARGE_MEMBER = 2**24
"""From this size on, packing it tightly would take too long."""
READ_GRAPHS = ("read.tflite", "step.tflite")
TRAINING_GRAPHS = ("forward", "gradient", "input_gradient", "read", "step")
TRAINING_FOLDERS = ("train", "train2")
"""The second is for graphs that fedocr 0.1 would misread. It finds none, and uses TensorFlow."""
EMBEDDING = "embedding"
"""The coding of a signature model, which gives a vector and no text."""
BOX = "box"
"""The coding of a locator."""
LOCATOR = "locator.zip"
LINE_MEMBER = "train/line_gradient.tflite"


@dataclass(frozen=True, eq=False)
class ModelFile:
    spec: ModelSpec
    layout: Layout
    read_graph: bytes
    """Empty for a network that runs on bits."""
    weights: np.ndarray | None = None
    """Flat float32. A compressed file has its weights in its graphs and arrays alone."""
    training_graphs: dict[str, bytes] = field(default_factory=dict)
    """Graphs that take the weights as an input; empty for a model that needs TensorFlow."""
    precision: str = "float32"
    binary_spans: tuple[Span, ...] = ()
    """The kernels that are stored as signs, in `read_graph` followed by `step_graph`."""
    step_graph: bytes = b""
    """For a model that reads one character after another."""
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    """What a reader needs beside the graphs: packed weights, a codebook, a corrector."""
    locator: "ModelFile | None" = None
    """Finds the line in a whole frame. The other fields are the recognizer's alone."""
    doubt: Doubt = field(default_factory=Doubt)
    lineage: Lineage = field(default_factory=Lineage)
    line_graph: bytes = b""
    """The gradient of a single line. The training hash leaves it out, as the release does."""

    @cached_property
    def id(self) -> str:
        """From what it reads with. Graphs count only where the weights are in them alone, so a
        site that puts the weights into its own graphs gets the same id.
        """
        doubt = {n: np.array(x, float).tolist() for n, x in self.doubt.to_fields().items()}
        digest = hashlib.sha256(json.dumps([self.spec.to_json(), doubt], sort_keys=True).encode())
        if self.weights is not None:
            contents = [self.weights.astype("<f4").tobytes()]
        else:
            contents = [*self.graphs, *(self.arrays[n].tobytes() for n in sorted(self.arrays))]
        for content in (*contents, self.locator.id.encode() if self.locator else b""):
            digest.update(hashlib.sha256(content).digest())
        return digest.hexdigest()[:ID_DIGITS]

    @property
    def format(self) -> int:
        return 1 if self.spec.is_plain and not self.locator else 2

    @property
    def parts(self) -> tuple["ModelFile", ...]:
        """Its networks, each as a file of its own, in the order of a round's weights."""
        return (replace(self, locator=None), self.locator) if self.locator else (self,)

    @property
    def parameters(self) -> int:
        return sum(part.layout.size for part in self.parts)

    def all_weights(self) -> np.ndarray:
        return np.concatenate([np.asarray(part.weights, np.float32) for part in self.parts])

    @property
    def graphs(self) -> list[bytes]:
        """Those that a reader runs."""
        return [graph for graph in (self.read_graph, self.step_graph) if graph]

    def sparsity(self) -> float:
        from fedocr.runtime.flatbuffer import sparsity

        graphs = self.graphs + (self.locator.graphs if self.locator else [])
        return sparsity(*graphs) if graphs else 0.0

    def without_corrector(self) -> "ModelFile":
        arrays = {n: a for n, a in self.arrays.items() if not n.startswith("corrector/")}
        return replace(self, arrays=arrays)

    @property
    def training_hash(self) -> str:
        """Names all the code and settings that training on a device would run."""
        spec = replace(self.spec, grey="luma")  # It is no code, and a run may choose it.
        described = json.dumps([spec.to_json(), self.layout.to_json()], sort_keys=True)
        digest = hashlib.sha256(described.encode())
        for name, graph in sorted(self.training_graphs.items()):
            digest.update(name.encode() + hashlib.sha256(graph).digest())
        if self.locator:
            digest.update(self.locator.training_hash.encode())
        return digest.hexdigest()

    @property
    def released_hash(self) -> str:
        """The training hash that fedocr 0.1 finds, which sees none of the newer graphs."""
        seen = replace(self, training_graphs={}) if "read" in self.training_graphs else self
        return seen.training_hash

    def describe(self) -> dict[str, Any]:
        return {
            "model": self.spec.model,
            "parameters": self.parameters,
            "alphabet": self.spec.alphabet,
            "precision": self.precision,
            "min_length": self.spec.min_length,
            "max_length": self.spec.max_length,
            "height": self.spec.height,
            "width": self.spec.width,
            "trains_on_device": bool(self.training_graphs),
            "training_hash": self.training_hash if self.training_graphs else None,
            "grey": self.spec.grey,
            "direction": self.spec.direction,
            "trim": self.spec.trim,
            "widen": self.spec.widen,
            "standardize": self.spec.standardize,
            "format": self.format,
            "calibrated": bool(self.doubt.calibration),
            "closer_look": self.doubt.closer_look,
        } | ({"locator_parameters": self.locator.parameters} if self.locator else {})

    def save(self, path: Path) -> None:
        with atomic_writer(path) as stream:
            self._write(stream)

    def _write(self, stream: IO[bytes]) -> None:
        manifest = {
            "format": self.format,
            "spec": self.spec.to_json(),
            "precision": self.precision,
            "tensors": self.layout.to_json(),
        } | self.doubt.to_fields()
        manifest |= self.lineage.to_fields()
        graphs, members = self.read_graph + self.step_graph, {}
        if self.binary_spans:
            manifest["binary_spans"] = self.binary_spans
            graphs, members["signs.bin"] = cut_signs(graphs, self.binary_spans)
        parts = zip(READ_GRAPHS, _halves(graphs, len(self.read_graph)), strict=True)
        members = {name: graph for name, graph in parts if graph} | members
        members = {"manifest.json": json.dumps(manifest).encode()} | members
        members |= {f"arrays/{name}.npy": _npy(array) for name, array in self.arrays.items()}
        if self.weights is not None:
            members["weights.f32"] = self.weights.astype("<f4").tobytes()
        folder = TRAINING_FOLDERS["read" in self.training_graphs]
        members |= {
            f"{folder}/{name}.tflite": graph for name, graph in self.training_graphs.items()
        }
        if self.line_graph:
            members[LINE_MEMBER] = self.line_graph
        if self.locator:
            self.locator._write(inner := io.BytesIO())
            members[LOCATOR] = inner.getvalue()
        with zipfile.ZipFile(stream, "w") as archive:
            for name, content in members.items():
                level = 9 if len(content) < LARGE_MEMBER else 1
                # A bare ZipInfo has a fixed date: equal models give equal files.
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, level)

    @classmethod
    def load(cls, path: Path, wanted: Literal["text", "signature"] | None = "text") -> "ModelFile":
        path = shipped_path(str(path)) if names_base(path := Path(path)) else path
        if not path.is_file():
            raise UserError(
                f"{path}: no such model file. A run writes DIR/model.fedocr, and the shipped "
                f"models are called {' and '.join(BASES)}."
            )
        try:
            with zipfile.ZipFile(path) as archive:
                members = Members(archive, path, path.stat().st_size)
                model = cls._read(members, path)
                if LOCATOR in members:
                    members.limit(LOCATOR, 2 * SLACK)
                    with zipfile.ZipFile(io.BytesIO(content := members.read(LOCATOR))) as inner:
                        locator = cls._read(Members(inner, path, len(content)), path)
                    model = replace(model, locator=locator)
        except (
            *(zipfile.BadZipFile, zlib.error, NotImplementedError, RecursionError),
            *(EOFError, KeyError, TypeError, ValueError),
        ) as error:
            raise UserError(f"{path} is not a fedocr model, or is damaged ({error}).") from error
        if wanted and model.spec.coding == BOX:
            raise UserError(f"{path} is only a locator. Name the model file that it came from.")
        if wanted == "text" and model.spec.coding == EMBEDDING:
            raise UserError(
                f"{path} matches signatures, and reads no text. See `fedocr signature`."
            )
        if wanted == "signature" and model.spec.coding != EMBEDDING:
            raise UserError(f"{path} reads text. `fedocr signature train` makes a signature model.")
        return model

    @classmethod
    def _read(cls, archive: Members, path: Path) -> "ModelFile":
        archive.limit("manifest.json", SLACK)
        manifest = json.loads(archive.read("manifest.json"))
        if manifest["format"] > FORMAT:
            raise UserError(
                f"{path} has format version {manifest['format']}, and this fedocr reads up to "
                f"{FORMAT}. Upgrade fedocr."
            )
        spec, layout = ModelSpec(**manifest["spec"]), Layout.from_json(manifest["tensors"])
        if spec.coding not in (*CODINGS, EMBEDDING, BOX):
            raise UserError(f"{path} needs the {spec.coding!r} decoder. Upgrade fedocr.")
        if spec.grey not in get_args(Grey):
            raise UserError(f"{path} needs the {spec.grey!r} conversion to grey. Upgrade fedocr.")
        if spec.direction not in get_args(Direction):
            raise UserError(f"{path} needs the {spec.direction!r} direction. Upgrade fedocr.")
        _check_sizes(archive, spec, layout)
        names = list(archive.sizes)
        weights = None
        if "weights.f32" in names:
            weights = np.frombuffer(archive.read("weights.f32"), "<f4").reshape(layout.size).copy()
        graphs = {
            name: archive.read(member)
            for folder in TRAINING_FOLDERS
            for name in TRAINING_GRAPHS
            if (member := f"{folder}/{name}.tflite") in names
        }
        read, step = (archive.read(name) if name in names else b"" for name in READ_GRAPHS)
        if spans := tuple(map(tuple, manifest.get("binary_spans", ()))):
            read, step = _halves(
                restore_signs(read + step, archive.read("signs.bin"), spans), len(read)
            )
        arrays = {
            name.removeprefix("arrays/").removesuffix(".npy"): _from_npy(archive.read(name))
            for name in names
            if name.startswith("arrays/") and name.endswith(".npy")
        }
        if not read and not arrays:
            raise ValueError("it has no read.tflite")
        model = cls(spec, layout, read, weights, graphs, manifest["precision"], spans, step, arrays)
        if LINE_MEMBER in names:
            model = replace(model, line_graph=archive.read(LINE_MEMBER))
        lineage = Lineage.from_json(manifest.get("lineage", {}))
        return replace(model, doubt=Doubt.from_fields(manifest), lineage=lineage)


def _check_sizes(archive: Members, spec: ModelSpec, layout: Layout) -> None:
    """Before any large member is read. The bounds are several times what any preset needs."""
    sides = (spec.height, spec.width, spec.steps, *(n for t in layout.tensors for n in t.shape))
    if not all(isinstance(side, int) and side >= 0 for side in sides):
        raise ValueError("its manifest has a size that is not a count")
    if not (isinstance(spec.trim, bool) and 0 < spec.widen <= 16):
        raise ValueError("its manifest has an impossible trim or widen")
    if not isinstance(spec.standardize, bool):
        raise ValueError("its manifest's standardize is neither true nor false")
    weights = 4 * layout.size
    archive.limit("weights.f32", weights, least=weights)
    archive.limit("signs.bin", weights)
    # Beside the weights, a graph has tables of pixels' places, and operators for each step.
    structure = SLACK + 256 * spec.height * spec.width + 2**15 * spec.steps
    for name in archive.sizes:
        if name.endswith(".tflite"):
            archive.limit(name, structure + 2 * weights)
        elif name.startswith("arrays/"):
            archive.limit(name, SLACK + weights + 2**12 * spec.classes)


def _halves(content: bytes, first: int) -> tuple[bytes, bytes]:
    return content[:first], content[first:]


def _npy(array: np.ndarray) -> bytes:
    np.lib.format.write_array(stream := io.BytesIO(), np.ascontiguousarray(array), (1, 0), False)
    return stream.getvalue()


def _from_npy(content: bytes) -> np.ndarray:
    """Unlike `np.load`, this allocates nothing on a header's word."""
    np.lib.format.read_magic(stream := io.BytesIO(content))
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    return np.frombuffer(content, dtype, offset=stream.tell()).reshape(shape)
