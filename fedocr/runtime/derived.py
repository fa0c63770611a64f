"""The arrays of a model file that follow from its weights, and the way back."""

import numpy as np

from fedocr.core.spec import Layout, ModelSpec
from fedocr.runtime.bits.folding import fold, unfold
from fedocr.runtime.bits.plan import is_binary
from fedocr.runtime.codes import CODEBOOK, packed
from fedocr.runtime.modelfile import ModelFile


def derived_arrays(spec: ModelSpec, layout: Layout, weights: np.ndarray) -> dict[str, np.ndarray]:
    named = layout.named(weights)
    if is_binary(spec):
        return fold(spec, named)
    return {CODEBOOK: packed(named[CODEBOOK], spec.classes)} if CODEBOOK in named else {}


def flat_weights(model: ModelFile) -> np.ndarray | None:
    """Weights with which the Keras network reads as the file does, if the file still has them."""
    if is_binary(model.spec):
        return unfold(model.spec, model.layout, model.arrays)
    return model.weights
