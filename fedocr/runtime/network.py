"""A network as pure functions of its flat weights, and the implementation on LiteRT."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fedocr.core.spec import Layout, ModelSpec
from fedocr.runtime.flatbuffer import input_shape
from fedocr.runtime.litert import Graph


@dataclass(frozen=True)
class Gradient:
    loss: float
    """The mean over the lines."""
    flat: np.ndarray
    statistics: np.ndarray | None = None
    """The weights with their running statistics moved on, for a network that has any."""


class Network(Protocol):
    """Inputs are standardized [lines, height, width, 1]; targets are [lines, steps].

    Threads may share a network.
    """

    spec: ModelSpec
    layout: Layout

    def forward(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Probabilities, [lines, steps, classes]."""

    def gradient(self, weights: np.ndarray, inputs: np.ndarray, targets: np.ndarray) -> Gradient:
        """The gradient of the mean loss for the weights."""

    def input_gradient(
        self, weights: np.ndarray, inputs: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        """The gradient of each line's loss for its input."""


CHUNK = 8
"""Lines in one run of most training graphs: few enough that its tensors stay in the cache."""
LINE_GRAPH = "line_gradient"
"""A further graph, for a single line. It only saves time."""
MOST_OUTPUTS = 2**21


def block_size(spec: ModelSpec) -> int:
    """How many lines to ask `forward` for at a time, so that its answer stays small."""
    return CHUNK * min(max(MOST_OUTPUTS // (CHUNK * spec.steps * spec.classes), 1), 16)


class LiteRtNetwork:
    """Runs a model file's training graphs. A `pool` spreads a batch's chunks over its threads."""

    def __init__(
        self,
        spec: ModelSpec,
        layout: Layout,
        graphs: dict[str, bytes],
        pool: Executor | None = None,
    ) -> None:
        self.spec, self.layout, self.graphs = spec, layout, graphs
        self._map: Callable[..., Iterable[list[np.ndarray]]] = pool.map if pool else map
        self._local = threading.local()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """For a worker in another process, which makes its own interpreters."""
        return LiteRtNetwork, (self.spec, self.layout, self.graphs)

    def forward(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        chunks = self._run("forward", weights, inputs)
        return np.concatenate([chunk[0] for chunk in chunks])[: len(inputs)]

    def gradient(self, weights: np.ndarray, inputs: np.ndarray, targets: np.ndarray) -> Gradient:
        if len(inputs) == 1 and LINE_GRAPH in self.graphs:
            (own,) = self._graph(LINE_GRAPH)(weights, inputs, targets)
            return self._parted(own)
        shares = np.full(len(inputs), 1 / len(inputs), np.float32)
        # Chunks are summed in their order, so the number of threads cannot change the result.
        total = np.zeros(self.layout.size + 1, np.float32)
        for (chunk,) in self._run("gradient", weights, inputs, targets, shares):
            total += chunk
        return self._parted(total)

    def input_gradient(
        self, weights: np.ndarray, inputs: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        chunks = self._run("input_gradient", weights, inputs, targets)
        return np.concatenate([chunk[0] for chunk in chunks])[: len(inputs)]

    def _parted(self, total: np.ndarray) -> Gradient:
        """In the places of running statistics, a graph gives their new values."""
        loss, flat = float(total[-1]), total[:-1]
        if not any(tensor.role == "statistic" for tensor in self.layout.tensors):
            return Gradient(loss, flat)
        return Gradient(loss, flat * ~self.layout.mask("statistic"), flat)

    def _graph(self, name: str) -> Graph:
        if not hasattr(self._local, name):
            setattr(self._local, name, Graph(self.graphs[name]))
        return getattr(self._local, name)

    def _run(
        self, name: str, weights: np.ndarray, *batch: np.ndarray
    ) -> Iterable[list[np.ndarray]]:
        size = input_shape(self.graphs[name], 1)[0]

        def run_chunk(start: int) -> list[np.ndarray]:
            chunk = [_filled(array[start : start + size], size) for array in batch]
            return self._graph(name)(weights, *chunk)

        return self._map(run_chunk, range(0, len(batch[0]), size))


class FrugalNetwork(LiteRtNetwork):
    """Holds the tensors of one graph at a time."""

    def _graph(self, name: str) -> Graph:
        if not hasattr(self._local, name):
            vars(self._local).clear()
        return super()._graph(name)


def _filled(rows: np.ndarray, size: int) -> np.ndarray:
    """The last chunk repeats its lines, so that batch normalization sees only real ones. The
    repeats get no share of the loss.
    """
    if len(rows) == size:
        return rows
    if rows.ndim == 1:
        return np.pad(rows, (0, size - len(rows)))
    return np.resize(rows, (size, *rows.shape[1:]))
