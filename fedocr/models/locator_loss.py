"""The locator's loss: for the cell that it chooses, and for that cell's numbers."""

from typing import Any

import numpy as np

from fedocr.models.backend import tf
from fedocr.runtime.box_coding import (
    FIXED_POINT,
    NUMBERS,
    REACH,
    USUAL_SIZE,
    cell_middles,
    to_logits,
)

NUMBER_WEIGHTS = np.array([2, 2, 4, 2, 1.5, 1.5, 1, 1, 1, 1.5, 1.5], np.float32)
SMOOTH_BELOW = np.array([0.05] * 9 + [2, 2], np.float32)
"""The direction's loss is a square. By its size, "upright" would be the safe answer everywhere."""


def locator_loss(logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    lines, cells, _ = logits.shape
    scores, numbers = tf.split(logits, [1, NUMBERS], 2)
    scores = to_logits(scores)
    trust, wanted = tf.split(tf.cast(targets, tf.float32) / FIXED_POINT, [1, NUMBERS], 1)
    # [lines, cells, NUMBERS]: each cell sees the line's middle from its own
    wanted = wanted[:, None] - np.pad(cell_middles(cells) / REACH, [(0, 0), (0, NUMBERS - 2)])
    present = tf.minimum(trust * FIXED_POINT, 1.0)
    heat = present * _heat(wanted)
    choices = tf.nn.log_softmax(tf.pad(tf.reshape(scores, [lines, cells]), [[0, 0], [0, 1]]))
    chosen = tf.concat([heat, 1 - present], 1)
    surprise = tf.reduce_sum(chosen * (tf.math.log(chosen + 1e-9) - choices), 1)
    misses = tf.reduce_sum(_smooth_l1(numbers - wanted) * NUMBER_WEIGHTS, 2)
    return surprise + tf.reduce_sum(trust * heat * misses, 1)


def _heat(wanted: tf.Tensor) -> tf.Tensor:
    """[lines, cells], summing to 1: a Gaussian at the line's middle, drawn out along it."""
    x, y, log_width, log_height, *_, cos, sin = tf.unstack(wanted, axis=2)
    cell = wanted.shape[1] ** -0.5
    along = (x * cos + y * sin) * REACH / (0.08 * USUAL_SIZE[0] * tf.exp(log_width) + 0.4 * cell)
    across = (y * cos - x * sin) * REACH / (0.1 * USUAL_SIZE[1] * tf.exp(log_height) + 0.4 * cell)
    return tf.nn.softmax(-0.5 * (along * along + across * across))


@tf.custom_gradient
def _smooth_l1(x: tf.Tensor) -> tuple[tf.Tensor, Any]:
    slope = tf.clip_by_value(x / SMOOTH_BELOW, -1.0, 1.0)
    return slope * (x - SMOOTH_BELOW / 2 * slope), lambda dy: dy * slope
