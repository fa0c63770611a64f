"""Weights as a quantized model will hold them. Training takes its gradient at these, and applies
it to the unrounded ones: the straight-through estimator.
"""

import numpy as np

from fedocr.core.spec import Layout, Tensor

SMALL_EDGE = 2048
"""A first or last kernel below this size costs few bytes and much accuracy, so it stays float."""


def is_binarized(tensor: Tensor) -> bool:
    if len(tensor.shape) < 2 or tensor.shape[-1] == 1:
        return False
    return tensor.role == "kernel" or tensor.size >= SMALL_EDGE


def rounded(weights: np.ndarray, layout: Layout, precision: str | None) -> np.ndarray:
    if precision not in ("int8", "binary"):
        return weights
    weights = weights.copy()
    for tensor, values in zip(layout.tensors, layout.split(weights), strict=True):
        if tensor.role == "latent":  # The network takes its signs itself.
            continue
        matrix = values.reshape(-1, tensor.shape[-1])  # [inputs, output channels]
        if precision == "binary" and is_binarized(tensor):
            scale = np.abs(matrix).mean(0, dtype=np.float64)
            matrix[...] = np.where(matrix < 0, -scale, scale)
        elif precision == "int8" and len(tensor.shape) > 1:
            step = np.maximum(np.abs(matrix).max(0), 1e-12) / 127
            matrix[...] = np.rint(matrix / step) * step
    return weights
