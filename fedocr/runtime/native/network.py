"""A graph that runs on network.c, from a scaled line's bytes."""

import ctypes
from collections.abc import Sequence
from ctypes import Structure, c_double, c_float, c_int32, c_void_p

import numpy as np

from fedocr.core.preprocess import NOISE_FLOOR
from fedocr.core.spec import ModelSpec
from fedocr.runtime.flatbuffer import unpack
from fedocr.runtime.native.graph import UnsuitedError, require
from fedocr.runtime.native.layers import Layer, Layout, Place, even_place
from fedocr.runtime.native.library import MAX_LENGTH, MAX_WIDTH, library
from fedocr.runtime.native.pictures import MOST_PICTURES, described


class _Network(Structure):
    _fields_ = [
        *(
            (name, c_void_p)
            for name in ("memory", "layers", "exponentials", "probabilities", "path")
        ),
        *((name, Place) for name in ("source", "out")),
        *((n, c_int32) for n in ("count", "height", "width", "steps", "classes", "standardize")),
        *((name, c_float) for name in ("scale", "zero")),
        ("noise_floor", c_double),
    ]


def layout_of(graph: bytes, spec: ModelSpec) -> Layout | None:
    """None unless network.c can run the graph, whether or not it is compiled here."""
    try:
        layout = Layout(unpack(graph), spec.height, spec.width)
        logits = layout.logits.addresses
        require(logits.shape == (1, spec.steps, spec.classes) and (np.diff(logits) == 1).all())
        require(0 < layout.beta < np.inf and even_place(logits))
    except (UnsuitedError, ValueError, TypeError, AttributeError, IndexError):
        return None  # If the graph is damaged, LiteRT says how.
    return layout


class NativeNetwork:
    """Lines are uint8, of the model's height and at most its width. Not thread-safe."""

    def __init__(self, layout: Layout, spec: ModelSpec, kernels: ctypes.CDLL) -> None:
        self._kernels, self._layout, self._spec = kernels, layout, spec
        self._characters = ["", *spec.alphabet]
        room = np.empty(len(layout.memory) + 64, np.uint8)
        self._memory = room[-room.ctypes.data % 64 :][: len(layout.memory)]
        self._memory[:] = np.frombuffer(layout.memory, np.uint8)
        self._layers = (Layer * len(layout.layers))(*layout.layers)
        step = layout.logits.levels.scale * np.float32(layout.beta)
        self._exponentials = np.exp(-step * np.arange(256, dtype=np.float32))
        self._probabilities = np.empty((spec.steps, spec.classes), np.float32)
        self._path, self._text = (c_int32 * spec.steps)(), (c_int32 * (spec.steps + 1))()
        self._lines = np.empty((MOST_PICTURES, spec.height * spec.width), np.uint8)
        self._texts = (type(self._text) * MOST_PICTURES)()
        self._confidences = (c_double * MOST_PICTURES)()
        self._room = (
            self._lines.ctypes.data,
            ctypes.addressof(self._texts),
            ctypes.addressof(self._confidences),
        )
        self._network = _Network(
            memory=self._memory.ctypes.data,
            layers=ctypes.addressof(self._layers),
            exponentials=self._exponentials.ctypes.data,
            probabilities=self._probabilities.ctypes.data,
            path=ctypes.addressof(self._path),
            source=layout.input.place,
            out=even_place(layout.logits.addresses),
            count=len(self._layers),
            height=spec.height,
            width=spec.width,
            steps=spec.steps,
            classes=spec.classes,
            standardize=spec.standardize,
            scale=layout.input.levels.scale,
            zero=layout.input.levels.zero - 128,
            noise_floor=NOISE_FLOOR,
        )
        self._address, self._height, self._width = (
            ctypes.addressof(self._network),
            spec.height,
            spec.width,
        )

    @classmethod
    def of(cls, graph: bytes, spec: ModelSpec) -> "NativeNetwork | None":
        layout = layout_of(graph, spec)
        kernels = library() if layout else None
        return cls(layout, spec, kernels) if layout and kernels else None

    def takes(self, line: np.ndarray) -> bool:
        is_grey = line.dtype == np.uint8 and line.ndim == 2
        return is_grey and len(line) == self._height and 0 < line.shape[1] <= self._width

    def probabilities(self, line: np.ndarray) -> np.ndarray:
        self._kernels.run_network(self._address, line.tobytes(), line.shape[1])
        return self._probabilities.copy()

    def read_ctc(self, line: np.ndarray) -> tuple[str, float]:
        confidence = self._kernels.read_ctc(
            self._address, line.tobytes(), line.shape[1], self._text
        )
        return self._spelled(self._text[:]), confidence

    def read_pictures(self, pictures: Sequence[object]) -> list[tuple[str, float] | None]:
        """At most MOST_PICTURES. None for each that is not a plain array, or needs its colour."""
        spec = self._spec
        structures, self._widths = zip(*[described(one, spec) for one in pictures], strict=True)
        count, heeds_colour = min(len(structures), MOST_PICTURES), spec.grey != "luma"
        self._kernels.read_pictures(
            self._address, b"".join(structures), count, heeds_colour, *self._room
        )
        return [
            (self._spelled(self._texts[at][:]), confidence) if confidence >= 0 else None
            for at, confidence in enumerate(self._confidences[:count])
        ]

    def line(self, position: int) -> np.ndarray:
        """The scaled line of one of the last pictures."""
        shape = self._height, self._widths[position]
        return self._lines[position, : shape[0] * shape[1]].reshape(shape).copy()

    def search_lengths(
        self, line: np.ndarray, width: int, shortest: int, longest: int
    ) -> tuple[str, float] | None:
        """None for a search beyond the room that ctc.c has."""
        if not (0 < width <= MAX_WIDTH and 0 <= shortest <= longest <= MAX_LENGTH):
            return None
        self._kernels.run_network(self._address, line.tobytes(), line.shape[1])
        chance = self._kernels.search_lengths(self._address, width, shortest, longest, self._text)
        return self._spelled(self._text[:]), chance

    def _spelled(self, classes: list[int]) -> str:
        return "".join([self._characters[index] for index in classes[: classes.index(0)]])
