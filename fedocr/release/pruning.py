"""Magnitude pruning of every kernel, the recurrent ones included."""

import math

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.spec import Layout

PRUNING_SHARE = 0.6
"""Sparsity rises over this share of the rounds, and the rest recover from it."""


def magnitude_mask(weights: np.ndarray, layout: Layout, sparsity: float) -> np.ndarray:
    """Which weights stay, so that `sparsity` of all weights are zero.

    A weight's score is its square over the squares of those at least as large in its kernel
    (LAMP; Lee et al., 2021), which spares small layers and never empties one.
    """
    scores = np.full(layout.size, np.inf)
    views = zip(layout.tensors, layout.split(weights), layout.split(scores), strict=True)
    for tensor, values, tensor_scores in views:
        if len(tensor.shape) > 1:
            squares = values.ravel().astype(float) ** 2
            order = np.argsort(-squares, kind="stable")
            tensor_scores.flat[order] = squares[order] / (np.cumsum(squares[order]) + 1e-30)
    count = math.ceil(sparsity * layout.size)
    if count >= (prunable := np.isfinite(scores).sum()):
        raise UserError(f"only {prunable / layout.size:.1%} of this model can go. Lower --prune.")
    mask = np.ones(layout.size, bool)
    mask[np.argsort(scores, kind="stable")[:count]] = False
    return mask


def mask_for_round(
    weights: np.ndarray, layout: Layout, final: float, number: int, rounds: int
) -> np.ndarray:
    from fedocr.release.tfmot import scheduled_sparsity

    end = math.ceil(PRUNING_SHARE * rounds)
    return magnitude_mask(weights, layout, scheduled_sparsity(final, number, end))
