"""B-CEDNet on packed bits, from a standardized image to salience maps."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from types import ModuleType

import numpy as np

from fedocr.core.spec import ModelSpec
from fedocr.runtime.bits import numpy_kernels
from fedocr.runtime.bits.folding import Folded, folded_blocks
from fedocr.runtime.bits.plan import INPUT_LIMIT, INPUT_STEPS, WORD, objection

LOGIT_LIMIT = 80
"""Within this, float32 holds the odds and their sum."""


def fastest_kernels() -> ModuleType:
    if os.environ.get("FEDOCR_KERNELS") == "numpy":
        return numpy_kernels
    try:
        from fedocr.runtime.bits import numba_kernels
    except ImportError:
        return numpy_kernels
    return numba_kernels


class BitNetwork:
    """Every buffer is made once, so it is not thread-safe, and a result lasts to the next call."""

    def __init__(
        self, spec: ModelSpec, arrays: Mapping[str, np.ndarray], kernels: ModuleType | None = None
    ) -> None:
        stride = spec.options["stride"]
        if fault := objection(spec):
            raise ValueError(fault)
        # TensorFlow's 'same' padding: with a stride of 2, one more after than before.
        self._padded = np.zeros((spec.height + stride + 1, spec.width + stride + 1), np.float32)
        self._image = self._padded[1 : spec.height + 1, 1 : spec.width + 1]
        self._kernels, self._shape = kernels or fastest_kernels(), (spec.height, spec.width)
        self._calls: list[Callable[[], None]] = []
        self._winners: list[np.ndarray] = []
        self.activations: list[np.ndarray] = []
        """Each block's packed output, with its border. The last is the salience maps."""
        for folded in folded_blocks(spec, arrays):
            self.activations.append(self._add(folded))

    def __call__(self, image: np.ndarray) -> np.ndarray:
        """[height, width] to [rows, columns, classes] probabilities."""
        steps = np.rint(image * np.float32(INPUT_STEPS))
        np.minimum(steps, INPUT_LIMIT * INPUT_STEPS, out=steps)
        np.maximum(steps, -INPUT_LIMIT * INPUT_STEPS, out=self._image)
        for call in self._calls:
            call()
        return self.activations[-1]

    def _add(self, folded: Folded) -> np.ndarray:
        block, kernel, run = folded.block, folded.kernel, self._kernels
        (rows, columns), (high, wide) = self._shape, block.pool
        if block.kind == "adapter":
            out = self._buffer(rows // block.stride, columns // block.stride, block.outputs)
            thresholds = folded.thresholds * INPUT_STEPS
            self._then(run.adapt, self._padded, kernel, thresholds, block.stride, out)
            return out
        x = self.activations[-1]
        if block.kind == "classes":
            out = np.empty((rows, columns, block.outputs), np.float32)
            kernel = np.pad(kernel, [(0, 0), (0, -block.outputs % WORD)])
            self._then(run.classify, x, kernel, _odds(folded), out)
            return out
        if block.kind == "encoder":
            self._winners.append(np.empty((rows, columns, block.outputs // WORD), np.uint32))
            out = self._buffer(rows // high, columns // wide, block.outputs)
            self._then(run.encode, x, kernel, folded.limits, self._winners[-1], out)
            return out
        if block.kind == "decoder":
            pooled, x = x, self._buffer(rows * high, columns * wide, block.inputs)
            self._then(run.unpool, pooled, self._winners.pop(), x)
        out = self._buffer(*self._shape, block.outputs)
        self._then(run.convolve, x, kernel, folded.limits, out)
        return out

    def _buffer(self, rows: int, columns: int, channels: int) -> np.ndarray:
        self._shape = rows, columns
        return np.zeros((rows + 2, columns + 2, channels // WORD), np.uint32)

    def _then(self, kernel: Callable[..., None], *arguments: object) -> None:
        self._calls.append(partial(kernel, *arguments))


def _odds(folded: Folded) -> np.ndarray:
    """[classes, counts]: a logit depends only on how many bits differ, so exp is a table."""
    sums = folded.positives[:, None] - np.arange(folded.block.inputs + 1)
    logits = (sums - folded.thresholds[:, None]) * folded.scales[:, None]
    return np.exp(logits.clip(-LOGIT_LIMIT, LOGIT_LIMIT)).astype(np.float32)
