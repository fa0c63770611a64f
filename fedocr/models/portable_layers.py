"""The further layers of MobileNet and Light-Former, with gradients that run on LiteRT.

Outside a training graph's export, each one computes exactly what Keras's or TensorFlow's does.
"""

from typing import Any

from fedocr.models import portable
from fedocr.models.backend import keras, tf
from fedocr.models.layers import is_exporting, is_portable
from fedocr.models.portable import Backward

value = keras.ops.convert_to_tensor
TINY = 1e-30


def bare_relu(x: tf.Tensor) -> tf.Tensor:
    """For after a product without a bias. Unless the weights are constants, the converter would
    fuse a true ReLU into it, and then lose it.
    """

    @tf.custom_gradient
    def run(x: tf.Tensor) -> tuple[tf.Tensor, Backward]:
        y = tf.maximum(x, TINY)
        return y, lambda dy: dy * tf.minimum((y - TINY) * 1e20, 1.0)

    return run(x) if is_portable() or is_exporting("reading") else tf.nn.relu(x)


def tanh(x: tf.Tensor) -> tf.Tensor:
    return portable.tanh(x) if is_portable() else tf.tanh(x)


def sigmoid(x: tf.Tensor) -> tf.Tensor:
    return portable.sigmoid(x) if is_portable() else tf.sigmoid(x)


def sqrt(x: tf.Tensor) -> tf.Tensor:
    return x * portable.rsqrt(x) if is_portable() else tf.sqrt(x)


def unit_rows(x: tf.Tensor) -> tf.Tensor:
    if is_portable():
        return x * portable.rsqrt(tf.reduce_sum(x * x, 1, keepdims=True) + 1e-12)
    return tf.math.l2_normalize(x, 1)


def rows_of(table: tf.Tensor, labels: tf.Tensor) -> tf.Tensor:
    if is_portable():
        return tf.matmul(tf.one_hot(labels, table.shape[0]), table)
    return tf.gather(table, labels)


def cross_entropy(labels: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    if is_portable():
        return -tf.reduce_sum(tf.one_hot(labels, logits.shape[-1]) * tf.nn.log_softmax(logits), -1)
    return tf.nn.sparse_softmax_cross_entropy_with_logits(labels, logits)


def _within(gate: tf.Tensor) -> tf.Tensor:
    """1 where a gate is strictly between 0 and 1, from arithmetic alone."""
    return tf.minimum(gate * (1 - gate) * 1e20, 1.0)


def hard_sigmoid(x: tf.Tensor) -> tf.Tensor:
    @tf.custom_gradient
    def run(x: tf.Tensor) -> tuple[tf.Tensor, Backward]:
        gate = tf.nn.relu6(x + 3) / 6
        return gate, lambda dy: dy * _within(gate) / 6

    return run(x) if is_portable() else keras.activations.hard_sigmoid(x)


def hard_swish(x: tf.Tensor) -> tf.Tensor:
    @tf.custom_gradient
    def run(x: tf.Tensor) -> tuple[tf.Tensor, Backward]:
        gate = tf.nn.relu6(x + 3) / 6
        return x * gate, lambda dy: dy * (gate + _within(gate) * (gate - 0.5))

    return run(x) if is_portable() else keras.activations.hard_swish(x)


class ColumnConv(keras.layers.Conv2D):
    """One output for each whole column."""

    def __init__(self, filters: int, rows: int, **options: Any) -> None:
        super().__init__(filters, (rows, 1), **options)

    def convolution_op(self, inputs: tf.Tensor, kernel: Any) -> tf.Tensor:
        if not is_portable():
            return super().convolution_op(inputs, kernel)
        lines, rows, columns, channels = inputs.shape
        flat = tf.reshape(tf.transpose(inputs, [0, 2, 1, 3]), [-1, rows * channels])
        product = tf.matmul(flat, tf.reshape(value(kernel), [rows * channels, -1]))
        return tf.reshape(product, [lines, 1, columns, -1])


class DepthwiseConv(keras.layers.DepthwiseConv2D):
    """A 'same' one, with no bias or activation."""

    def __init__(self, size: int, stride: int, name: str) -> None:
        super().__init__(size, stride, "same", use_bias=False, name=name)

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        if is_portable():
            return depthwise(inputs, value(self.kernel), self.strides[0])
        return super().call(inputs)


def depthwise(x: tf.Tensor, kernel: tf.Tensor, stride: int) -> tf.Tensor:
    """Both gradients are depthwise convolutions too."""
    (lines, *sides, channels), size = x.shape, kernel.shape[0]
    spread = [-(-side // stride) * stride for side in sides]
    before = [max(s - stride + size - side, 0) // 2 for s, side in zip(spread, sides, strict=True)]
    axes = list(zip(sides, spread, before, strict=True))

    def valid(image: tf.Tensor, taps: tf.Tensor) -> tf.Tensor:
        return tf.nn.depthwise_conv2d(image, taps, [1, 1, 1, 1], "VALID")

    def lines_as_channels(image: tf.Tensor) -> tf.Tensor:
        return tf.reshape(tf.transpose(image, [1, 2, 0, 3]), [*image.shape[1:3], -1])

    @tf.custom_gradient
    def run(x: tf.Tensor, kernel: tf.Tensor) -> tuple[tf.Tensor, Backward]:
        def backward(dy: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            dy = _spread(_spread(dy, 1, stride), 2, stride)
            around_dy = [[size - 1 - first, side - s + first] for side, s, first in axes]
            dx = valid(tf.pad(dy, [[0, 0], *around_dy, [0, 0]]), tf.reverse(kernel, [0, 1]))
            around_x = [[first, s + size - 1 - side - first] for side, s, first in axes]
            padded = lines_as_channels(tf.pad(x, [[0, 0], *around_x, [0, 0]]))
            each = valid(padded[None], lines_as_channels(dy)[..., None])
            return dx, tf.reduce_sum(tf.reshape(each, [size, size, lines, channels]), 2)[..., None]

        return tf.nn.depthwise_conv2d(x, kernel, [1, stride, stride, 1], "SAME"), backward

    return run(x, kernel)


def _spread(x: tf.Tensor, axis: int, stride: int) -> tf.Tensor:
    """With `stride - 1` zeros after each place along the axis."""
    if stride == 1:
        return x
    shape = list(x.shape)
    places = tf.reshape(x, [-1, 1, tf.TensorShape(shape[axis + 1 :]).num_elements()])
    shape[axis] *= stride
    return tf.reshape(tf.pad(places, [[0, 0], [0, stride - 1], [0, 0]]), shape)


class EveryOtherRow(keras.layers.MaxPooling2D):
    def __init__(self) -> None:
        super().__init__(1, strides=(2, 1))

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        @tf.custom_gradient
        def run(x: tf.Tensor) -> tuple[tf.Tensor, Backward]:
            return x[:, ::2], lambda dy: _spread(dy, 1, 2)[:, : x.shape[1]]

        return run(inputs) if is_portable() else super().call(inputs)


class ColumnPairMax(keras.layers.MaxPooling2D):
    """The greatest value in each two whole columns."""

    def __init__(self, rows: int) -> None:
        super().__init__((rows, 2))

    def call(self, inputs: tf.Tensor) -> tf.Tensor:
        if not is_portable():
            return super().call(inputs)
        lines, rows, _, channels = inputs.shape
        pairs = tf.reshape(tf.transpose(inputs, [0, 2, 1, 3]), [-1, 2 * rows, channels])
        return tf.reshape(tf.reduce_max(pairs, 1), [lines, 1, -1, channels])


class BatchNorm(keras.layers.BatchNormalization):
    def call(self, inputs: tf.Tensor, training: bool | None = None) -> tf.Tensor:
        if not is_portable():
            return super().call(inputs, training=training)
        rows = tf.reshape(inputs, [-1, inputs.shape[3]])
        scale, offset = value(self.gamma), value(self.beta)
        if not training:
            scale *= portable.rsqrt(value(self.moving_variance) + self.epsilon)
            return inputs * scale + (offset - value(self.moving_mean) * scale)
        result, *moments = _batch_normalized(rows, scale, offset, self.epsilon)
        for moving, seen in zip((self.moving_mean, self.moving_variance), moments, strict=True):
            moving.assign(self.momentum * value(moving) + (1 - self.momentum) * seen)
        return tf.reshape(result, inputs.shape)


def _batch_normalized(
    rows: tf.Tensor, scale: tf.Tensor, offset: tf.Tensor, epsilon: float
) -> tuple[tf.Tensor, ...]:
    """Also the mean and the variance. Its gradient keeps only one tensor of the rows' size."""

    @tf.custom_gradient
    def run(rows: tf.Tensor, scale: tf.Tensor, offset: tf.Tensor) -> tuple[Any, Any]:
        centred = rows - (mean := tf.reduce_mean(rows, 0))
        variance = tf.reduce_mean(centred * centred, 0)
        inverse = tf.math.rsqrt(variance + epsilon)

        def backward(dy: tf.Tensor, *_: tf.Tensor) -> tuple[tf.Tensor, ...]:
            doffset, dscale = tf.reduce_sum(dy, 0), tf.reduce_sum(dy * centred, 0) * inverse
            shared = doffset / rows.shape[0] + centred * (dscale * inverse / rows.shape[0])
            return (dy - shared) * (scale * inverse), dscale, doffset

        return (centred * (scale * inverse) + offset, mean, variance), backward

    return run(rows, scale, offset)


class ChannelDropout(keras.layers.SpatialDropout2D):
    """A training graph drops nothing: a site accepts no random generator in it."""

    def call(self, inputs: tf.Tensor, training: bool = False) -> tf.Tensor:
        return inputs if is_portable() else super().call(inputs, training=training)
