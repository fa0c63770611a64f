"""Layers whose weights and activations are one bit each (Courbariaux and Bengio, 2016).

Weights are -1 or +1. Activations are held as 0 and 1, where the paper has -1 and +1: the two differ
by an offset that normalization absorbs, and so zeros pad and unpool as its -1 does.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fedocr.models.backend import keras, tf
from fedocr.models.layers import convolve, relu
from fedocr.models.portable import Backward
from fedocr.runtime.bits.plan import EPSILON, INPUT_LIMIT, INPUT_STEPS, KERNEL_STEPS, Block

MOMENTUM = 0.95
TWIN_TIE_BREAK = 1e-3
RAMPS = 0.5, 0.7
"""For these shares of a stage, the weights' and the activations' ramps narrow into steps. With
steps from the start, a network of this size hardly learns.
"""
FIRST_OFFSET = -0.7
"""Sparse activations lose less in max pooling."""


def binarize(x: tf.Tensor, softness: tf.Tensor | None = None) -> tf.Tensor:
    """1 above 0, and else 0, or with a `softness` a ramp of that half width.

    The gradient passes straight through, weighted by max(0, 1 - |x|) (Liu et al., 2018, Bi-Real).
    """

    @tf.custom_gradient
    def run(x: tf.Tensor) -> tuple[tf.Tensor, Backward]:
        y = _step(x) if softness is None else tf.clip_by_value(x * (0.5 / softness) + 0.5, 0, 1)
        return y, lambda dy: dy * tf.nn.relu(1 - tf.abs(x))

    return run(x)


def _step(x: tf.Tensor) -> tf.Tensor:
    return tf.cast(x > 0, tf.float32)


def straight_through(function: Callable[[tf.Tensor], tf.Tensor], x: tf.Tensor) -> tf.Tensor:
    return tf.custom_gradient(lambda x: (function(x), lambda dy: dy))(x)


def _signs(x: tf.Tensor) -> tf.Tensor:
    return _step(x) * 2 - 1


def _on_grid(x: tf.Tensor, steps: int, limit: float) -> tf.Tensor:
    return straight_through(
        lambda x: tf.round(tf.clip_by_value(x, -limit, limit) * steps) / steps, x
    )


class NormalizedConv(keras.layers.Layer):
    """One block of B-CEDNet: convolve, pool if it encodes, normalize, and activate.

    With `binary` off it is the full-precision twin: real weights and ReLU.
    """

    def __init__(
        self,
        block: Block,
        binary: bool,
        ramps: tuple[float, float] = RAMPS,
        convolution: Callable[[tf.Tensor, tf.Tensor, int], tf.Tensor] = convolve,
    ) -> None:
        super().__init__(name=block.name)
        self.block, self.binary, self.ramps, self.convolve = block, binary, ramps, convolution
        fan_in, outputs = block.size**2 * block.inputs, (block.outputs,)
        is_signs = binary and block.kind != "adapter"
        spread = keras.initializers.RandomNormal(stddev=0.05 if is_signs else fan_in**-0.5)
        shape = (block.size, block.size, block.inputs, block.outputs)
        self.kernel = self.add_weight(shape, spread, name="kernel")
        self.gamma = self.add_weight(outputs, "ones", name="gamma")
        offset = keras.initializers.Constant(FIRST_OFFSET * binary)
        self.beta = self.add_weight(outputs, offset, name="beta")
        if block.kind == "classes":
            self.gamma.assign(np.full(outputs, 2.0))
            self.beta.assign(4.0 * (np.arange(block.outputs) == 0))
        self.mean = self.add_weight(outputs, "zeros", trainable=False, name="mean")
        typical = keras.initializers.Constant(fan_in if is_signs else 1)
        self.variance = self.add_weight(outputs, typical, trainable=False, name="variance")
        self.built = True

    def call(
        self, x: tf.Tensor, progress: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor | None]:
        """The activations and, for an encoder, a 0/1 map of the places that won the pooling.

        Given a stage's `progress`, it normalizes by the batch, and its steps are ramps.
        """
        block, winners, training = self.block, None, progress is not None
        kernel, gamma = map(keras.ops.convert_to_tensor, (self.kernel, self.gamma))
        if self.binary and block.kind == "adapter":
            # On these grids every float32 sum is exact, so all machines get the same bits.
            x, kernel = _on_grid(x, INPUT_STEPS, INPUT_LIMIT), _on_grid(kernel, KERNEL_STEPS, 1)
        elif self.binary and training:
            typical = tf.stop_gradient(tf.reduce_mean(tf.abs(kernel)))
            width = 2 * typical * _softness(progress, self.ramps[0])
            kernel = straight_through(lambda k: tf.clip_by_value(k / width, -1, 1), kernel)
        elif self.binary:
            kernel = straight_through(_signs, kernel)
        # The paper pools after normalizing. With the scale's sign moved into the kernel, pooling
        # first picks the same places, and leaves fewer values to normalize.
        flip = tf.stop_gradient(_signs(gamma))
        x = self.convolve(x, kernel * flip, block.stride)
        if block.kind == "encoder":
            x, winners = _pool(x, block.pool, 1 if self.binary and not training else TWIN_TIE_BREAK)
        x = self._normalize(x, gamma * flip, flip, training)
        if block.kind == "classes":
            return x, None
        if not self.binary:
            return relu(x), winners
        return binarize(x, _softness(progress, self.ramps[1]) if training else None), winners

    def _normalize(self, x: tf.Tensor, gamma: tf.Tensor, flip: tf.Tensor, training: bool) -> Any:
        beta, mean, variance = map(
            keras.ops.convert_to_tensor, (self.beta, self.mean, self.variance)
        )
        if training:
            x, seen_mean, seen_variance = tf.compat.v1.nn.fused_batch_norm(
                x, gamma, beta, epsilon=EPSILON
            )
            self.mean.assign(mean + (1 - MOMENTUM) * (seen_mean * flip - mean))
            self.variance.assign(variance + (1 - MOMENTUM) * (seen_variance - variance))
            return x
        # The same operations in the same order as `runtime.bits.folding`.
        scale = (gamma + 1e-12) / tf.stop_gradient(tf.sqrt(variance + EPSILON))
        if not self.binary or self.block.kind == "classes":
            return x * scale + (beta - tf.stop_gradient(mean * flip) * scale)
        return (x - (tf.stop_gradient(mean * flip) - beta / scale)) * scale


def _softness(progress: tf.Tensor, until: float) -> tf.Tensor:
    return tf.maximum(1 - progress / until, 1e-6)


def _windows(x: tf.Tensor, pool: tuple[int, int]) -> tf.Tensor:
    """[lines * rows, pool height, columns, pool width, channels]."""
    _, _, width, channels = x.shape
    return tf.reshape(x, [-1, pool[0], width // pool[1], pool[1], channels])


def _spread(x: tf.Tensor) -> tf.Tensor:
    """One value for each window, ready to broadcast over `_windows`."""
    return tf.reshape(x, [-1, 1, x.shape[2], 1, x.shape[3]])


def _pool(x: tf.Tensor, pool: tuple[int, int], margin: float) -> tuple[tf.Tensor, tf.Tensor]:
    """Max pooling in which the first of equal values wins, by a bonus below `margin`."""
    places = np.arange(pool[0] * pool[1], dtype=np.float32).reshape(pool)
    tiles = (x.shape[1] // pool[0], x.shape[2] // pool[1])
    bonus = np.tile(margin * (1 - (places + 1) / places.size), tiles)[..., None]
    ranked = tf.stop_gradient(x) + bonus
    best = tf.nn.max_pool2d(ranked, pool, pool, "VALID")
    winners = tf.cast(tf.equal(_windows(ranked, pool), _spread(best)), tf.float32)

    @tf.custom_gradient
    def pooled(x: tf.Tensor) -> tuple[tf.Tensor, Backward]:
        value = tf.floor(best) if margin == 1 else best
        return value, lambda dy: tf.reshape(winners * _spread(dy), x.shape)

    return pooled(x), winners


def unpool(x: tf.Tensor, winners: tf.Tensor) -> tf.Tensor:
    """Each value goes back to the place that won its window, and the others are off."""
    lines, height, width, channels = x.shape
    shape = [lines, height * winners.shape[1], width * winners.shape[3], channels]

    @tf.custom_gradient
    def placed(x: tf.Tensor) -> tuple[tf.Tensor, Backward]:
        def backward(dy: tf.Tensor) -> tf.Tensor:
            pool = (winners.shape[1], winners.shape[3])
            kept = dy * tf.reshape(winners, shape)
            return tf.nn.avg_pool2d(kept, pool, pool, "VALID") * (pool[0] * pool[1])

        return tf.reshape(winners * _spread(x), shape), backward

    return placed(x)
