"""The bit kernels of `numpy_kernels`, compiled for this CPU once and then loaded from a cache."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from fedocr.runtime.bits import vectors as v
from fedocr.runtime.bits.plan import WORD

WORDS_IN_A_BYTE_COUNT = 31


def _compiled(function: Callable[..., None]) -> Any:
    try:
        return njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # No folder can be written to.
        return njit(nogil=True, error_model="numpy")(function)


@_compiled
def adapt(
    image: np.ndarray, kernel: np.ndarray, thresholds: np.ndarray, stride: int, out: np.ndarray
) -> None:
    size, outputs = 2 * stride + 1, kernel.shape[1]
    for word in range(out.shape[2]):
        limit = v.load(thresholds, word * WORD)
        for y in range(out.shape[0] - 2):
            # Two places at a time share each load, and hide the latency of the sums.
            for x in range(0, out.shape[1] - 2, 2):
                other = min(x + 1, out.shape[1] - 3)
                left, right = v.real_zeros(), v.real_zeros()
                for i in range(size):
                    row = np.uintp(y * stride + i)
                    for j in range(size):
                        taps = v.load(kernel, (i * size + j) * outputs + word * WORD)
                        left = v.multiply_add(left, taps, image[row, np.uintp(x * stride + j)])
                        right = v.multiply_add(
                            right, taps, image[row, np.uintp(other * stride + j)]
                        )
                out[y + 1, x + 1, word] = v.below(limit, left)
                out[y + 1, other + 1, word] = v.below(limit, right)


@njit(inline="always")
def _differences(flat: np.ndarray, start: int, offsets: np.ndarray, kernel: Any, word: int) -> Any:
    """For 32 filters, the bits that differ from the patch at `start`."""
    total, outputs = v.zeros(), kernel.shape[1]
    for first in range(0, len(offsets), WORDS_IN_A_BYTE_COUNT):
        counts = v.zeros()
        for tap in range(first, min(first + WORDS_IN_A_BYTE_COUNT, len(offsets))):
            filters = v.load(kernel, tap * outputs + word * WORD)
            counts = v.count_by_byte(
                counts, filters, flat[np.uintp(start + offsets[np.uintp(tap)])]
            )
        total = v.add_bytes(total, counts)
    return total


@njit(inline="always")
def _offsets(x: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Where each of a patch's words lies, from the corner of its 3x3 neighbourhood."""
    _, width, words = x.shape
    offsets = np.empty(len(kernel), np.intp)
    for tap in range(len(kernel)):
        place = 4 if len(kernel) == words else tap // words
        offsets[tap] = (place // 3 * width + place % 3) * words + tap % words
    return offsets


@_compiled
def convolve(x: np.ndarray, kernel: np.ndarray, limits: np.ndarray, out: np.ndarray) -> None:
    flat, offsets, (height, width, words) = x.ravel(), _offsets(x, kernel), x.shape
    for word in range(out.shape[2]):
        limit = v.load(limits, word * WORD)
        for row in range(height - 2):
            for column in range(width - 2):
                found = _differences(flat, (row * width + column) * words, offsets, kernel, word)
                out[row + 1, column + 1, word] = v.below(found, limit)


@_compiled
def encode(
    x: np.ndarray, kernel: np.ndarray, limits: np.ndarray, winners: np.ndarray, out: np.ndarray
) -> None:
    flat, offsets, (_, width, words) = x.ravel(), _offsets(x, kernel), x.shape
    wide = winners.shape[1] // (out.shape[1] - 2)
    for word in range(out.shape[2]):
        for row in range(out.shape[0] - 2):
            for column in range(out.shape[1] - 2):
                best = v.zeros()
                for place in range(2 * wide):
                    i, j = 2 * row + (place >= wide), wide * column + (place & (wide - 1))
                    found = _differences(flat, (i * width + j) * words, offsets, kernel, word)
                    winners[i, j, word] = v.below(found, best) if place else np.uint32(2**32 - 1)
                    best = v.least(found, best) if place else found
                beaten = np.uint32(0)
                for place in range(2 * wide - 1, -1, -1):  # The last to take the lead has won.
                    i, j = 2 * row + (place >= wide), wide * column + (place & (wide - 1))
                    led = winners[i, j, word]
                    winners[i, j, word] = led & ~beaten
                    beaten |= led
                out[row + 1, column + 1, word] = v.below(best, v.load(limits, word * WORD))


@_compiled
def unpool(x: np.ndarray, winners: np.ndarray, out: np.ndarray) -> None:
    shift = winners.shape[1] // (x.shape[1] - 2) - 1
    for word in range(winners.shape[2]):
        for row in range(winners.shape[0]):
            for column in range(winners.shape[1]):
                pooled = x[(row >> 1) + 1, (column >> shift) + 1, word]
                out[row + 1, column + 1, word] = pooled & winners[row, column, word]


@_compiled
def classify(x: np.ndarray, kernel: np.ndarray, odds: np.ndarray, out: np.ndarray) -> None:
    flat, offsets, (height, width, words) = x.ravel(), _offsets(x, kernel), x.shape
    counts = np.empty(kernel.shape[1], np.uint32)
    for row in range(height - 2):
        for column in range(width - 2):
            for word in range(len(counts) // WORD):
                found = _differences(flat, (row * width + column) * words, offsets, kernel, word)
                v.store(counts, word * WORD, found)
            total = np.float32(0)
            for label in range(len(odds)):
                out[row, column, label] = own = odds[label, counts[label]]
                total += own
            share = np.float32(1) / total
            for label in range(len(odds)):
                out[row, column, label] *= share
