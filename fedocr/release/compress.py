"""Smaller files that only read."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.preprocess import inputs_of
from fedocr.core.seeds import Stream, random_stream
from fedocr.core.spec import ModelSpec
from fedocr.data.lines import Lines
from fedocr.data.synth.source import GeneratedLines
from fedocr.release.converter import convert_apart
from fedocr.release.narrowing import narrowed
from fedocr.release.pruning import magnitude_mask
from fedocr.runtime.flatbuffer import kernels
from fedocr.runtime.lineage import Lineage
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.rounding import rounded
from fedocr.runtime.signs import Span

CALIBRATION_LINES = 300
BINARY_IS_DENSE = "a binary weight has no zero, so binary weights cannot be pruned. Choose one."


def generated_lines(spec: ModelSpec, count: int, seed: int, fonts: Sequence[Path] = ()) -> Lines:
    source, rng = GeneratedLines(spec, fonts), random_stream(seed, Stream.RELEASE_LINES)
    return Lines.of((source.draw(rng) for _ in range(count)), spec.height)


def compress(model: ModelFile, precision: str, sparsity: float, calibration: Lines) -> ModelFile:
    """`calibration` holds lines, even for a model with a locator, whose activations stay floats."""
    small = _compress(replace(model, locator=None), precision, sparsity, calibration)
    lineage = Lineage.today(model.lineage.run, model.id, model.lineage.epsilon)
    small = replace(small, lineage=lineage)
    if not model.locator:
        return small
    return replace(small, locator=_compress(model.locator, precision, sparsity, None))


def _compress(
    model: ModelFile, precision: str, sparsity: float, calibration: Lines | None
) -> ModelFile:
    if model.weights is None:
        raise UserError("this file is already compressed. Start from the model that it came from.")
    if sparsity and "binary" in (precision, model.precision):
        raise UserError(BINARY_IS_DENSE)
    weights = model.weights
    if sparsity:
        weights = weights * magnitude_mask(weights, model.layout, sparsity) + 0.0
    small = replace(model, weights=weights, training_graphs={})
    if model.precision == "binary":  # Its reader never used the latent weights.
        return replace(small, weights=None)
    if precision in ("int8", "float16"):
        blank = np.zeros((model.spec.height, model.spec.width), np.uint8)
        chosen = calibration.sample(CALIBRATION_LINES) if calibration else [blank]
        small = convert_apart(small, precision, inputs := inputs_of(chosen, model.spec))
        if precision == "int8" and calibration:
            small = replace(small, read_graph=narrowed(small.read_graph, model.spec, inputs))
    elif precision == "binary" or sparsity:
        from fedocr.models.export import model_file
        from fedocr.models.keras_network import KerasNetwork

        small = model_file(KerasNetwork(model.spec), rounded(weights, model.layout, precision))
    spans = _binary_spans(small.graphs) if precision == "binary" else ()
    return replace(
        small,
        weights=None,
        precision=precision,
        binary_spans=spans,
        arrays=model.arrays,
        doubt=model.doubt,
    )


def _binary_spans(graphs: list[bytes]) -> tuple[Span, ...]:
    """Found in the graphs themselves, where the converter may have transposed and scaled them."""
    spans, joined = set(), b"".join(graphs)
    for kernel in chain.from_iterable(map(kernels, graphs)):
        rows = np.abs(kernel.reshape(len(kernel), -1))
        if (rows == rows[:, :1]).all():
            spans.add((joined.index(kernel.tobytes()), len(rows), rows.shape[1]))
    return tuple(sorted(spans))
