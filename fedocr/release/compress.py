"""Smaller files that only read."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from fedocr.data.lines import Lines
from fedocr.data.sample import Sample
from fedocr.data.synth.source import GeneratedLines
from fedocr.errors import UserError
from fedocr.release.converter import convert_apart
from fedocr.release.pruning import magnitude_mask
from fedocr.runtime.flatbuffer import kernels
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.preprocess import standardize_batch, to_pixels
from fedocr.runtime.rounding import rounded
from fedocr.runtime.signs import Span
from fedocr.runtime.spec import ModelSpec

CALIBRATION_LINES = 300
BINARY_IS_DENSE = "a binary weight has no zero, so binary weights cannot be pruned. Choose one."


def generated_lines(spec: ModelSpec, count: int, seed: int, fonts: Sequence[Path] = ()) -> Lines:
    source, rng = GeneratedLines(spec, fonts), np.random.default_rng([seed, 10])
    drawn = (source.draw(rng) for _ in range(count))
    return Lines.load((Sample("generated", text, fetch=line.copy) for line, text in drawn), spec)


def compress(model: ModelFile, precision: str, sparsity: float, calibration: Lines) -> ModelFile:
    if model.weights is None:
        raise UserError("this file is already compressed. Start from the model that it came from.")
    if precision == "binary" and sparsity:
        raise UserError(BINARY_IS_DENSE)
    weights = model.weights * magnitude_mask(model.weights, model.layout, sparsity) + 0.0
    if precision in ("int8", "float16"):
        chosen = calibration.sample(CALIBRATION_LINES)
        pixels = np.stack([to_pixels(line, model.spec) for line in chosen])
        source = replace(model, weights=weights, training_graphs={})
        graph = convert_apart(source, precision, standardize_batch(pixels))
    elif precision == "float32" and not sparsity:
        graph = model.read_graph
    else:
        from fedocr.training.export import read_graph
        from fedocr.training.keras_network import KerasNetwork

        graph = read_graph(KerasNetwork(model.spec), rounded(weights, model.layout, precision))
    spans = _binary_spans(graph) if precision == "binary" else ()
    return ModelFile(model.spec, model.layout, graph, precision=precision, binary_spans=spans)


def _binary_spans(graph: bytes) -> tuple[Span, ...]:
    """Found in the graph itself, where the converter may have transposed and scaled them."""
    spans = set()
    for kernel in kernels(graph):
        rows = np.abs(kernel.reshape(len(kernel), -1))
        if (rows == rows[:, :1]).all():
            spans.add((graph.index(kernel.tobytes()), len(rows), rows.shape[1]))
    return tuple(sorted(spans))
