"""Holding a C export to its model: its numbers always, and its code where there is a compiler.

Rounding may tip a doubtful character, so each difference is a mean over several lines.
"""

import subprocess
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from fedocr.core.errors import RunError
from fedocr.core.frames import Frame, whole_view
from fedocr.core.preprocess import inputs_of, scale_line, standardize, to_unit
from fedocr.core.terminal import note
from fedocr.export.c.host import build, can_build, read_with
from fedocr.export.c.network import Network
from fedocr.export.checking import require_close, sample_frames, sample_lines
from fedocr.runtime.flatbuffer import unpack
from fedocr.runtime.litert import Graph
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers import reader_for
from fedocr.runtime.readers.plain import PlainReader
from fedocr.runtime.reading import Reading
from fedocr.runtime.recognizer import Recognizer

TOLERANCE = 0.1
INT8_TOLERANCE = 0.3
"""An int8 file's own activations are much coarser than the export's."""
READING_TOLERANCE = 0.2
"""Second looks depend on thresholds."""


def check_networks(model: ModelFile, networks: Sequence[Network]) -> None:
    spec, reader = model.spec, reader_for(model)
    moved = characters = 0.0
    images = inputs_of((scale_line(line, spec) for line in sample_lines(spec)), spec)[..., 0]
    for image in images.clip(*_input_range(model)):
        expected = reader.probabilities(image)
        moved += np.abs(networks[0].probabilities(image) - expected).sum() / 2
        characters += max((1 - expected[:, 0]).sum(), 1)  # Most CTC steps are blank in any model.
    tolerance = INT8_TOLERANCE if model.precision == "int8" else TOLERANCE
    require_close(moved / characters, tolerance, "a character's probability")
    if model.locator:
        graph, size = Graph(model.locator.read_graph), model.locator.spec.height
        for frame in map(Frame, sample_frames(spec)):
            view = standardize(to_unit(frame.show(whole_view(frame), size)))
            expected = graph(view[None, :, :, None])[0][0]
            difference = np.abs(networks[1].outputs(view) - expected).mean()
            require_close(difference / max(expected.std(), 0.1), TOLERANCE, "a box")


def check_code(model: ModelFile, network: Network, source: bytes, header: bytes, name: str) -> None:
    """Against `Recognizer` on the network that `check_networks` has passed."""
    spec = model.spec
    images = sample_frames(spec) if model.locator else sample_lines(spec)
    with TemporaryDirectory(prefix="fedocr-") as folder:
        try:
            readings = read_with(build(source, header, name, Path(folder)), images)
        except (OSError, subprocess.SubprocessError) as error:
            if can_build(Path(folder)):
                raise RunError(
                    f"the C code failed, so nothing was written ({error}). Try another kind of "
                    "export."
                ) from error
            note("`cc` is missing or cannot build programs here, so only the weights were checked.")
            return
    recognizer = Recognizer(model)
    recognizer.reader = _Twin(model, network)
    examples = images if model.locator else [scale_line(image, spec) for image in images]
    differences = list(map(_difference, readings, map(recognizer.read_example, examples)))
    require_close(float(np.mean(differences)), READING_TOLERANCE, "a reading's confidence")


class _Twin(PlainReader):
    def __init__(self, model: ModelFile, network: Network) -> None:
        super().__init__(model)
        self._network = network

    def probabilities(self, image: np.ndarray) -> np.ndarray:
        return self._network.probabilities(image)


def _input_range(model: ModelFile) -> tuple[float, float]:
    """An int8 graph clips what its calibration never showed, such as light ink. The export does
    not, and is none the worse for that.
    """
    graph = unpack(model.read_graph).subgraphs[0]
    steps = graph.tensors[graph.inputs[0]].quantization
    if steps is None or steps.scale is None:
        return -np.inf, np.inf
    scale, zero = float(steps.scale[0]), int(steps.zeroPoint[0])
    return (-128 - zero) * scale, (127 - zero) * scale


def _difference(one: Reading, other: Reading) -> float:
    if one.text == other.text:
        return abs(one.confidence - other.confidence)
    return max(one.confidence, other.confidence)
