"""A graph that runs on network.c, from a scaled line's bytes."""

import ctypes
from ctypes import Structure, c_double, c_float, c_int32, c_void_p, py_object
from typing import Any

import numpy as np

from fedocr.core.preprocess import NOISE_FLOOR
from fedocr.core.spec import ModelSpec
from fedocr.runtime.flatbuffer import unpack
from fedocr.runtime.native.graph import UnsuitedError, has_known_operators, require
from fedocr.runtime.native.layers import Layer, Layout, Place, aligned, even_place
from fedocr.runtime.native.library import (
    MAX_LENGTH,
    MAX_WIDTH,
    MOST_PICTURES,
    kernel_folder,
    library,
)

_KEEPING_LOCK = ctypes.PYFUNCTYPE(py_object, c_void_p, py_object)


class _Network(Structure):
    _fields_ = [
        *((name, c_void_p) for name in ("memory", "layers", "exponentials", "probabilities")),
        *((name, c_void_p) for name in ("path", "characters", "texts", "lines", "widths")),
        ("array_type", py_object),
        *((name, Place) for name in ("source", "out")),
        *((name, c_int32) for name in ("count", "height", "width", "steps", "classes")),
        *((name, c_int32) for name in ("standardize", "stretch", "heeds_colour")),
        *((name, c_float) for name in ("scale", "zero")),
        *((name, c_double) for name in ("noise_floor", "widen")),
    ]


def layout_of(graph: bytes, spec: ModelSpec) -> Layout | None:
    """None unless network.c can run the graph, whether or not it is compiled here."""
    try:
        layout = Layout(unpack(graph), spec.height, spec.width)
        logits = layout.logits.addresses
        require(logits.shape == (1, spec.steps, spec.classes) and (np.diff(logits) == 1).all())
        require(0 < layout.beta < np.inf and even_place(logits))
    except (UnsuitedError, ValueError, TypeError, AttributeError, IndexError):
        return None
    return layout


class NativeNetwork:
    """Lines are uint8, of the model's height and at most its width. Not thread-safe."""

    def __init__(self, layout: Layout, spec: ModelSpec, kernels: ctypes.CDLL) -> None:
        self._kernels, self._layout, self._spec = kernels, layout, spec
        self._layers = (Layer * len(layout.layers))(*layout.layers)
        step = layout.logits.levels.scale * np.float32(layout.beta)
        self._arrays = {
            "memory": aligned(np.frombuffer(layout.memory, np.uint8)),
            "exponentials": np.exp(-step * np.arange(256, dtype=np.float32)),
            "probabilities": np.empty((spec.steps, spec.classes), np.float32),
            "path": np.empty(spec.steps, np.int32),
            "characters": np.array([0, *map(ord, spec.alphabet)], np.int32),
            "texts": np.empty((MOST_PICTURES, spec.steps + 1), np.int32),
            "lines": np.empty((MOST_PICTURES, spec.height * spec.width), np.uint8),
            "widths": np.zeros(MOST_PICTURES, np.int32),
        }
        copied = "height width steps classes standardize stretch widen"
        self._network = _Network(
            **{name: array.ctypes.data for name, array in self._arrays.items()},
            **{name: getattr(spec, name) for name in copied.split()},
            layers=ctypes.addressof(self._layers),
            array_type=np.ndarray,
            source=layout.input.place,
            out=even_place(layout.logits.addresses),
            count=len(self._layers),
            heeds_colour=spec.grey != "luma",
            scale=layout.input.levels.scale,
            zero=layout.input.levels.zero - 128,
            noise_floor=NOISE_FLOOR,
        )
        self._address = c_void_p(ctypes.addressof(self._network))
        self._text = ctypes.create_unicode_buffer(spec.steps + 1)
        self._read_pictures = _KEEPING_LOCK(("read_pictures", kernels))

    @classmethod
    def of(cls, graph: bytes, spec: ModelSpec) -> "NativeNetwork | None":
        if not ((folder := kernel_folder()) and has_known_operators(graph)):
            return None
        layout = layout_of(graph, spec)
        kernels = library(folder) if layout else None
        return cls(layout, spec, kernels) if layout and kernels else None

    def takes(self, line: np.ndarray) -> bool:
        is_grey = line.dtype == np.uint8 and line.ndim == 2
        return is_grey and len(line) == self._spec.height and 0 < line.shape[1] <= self._spec.width

    def probabilities(self, line: np.ndarray) -> np.ndarray:
        self._kernels.run_network(self._address, line.tobytes(), line.shape[1])
        return self._arrays["probabilities"].copy()

    def read_ctc(self, line: np.ndarray) -> tuple[str, float]:
        sure = self._kernels.read_ctc(self._address, line.tobytes(), line.shape[1], self._text)
        return self._text.value, sure

    def read_pictures(self, images: list[Any]) -> list[tuple[str, float] | None]:
        """At most MOST_PICTURES. None for each that is not a plain array, or needs its colour."""
        return self._read_pictures(self._address, images)

    def line(self, position: int) -> np.ndarray:
        """The scaled line of one of the last pictures."""
        height, width = self._spec.height, self._arrays["widths"].item(position)
        return self._arrays["lines"][position, : height * width].reshape(height, width).copy()

    def search_lengths(self, line: np.ndarray, width: int) -> tuple[str, float] | None:
        """Held to the labels' lengths. None for a search beyond the room that ctc.c has."""
        shortest, longest = self._spec.min_length, self._spec.max_length
        if not (0 < width <= MAX_WIDTH and 0 <= shortest <= longest <= MAX_LENGTH):
            return None
        self._kernels.run_network(self._address, line.tobytes(), line.shape[1])
        chance = self._kernels.search_lengths(self._address, width, shortest, longest, self._text)
        return self._text.value, chance
