"""Position weights that follow the characters, for lines whose spacing varies.

Each column has odds of holding a character. Given that exactly N columns do, from left to right,
the chance that column t holds the n-th is a product of two running sums: the ways to place the
earlier characters before t, and the later ones after it.
"""

import numpy as np

from fedocr.models import portable
from fedocr.models.backend import keras, tf
from fedocr.runtime.spacing import MAX_LOG_ODDS, TINY, edge_odds, pitch_odds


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
        odds, step = tf.exp(bounded), pitch_odds(columns, self.characters)
        edge = np.tile(edge_odds(columns, self.characters), (lines, 1))
        before, after = [tf.constant(edge)], [tf.constant(edge[:, ::-1])]
        for _ in range(self.characters - 1):
            before.append(_shares(before[-1] * odds) @ step)
            after.append(_shares(after[-1] * odds) @ step.T)
        ways = tf.stack(before, 1) * tf.stack(after[::-1], 1)
        return _shares(ways * tf.reshape(odds, [lines, 1, columns]))


def _shares(x: tf.Tensor) -> tf.Tensor:
    return x / (tf.reduce_sum(x, -1, keepdims=True) + TINY)


class EvenPositions(keras.initializers.Initializer):
    """Each character starts out looking where evenly spaced text would put it."""

    def __call__(self, shape: tuple[int, ...], dtype: str | None = None) -> tf.Tensor:
        columns, characters = shape[-2:]
        place = (tf.range(columns, dtype=tf.float32)[:, None] + 0.5) / columns * characters
        distance = place - (tf.range(characters, dtype=tf.float32) + 0.5)
        return tf.reshape(tf.nn.softmax(-4 * distance**2, axis=0), shape)
