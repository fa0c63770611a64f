"""Position weights that follow the characters, for lines whose spacing varies.

Each column has odds of holding a character. Given that exactly N columns do, from left to right,
the chance that column t holds the n-th is a product of two running sums: the ways to place the
earlier characters before t, and the later ones after it.
"""

import numpy as np

from fedocr.models import portable
from fedocr.models.backend import keras, tf

MAX_LOG_ODDS = 5.0
"""Keeps the products of many odds within float32."""
PITCH_SPREAD = 0.4
"""Of the logarithm of the distance between neighbours, around that of evenly spaced text."""
TINY = 1e-15


class CountedPositions(keras.layers.Layer):
    """Log odds, [lines, 1, columns, 1], to weights, [lines, characters, columns]."""

    def __init__(self, characters: int, name: str) -> None:
        super().__init__(name=name)
        self.characters = characters

    def compute_output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return input_shape[0], self.characters, input_shape[2]

    def call(self, x: tf.Tensor) -> tf.Tensor:
        lines, _, columns, _ = x.shape
        bounded = MAX_LOG_ODDS * portable.tanh(tf.reshape(x, [lines, columns]) / MAX_LOG_ODDS)
        odds, pitch = tf.exp(bounded), columns / self.characters
        places = np.arange(columns)
        step = _plausible(places[None] - places[:, None], pitch)  # [from, to]
        edge = np.tile(_plausible(places + 0.5 + pitch / 2, pitch), (lines, 1))
        before, after = [tf.constant(edge)], [tf.constant(edge[:, ::-1])]
        for _ in range(self.characters - 1):
            before.append(_shares(before[-1] * odds) @ step)
            after.append(_shares(after[-1] * odds) @ step.T)
        ways = tf.stack(before, 1) * tf.stack(after[::-1], 1)
        return _shares(ways * tf.reshape(odds, [lines, 1, columns]))


def _plausible(distance: np.ndarray, pitch: float) -> np.ndarray:
    """Heavy-tailed, so that it guides the first steps and yields to the odds afterwards."""
    surprise = np.log(np.maximum(distance, 1e-3) / pitch) / PITCH_SPREAD
    return ((distance > 0) * (1 + surprise**2 / 4) ** -4).astype(np.float32)


def _shares(x: tf.Tensor) -> tf.Tensor:
    return x / (tf.reduce_sum(x, -1, keepdims=True) + TINY)


class EvenPositions(keras.initializers.Initializer):
    """Each character starts out looking where evenly spaced text would put it."""

    def __call__(self, shape: tuple[int, ...], dtype: str | None = None) -> tf.Tensor:
        columns, characters = shape[-2:]
        place = (tf.range(columns, dtype=tf.float32)[:, None] + 0.5) / columns * characters
        distance = place - (tf.range(characters, dtype=tf.float32) + 0.5)
        return tf.reshape(tf.nn.softmax(-4 * distance**2, axis=0), shape)
