"""Operations whose gradients use only LiteRT's built-in operators.

TensorFlow's own gradients for convolutions, ReLU, tanh and sigmoid have no built-in form.
"""

from collections.abc import Callable

import numpy as np

from fedocr.models.backend import tf

Backward = Callable[[tf.Tensor], tf.Tensor | tuple[tf.Tensor, ...]]


@tf.custom_gradient
def relu(x: tf.Tensor) -> tuple[tf.Tensor, Backward]:
    y = tf.nn.relu(x)
    # A step from arithmetic alone: comparisons would fall out of LiteRT's vectorized delegate.
    # Clipped on both sides, it fuses with its product.
    return y, lambda dy: dy * tf.maximum(tf.minimum(y * 1e20, 1.0), -1.0)


@tf.custom_gradient
def tanh(x: tf.Tensor) -> tuple[tf.Tensor, Backward]:
    y = tf.tanh(x)
    return y, lambda dy: dy * (1 - y * y)


@tf.custom_gradient
def sigmoid(x: tf.Tensor) -> tuple[tf.Tensor, Backward]:
    y = tf.sigmoid(x)
    return y, lambda dy: dy * y * (1 - y)


@tf.custom_gradient
def rsqrt(x: tf.Tensor) -> tuple[tf.Tensor, Backward]:
    y = tf.math.rsqrt(x)
    return y, lambda dy: dy * (-0.5 * y * y * y)


def convolve(
    x: tf.Tensor, kernel: tf.Tensor, strides: tuple[int, int], dilations: tuple[int, int]
) -> tf.Tensor:
    """A 'same' convolution of [lines, height, width, channels], as a gather and a product."""
    lines, height, width, channels = x.shape
    filters = kernel.shape[3]
    rows = _Axis(height, kernel.shape[0], strides[0], dilations[0])
    columns = _Axis(width, kernel.shape[1], strides[1], dilations[1])

    def row_phase(dy: tf.Tensor, taps: tf.Tensor, phase: int) -> tf.Tensor:
        """The gradient of every input row of one phase of the stride, [lines * rows, -1]. It is a
        stride-1 convolution of dy, over the taps that reach these rows.
        """
        lags = np.flatnonzero(rows.taps[:, phase] < rows.length)
        if not len(lags):
            return tf.zeros([lines * rows.outputs, columns.outputs * strides[1] * channels])
        across = columns.taps.T[:, None]  # [column phases, 1, column lags]
        index = rows.taps[lags, phase, None] * columns.length + across
        index = np.where(across < columns.length, index, taps.shape[0] - 1)
        own = tf.reshape(_taken(taps, index.ravel(), 0), [strides[1], -1, channels, filters])
        own = tf.reshape(tf.transpose(own, [0, 2, 1, 3]), [strides[1] * channels, -1])
        dx = tf.matmul(_patches(dy, rows.readers[:, lags], columns.readers), own, transpose_b=True)
        return tf.reshape(dx, [lines * rows.outputs, -1])

    def input_gradient(dy: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
        taps = tf.reshape(kernel, [-1, channels, filters])
        if (columns.taps == columns.length).any():
            taps = tf.concat([taps, tf.zeros([1, channels, filters])], 0)
        dx = tf.concat([row_phase(dy, taps, phase) for phase in range(strides[0])], 1)
        dx = tf.reshape(dx, [lines, rows.outputs * strides[0], -1, channels])
        return dx if dx.shape == x.shape else tf.slice(dx, [0, 0, 0, 0], x.shape)

    @tf.custom_gradient
    def run(x: tf.Tensor, kernel: tf.Tensor) -> tuple[tf.Tensor, Backward]:
        if channels == 1 and dilations == (1, 1):  # A gather would copy one number at a time.
            taps = rows.length * columns.length
            choice = np.eye(taps, dtype=np.float32).reshape(rows.length, columns.length, 1, taps)
            patches = tf.reshape(tf.nn.conv2d(x, choice, strides, "SAME"), [-1, taps])
        else:
            patches = _patches(x, rows.sources, columns.sources)

        def backward(dy: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            dkernel = tf.matmul(patches, tf.reshape(dy, [-1, filters]), transpose_a=True)
            return input_gradient(dy, kernel), tf.reshape(dkernel, kernel.shape)

        y = tf.matmul(patches, tf.reshape(kernel, [-1, filters]))
        return tf.reshape(y, [lines, rows.outputs, columns.outputs, filters]), backward

    return run(x, kernel)


class _Axis:
    """Index tables of a 'same' convolution along one axis."""

    def __init__(self, size: int, length: int, stride: int, dilation: int) -> None:
        self.length, self.outputs = length, -(-size // stride)
        padding = max((self.outputs - 1) * stride + (length - 1) * dilation + 1 - size, 0) // 2
        offsets = np.arange(length) * dilation - padding
        lags, lag_of_tap = np.unique(offsets // stride, return_inverse=True)
        places = np.arange(self.outputs)[:, None]
        self.sources = places * stride + offsets  # [outputs, taps]: what each output reads
        self.readers = places - lags  # [outputs, lags]: which outputs read each block of inputs
        self.taps = np.full((len(lags), stride), length, np.int32)  # `length` is a zero tap
        self.taps[lag_of_tap, offsets % stride] = np.arange(length)


def _patches(x: tf.Tensor, rows: np.ndarray, columns: np.ndarray) -> tf.Tensor:
    """[lines * places, taps * channels], with zeros for the taps outside the image."""
    lines, height, width, channels = x.shape
    row, column = rows[:, None, :, None], columns[None, :, None, :]
    inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
    index = np.where(inside, row * width + column, height * width).astype(np.int32)
    flat = tf.reshape(x, [lines, height * width, channels])
    if not inside.all():  # LiteRT concatenates several times faster than it pads.
        flat = tf.concat([flat, tf.zeros([lines, 1, channels])], 1)
    gathered = _taken(flat, index.ravel(), 1)
    return tf.reshape(gathered, [-1, rows.shape[1] * columns.shape[1] * channels])


def _taken(x: tf.Tensor, index: np.ndarray, axis: int) -> tf.Tensor:
    is_all = np.array_equal(index, np.arange(x.shape[axis]))
    return x if is_all else tf.gather(x, index.astype(np.int32), axis=axis)
