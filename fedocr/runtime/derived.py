"""The arrays of a model file that follow from its weights."""

import numpy as np

from fedocr.core.spec import Layout, ModelSpec
from fedocr.runtime.bits.folding import fold
from fedocr.runtime.bits.plan import is_binary
from fedocr.runtime.codes import CODEBOOK, packed


def derived_arrays(spec: ModelSpec, layout: Layout, weights: np.ndarray) -> dict[str, np.ndarray]:
    named = layout.named(weights)
    if is_binary(spec):
        return fold(spec, named)
    return {CODEBOOK: packed(named[CODEBOOK], spec.classes)} if CODEBOOK in named else {}
