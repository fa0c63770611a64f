"""What training on a device runs on: a model file's own graphs, and a thread or two."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Protocol, runtime_checkable

import cv2
import numpy as np
from threadpoolctl import threadpool_limits

from fedocr.core.errors import UserError
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.network import LINE_GRAPH, FrugalNetwork, LiteRtNetwork, Network
from fedocr.runtime.pair import joined

MAX_THREADS = 2
"""A usual batch is two runs of a graph, and each thread has its own copy of the tensors."""


@runtime_checkable
class ConvertingNetwork(Network, Protocol):
    def model_file(self, weights: np.ndarray) -> ModelFile: ...


Fallback = Callable[[ModelFile], ConvertingNetwork]
"""For a model without training graphs. It is handed in from above, as it loads TensorFlow."""


def device_network(
    model: ModelFile, pool: Executor | None = None, fallback: Fallback | None = None
) -> Network:
    return joined(*(_network(part, pool, fallback) for part in model.parts))


def _network(model: ModelFile, pool: Executor | None, fallback: Fallback | None) -> Network:
    if model.training_graphs:
        graphs = model.training_graphs | (
            {LINE_GRAPH: model.line_graph} if model.line_graph else {}
        )
        # Batch normalization needs several lines at once, and keeps every layer's maps of them.
        if model.layout.mask("statistic").any():
            return FrugalNetwork(model.spec, model.layout, graphs)
        return LiteRtNetwork(model.spec, model.layout, graphs, pool)
    if fallback is None:
        raise UserError(f"this {model.spec.model} model has no training graph.")
    return fallback(model)


@contextmanager
def device_pool(workers: int | None) -> Iterator[Executor | None]:
    """The libraries get no threads of their own, which would only compete."""
    workers = workers or min(os.cpu_count() or 1, MAX_THREADS)
    cv2.setNumThreads(1)
    with threadpool_limits(1), ThreadPoolExecutor(workers) as pool:
        yield pool if workers > 1 else None
