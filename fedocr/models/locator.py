"""The locator: for each cell of a square view, a score and a guess at the line that matters.

It is a one-object CenterNet (Zhou et al., 2019), whose cells compete in one softmax with "no line".
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from fedocr.core.spec import ModelSpec, Task
from fedocr.models.family import CLASS_LAYER, Family, Stage
from fedocr.runtime.box_coding import NUMBERS
from fedocr.runtime.modelfile import BOX

if TYPE_CHECKING:  # A run that finds its graphs in the cache never loads them.
    import keras
    import tensorflow as tf


class Locator(Family):
    def design(self, name: str, task: Task, options: dict[str, Any]) -> ModelSpec:
        size = options["size"]
        return ModelSpec(name, "", 0, 0, size, size, True, BOX, 1 + NUMBERS, options)

    def build(self, spec: ModelSpec) -> keras.Model:
        from fedocr.models import layers
        from fedocr.models.backend import keras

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
        from fedocr.models.locator_loss import locator_loss

        return locator_loss(logits, targets)
