"""Keras layers that can also be traced in a form that LiteRT runs well."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

from fedocr.core.errors import UserError
from fedocr.models import portable
from fedocr.models.backend import keras, tf
from fedocr.models.family import CLOCK
from fedocr.models.recurrence import UNROLLED_READING_STEPS, UNROLLED_TRAINING_STEPS, lstm

Purpose = Literal["reading", "training"]
_export: ContextVar[Purpose | None] = ContextVar("export", default=None)


@contextmanager
def exporting(purpose: Purpose) -> Iterator[None]:
    """Trace LSTMs unrolled and, for training, everything with portable gradients."""
    token = _export.set(purpose)
    try:
        yield
    finally:
        _export.reset(token)


def is_exporting(purpose: Purpose) -> bool:
    return _export.get() == purpose


def is_portable() -> bool:
    """Whether a training graph is being traced."""
    return is_exporting("training")


def relu(x: tf.Tensor) -> tf.Tensor:
    return portable.relu(x) if is_portable() else tf.nn.relu(x)


def normalized(x: tf.Tensor) -> tf.Tensor:
    """Layer normalization without a scale and an offset, for where a matrix follows it."""
    x -= tf.reduce_mean(x, -1, keepdims=True)
    rsqrt = portable.rsqrt if is_portable() else tf.math.rsqrt
    return x * rsqrt(tf.reduce_mean(x * x, -1, keepdims=True) + 1e-5)


def convolve(x: tf.Tensor, kernel: tf.Tensor, stride: int) -> tf.Tensor:
    """A 'same' convolution with a kernel that the caller has computed."""
    if is_portable():
        return portable.convolve(x, kernel, (stride, stride), (1, 1))
    return tf.nn.conv2d(x, kernel, stride, "SAME")


class Conv(keras.layers.Conv2D):
    """A 'same' convolution. Sequences are [lines, 1, steps, features], to need no reshaping."""

    def __init__(self, filters: int, size: int | tuple[int, int], **options: Any) -> None:
        options.setdefault("kernel_initializer", "he_normal")
        super().__init__(filters, size, padding="same", **options)

    def convolution_op(self, inputs: tf.Tensor, kernel: Any) -> tf.Tensor:
        if is_portable():
            kernel = keras.ops.convert_to_tensor(kernel)
            return portable.convolve(inputs, kernel, self.strides, self.dilation_rate)
        return super().convolution_op(inputs, kernel)


class Clock(keras.layers.Layer):
    """How far a stage of the warm start has come, from 0 to 1. Its trainer sets it."""

    def __init__(self) -> None:
        super().__init__(name=CLOCK.split("/")[0])
        self.progress = self.add_weight((1,), "ones", trainable=False, name=CLOCK.split("/")[1])
        self.built = True

    def now(self) -> tf.Tensor:
        return tf.stop_gradient(keras.ops.convert_to_tensor(self.progress))


class Lstm(keras.layers.Layer):
    """[lines, steps, features] to [lines, steps, units], in either direction."""

    def __init__(
        self, units: int, backwards: bool = False, looped: bool = False, **options: Any
    ) -> None:
        """If `looped`, its training graphs are never unrolled."""
        super().__init__(**options)
        self.most_unrolled = 0 if looped else UNROLLED_TRAINING_STEPS
        self.units, self.backwards = units, backwards
        self.lstm = keras.layers.LSTM(units, return_sequences=True, name="lstm")

    def build(self, input_shape: tuple[int, ...]) -> None:
        self.lstm.build(input_shape)

    def compute_output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*input_shape[:2], self.units)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        if _export.get():
            return self._exported(x)
        return tf.reverse(self.lstm(tf.reverse(x, [1])), [1]) if self.backwards else self.lstm(x)

    def _exported(self, x: tf.Tensor) -> tf.Tensor:
        # Keras's loop is many times slower in LiteRT, and any loop crashes its int8 converter.
        kernel, recurrent, bias = map(keras.ops.convert_to_tensor, self.lstm.cell.weights)
        lines, steps, features = x.shape
        driven = tf.matmul(tf.reshape(x, [-1, features]), kernel) + bias
        driven = tf.reshape(driven, [lines, steps, -1])
        is_reading = _export.get() == "reading"
        if steps > (UNROLLED_READING_STEPS if is_reading else self.most_unrolled):
            by_step = tf.transpose(tf.reverse(driven, [1]) if self.backwards else driven, [1, 0, 2])
            looped = tf.transpose(lstm(by_step, recurrent), [1, 0, 2])
            return tf.reverse(looped, [1]) if self.backwards else looped
        # Tracing a custom gradient is slow, and reading needs none.
        sigmoid, tanh = (tf.sigmoid, tf.tanh) if is_reading else (portable.sigmoid, portable.tanh)
        inputs = tf.unstack(driven, axis=1)
        outputs: list[tf.Tensor] = []
        cell = None
        for gates in reversed(inputs) if self.backwards else inputs:
            if outputs:
                gates += tf.matmul(outputs[-1], recurrent)
            admit, keep, candidate, emit = tf.split(gates, 4, axis=1)
            fresh = sigmoid(admit) * tanh(candidate)
            cell = fresh if cell is None else fresh + sigmoid(keep) * cell
            outputs.append(sigmoid(emit) * tanh(cell))
        return tf.stack(outputs[::-1] if self.backwards else outputs, axis=1)


def bilstm(x: Any, units: int, name: str, looped: bool = False) -> Any:
    sides = (("right", False), ("left", True))
    both = [Lstm(units, backwards, looped, name=f"{name}_{side}")(x) for side, backwards in sides]
    return keras.layers.Concatenate()(both)


def columns_to_steps(x: Any, columns: int = 1) -> Any:
    """[lines, height, width, channels] to [lines, 1, width / columns, features]."""
    return keras.layers.Reshape((1, x.shape[2] // columns, -1))(keras.layers.Permute((2, 1, 3))(x))


def as_sequence(x: Any) -> Any:
    return keras.layers.Reshape(x.shape[2:])(x)


def as_row(x: Any) -> Any:
    return keras.layers.Reshape((1, *x.shape[1:]))(x)


def conv_stem(image: Any, widths: Sequence[int], deepened: Sequence[int] = ()) -> Any:
    """Strided convolutions that halve the height each, and the width twice. Those at the places in
    `deepened` are followed by a residual one.

    There is no batch normalization: its statistics drift apart on non-IID clients, and would
    have to be noised or withheld under differential privacy.
    """
    if len(widths) < 2:
        raise UserError("the model option 'stem' needs the widths of at least two layers.")
    x = image
    for index, width in enumerate(widths):
        size, strides = 3 if index else 4, (2, 2 if index < 2 else 1)
        x = Conv(width, size, strides=strides, activation=relu, name=f"stem{index}")(x)
        if index in deepened:
            small = keras.initializers.VarianceScaling(0.5)
            branch = Conv(width, 3, activation=relu, kernel_initializer=small, name=f"deep{index}")
            x = keras.layers.Add()([x, branch(x)])
    return columns_to_steps(x)


def dilated_stack(x: Any, units: int, dilations: Sequence[int]) -> Any:
    """An acausal temporal convolutional network: residual blocks that look both ways."""
    x = Conv(units, 1, activation=relu, name="embed")(x)
    for index, dilation in enumerate(dilations):
        branch = Conv(
            units,
            (1, 3),
            dilation_rate=(1, dilation),
            activation=relu,
            # Small at first, so that the sum over the blocks keeps its scale.
            kernel_initializer=keras.initializers.VarianceScaling(1 / len(dilations)),
            name=f"block{index}",
        )
        x = keras.layers.Add()([x, branch(x)])
    return x
