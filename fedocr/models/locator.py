"""The locator: for each cell of a square view, a score and a guess at the line that matters.

It is a one-object CenterNet (Zhou et al., 2019), whose cells compete in one softmax with "no line".
"""

from typing import Any

import numpy as np

from fedocr.core.spec import ModelSpec, Task
from fedocr.models import layers
from fedocr.models.backend import keras, tf
from fedocr.models.family import CLASS_LAYER, Family, Stage
from fedocr.runtime.box_coding import (
    FIXED_POINT,
    NUMBERS,
    REACH,
    USUAL_SIZE,
    cell_middles,
    to_logits,
)
from fedocr.runtime.modelfile import BOX

NUMBER_WEIGHTS = np.array([2, 2, 4, 2, 1.5, 1.5, 1, 1, 1, 1.5, 1.5], np.float32)
SMOOTH_BELOW = np.array([0.05] * 9 + [2, 2], np.float32)
"""The direction's loss is a square. By its size, "upright" would be the safe answer everywhere."""


class Locator(Family):
    def design(self, name: str, task: Task, options: dict[str, Any]) -> ModelSpec:
        size = options["size"]
        return ModelSpec(name, "", 0, 0, size, size, True, BOX, 1 + NUMBERS, options)

    def build(self, spec: ModelSpec) -> keras.Model:
        first, units = spec.options["stem"]
        dilations = spec.options["dilations"]
        image = keras.Input((spec.height, spec.width, 1))
        x = layers.Conv(first, 6, strides=4, activation=layers.relu, name="stem0")(image)
        x = layers.Conv(units, 4, strides=2, activation=layers.relu, name="stem1")(x)
        for index, dilation in enumerate(dilations):
            branch = layers.Conv(
                units,
                3,
                dilation_rate=dilation,
                activation=layers.relu,
                kernel_initializer=keras.initializers.VarianceScaling(1 / len(dilations)),
                name=f"block{index}",
            )
            x = keras.layers.Add()([x, branch(x)])
        x = layers.Conv(2 * units, 1, activation=layers.relu, name="mix")(x)
        small = keras.initializers.VarianceScaling(0.01)
        x = layers.Conv(1 + NUMBERS, 1, kernel_initializer=small, name=CLASS_LAYER)(x)
        return keras.Model(image, keras.layers.Reshape((-1, 1 + NUMBERS))(x))

    def stages(self, spec: ModelSpec, is_fresh: bool) -> list[Stage]:
        return [Stage("locator's warm start", spec, batch_size=16, checkpoint_steps=500)]

    def outputs(self, logits: tf.Tensor) -> tf.Tensor:
        return logits

    def loss(self, spec: ModelSpec, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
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
