"""The networks of SqueezedText's warm start, which trains the encoder before the decoder.

The encoder tells the characters apart, and bits cost the most there. Alone it trains at half the
cost, and its gradient need not cross six more binary blocks. It starts from the kernels of its
full-precision twin. The decoder then only learns to paint what the encoder has found.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fedocr.core.spec import ModelSpec
from fedocr.models.backend import keras, tf
from fedocr.models.binary_layers import FIRST_OFFSET, NormalizedConv, unpool
from fedocr.models.layers import Clock, Conv
from fedocr.runtime.bits.plan import Block, blocks_of

ENCODING = ("adapter", "encoder")
COLUMN = 4
"""The width in pixels of what the helper gives a class."""
RAMPS = 0.25, 0.35
"""The shares of a stage after which weights and activations are bits. Later ones read worse."""


class Encoder(keras.Model):
    """With a full-precision helper in the decoder's place, which gives each column a class."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        pooled, stride = math.prod(spec.options["pool_widths"]), spec.options["stride"]
        self.clock, self.cells, self.classes = Clock(), min(pooled, COLUMN // stride), spec.classes
        self.blocks = [_layer(b, spec) for b in blocks_of(spec) if b.kind in ENCODING]
        self.helper = Conv(pooled // self.cells * spec.classes, (1, 3), name="helper")
        self.helper.build((None, 1, None, spec.options["widths"][-1]))
        self.built = True

    def losses_of(self, x: tf.Tensor, masks: tf.Tensor, training: bool) -> tf.Tensor:
        for layer in self.blocks:
            x, _ = layer.call(x, self.clock.now() if training else None)
        columns = masks.shape[2] // self.cells
        labels = tf.reduce_max(tf.reshape(masks, [-1, masks.shape[1], columns, self.cells]), [1, 3])
        logits = self.helper(tf.reduce_mean(x, 1, keepdims=True))
        logits = tf.reshape(logits, [-1, columns, self.classes])
        return tf.reduce_sum(tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits), 1)


class Decoder(keras.Model):
    """Behind an encoder that stays as it is."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.clock = Clock()
        self.blocks = [_layer(block, spec) for block in blocks_of(spec)]
        self.built = True

    def maps(self, x: tf.Tensor, training: bool = False) -> tf.Tensor:
        indices: list[tf.Tensor] = []
        for layer in self.blocks:
            if layer.block.kind in ENCODING:
                x, winners = layer.call(x)
                x = tf.stop_gradient(x)
                indices += [] if winners is None else [winners]
            else:
                x = unpool(x, indices.pop()) if layer.block.kind == "decoder" else x
                x, _ = layer.call(x, self.clock.now() if training else None)
        return x


def first_norms(spec: ModelSpec) -> dict[str, np.ndarray]:
    """By name, the scales and offsets that an encoder starts with. Those of ReLU suit no step."""
    first = {"gamma": 1.0, "beta": FIRST_OFFSET * spec.options["binary"]}
    return {
        f"{block.name}/{name}": np.full(block.outputs, value, np.float32)
        for block in blocks_of(spec)
        for name, value in first.items()
        if block.kind in ENCODING
    }


def _layer(block: Block, spec: ModelSpec) -> NormalizedConv:
    return NormalizedConv(block, spec.options["binary"], RAMPS, _convolve)


def _convolve(x: tf.Tensor, kernel: tf.Tensor, stride: int) -> tf.Tensor:
    """TensorFlow's own gradient of a kernel takes up to three times as long as this one."""
    if stride > 1 or kernel.shape[0] == 1:
        return tf.nn.conv2d(x, kernel, stride, "SAME")
    edge = [kernel.shape[0] // 2] * 2

    @tf.custom_gradient
    def run(x: tf.Tensor, kernel: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], Any]]:
        def backward(dy: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            turned = tf.transpose(kernel[::-1, ::-1], [0, 1, 3, 2])
            # Lines and channels change places, and the output's gradient is the filter.
            by_channel, by_line = tf.transpose(x, [3, 1, 2, 0]), tf.transpose(dy, [1, 2, 0, 3])
            sums = tf.nn.conv2d(by_channel, by_line, 1, [[0, 0], edge, edge, [0, 0]])
            return tf.nn.conv2d(dy, turned, 1, "SAME"), tf.transpose(sums, [1, 2, 0, 3])

        return tf.nn.conv2d(x, kernel, 1, "SAME"), backward

    return run(x, kernel)
