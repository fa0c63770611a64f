"""Using a signature model, without TensorFlow: vectors for scans, and the file that keeps them."""

import hashlib
import json
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from fedocr.core.documents import check_format
from fedocr.core.errors import UserError
from fedocr.core.files import write_atomic
from fedocr.core.preprocess import standardize, to_unit
from fedocr.runtime.litert import Graph
from fedocr.runtime.modelfile import ModelFile
from fedocr.tasks.signature.device.matching import Signatures
from fedocr.tasks.signature.device.scans import fitted

THRESHOLD = "threshold"
GALLERY_FORMAT = 1
GALLERY_KIND = "fedocr signature gallery"
MAX_GALLERY_BYTES = 2**28


class Verifier:
    def __init__(self, path: Path) -> None:
        model = ModelFile.load(path, "signature")
        if THRESHOLD not in model.arrays:
            raise UserError(f"{path} is damaged: it has no threshold.")
        self.spec, self.threshold = model.spec, float(model.arrays[THRESHOLD][0])
        self._digest = hashlib.sha256(model.read_graph).hexdigest()
        self._graph = Graph(model.read_graph)

    def embed(self, ink: np.ndarray) -> np.ndarray:
        return self._graph(standardize(to_unit(fitted(ink, self.spec)))[None, :, :, None])[0][0]

    def embed_all(self, scans: Iterable[tuple[str, np.ndarray]]) -> Signatures:
        writers, vectors = zip(*((name, self.embed(ink)) for name, ink in scans), strict=True)
        return Signatures(writers, np.stack(vectors))

    def save_gallery(self, path: Path, enrolled: Signatures) -> None:
        """For its owner's eyes only, as the vectors are biometric data."""
        writers: dict[str, list[list[float]]] = {}
        vectors = enrolled.vectors.astype(float).round(6).tolist()
        for writer, vector in zip(enrolled.writers, vectors, strict=True):
            if vector not in writers.setdefault(writer, []):
                writers[writer].append(vector)
        header = {"kind": GALLERY_KIND, "format": GALLERY_FORMAT, "model": self._digest}
        content = json.dumps(header | {"writers": writers}) + "\n"
        if len(content) > MAX_GALLERY_BYTES:
            raise UserError(f"{path} would be over the limit of 256 MiB for a gallery.")
        write_atomic(path, content, 0o600)

    def load_gallery(self, path: Path) -> Signatures:
        if path.stat().st_size > MAX_GALLERY_BYTES:
            raise UserError(f"{path} is over the limit of 256 MiB for a gallery.")
        try:
            stored = json.loads(path.read_bytes())
            check_format(path, stored["format"], GALLERY_FORMAT)
            if stored["model"] != self._digest:
                raise UserError(f"{path} was made with another model. Enroll the scans again.")
            writers = [writer for writer, own in stored["writers"].items() for _ in own]
            vectors = np.array([v for own in stored["writers"].values() for v in own], np.float32)
            vectors = vectors.reshape(len(writers), self._graph.output_shapes[0][1])
            if not writers or not np.allclose(np.linalg.norm(vectors, axis=1), 1, atol=1e-3):
                raise ValueError("it must hold vectors of length 1")
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise UserError(f"{path} is not a gallery, or is damaged ({error}).") from error
        return Signatures(writers, vectors)


def is_gallery(path: Path) -> bool:
    """By its content, since a label file may be JSON too."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return GALLERY_KIND.encode() in stream.read(200)
