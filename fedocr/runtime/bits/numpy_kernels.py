"""The bit kernels in plain NumPy, for a device without Numba.

Activations are [rows + 2, columns + 2, words] uint32, with a border of zeros that is never
written. Each kernel fills its last arguments.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fedocr.runtime.bits.folding import pack_bits

INSIDE = np.s_[1:-1, 1:-1]


def adapt(
    image: np.ndarray, kernel: np.ndarray, thresholds: np.ndarray, stride: int, out: np.ndarray
) -> None:
    """`image` is already padded."""
    size = 2 * stride + 1
    patches = sliding_window_view(image, (size, size))[::stride, ::stride]
    out[INSIDE] = pack_bits(patches.reshape(*patches.shape[:2], -1) @ kernel > thresholds)


def _differences(x: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """[rows, columns, outputs] counts of the bits in which each patch and each filter differ."""
    rows, columns, words = x[INSIDE].shape
    taps = [(1, 1)] if len(kernel) == words else np.ndindex(3, 3)
    total = np.zeros((rows, columns, kernel.shape[1]), np.uint16)
    for (row, column), filters in zip(taps, kernel.reshape(-1, words, total.shape[2]), strict=True):
        for word in range(words):
            shifted = x[row : row + rows, column : column + columns, word, None]
            total += np.bitwise_count(shifted ^ filters[word])
    return total


def convolve(x: np.ndarray, kernel: np.ndarray, limits: np.ndarray, out: np.ndarray) -> None:
    out[INSIDE] = pack_bits(_differences(x, kernel) < limits)


def encode(
    x: np.ndarray, kernel: np.ndarray, limits: np.ndarray, winners: np.ndarray, out: np.ndarray
) -> None:
    """Convolve and pool. `winners` has no border, and a bit for a window's first best place."""
    rows, columns, _ = out[INSIDE].shape
    wide = winners.shape[1] // columns
    windows = _differences(x, kernel).reshape(rows, 2, columns, wide, -1)
    best = windows.min((1, 3))
    still_open = np.ones(best.shape, bool)
    for row, column in np.ndindex(2, wide):
        won = still_open & (windows[:, row, :, column] == best)
        winners[row::2, column::wide] = pack_bits(won)
        still_open &= ~won
    out[INSIDE] = pack_bits(best < limits)


def unpool(x: np.ndarray, winners: np.ndarray, out: np.ndarray) -> None:
    wide = winners.shape[1] // x[INSIDE].shape[1]
    out[INSIDE] = x[INSIDE].repeat(2, 0).repeat(wide, 1) & winners


def classify(x: np.ndarray, kernel: np.ndarray, odds: np.ndarray, out: np.ndarray) -> None:
    """The softmax, from each class's odds for each count, [classes, counts]."""
    classes = len(odds)
    found = odds[np.arange(classes), _differences(x, kernel[:, :classes])]
    out[...] = found / found.sum(2, keepdims=True)
