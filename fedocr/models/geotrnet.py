"""GeoTRNet: a sequence encoder over the image's columns, and two 1-D convolutions that project it
to one softmax row for each character.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.spec import ModelSpec, Task
from fedocr.models.family import CLASS_LAYER, Family, for_threshold, line_width

if TYPE_CHECKING:  # A run that finds its graphs in the cache never loads them.
    import keras
    import tensorflow as tf

MAX_DEVICE_LSTM_STEPS = 96
"""Beyond this, an unrolled LSTM's gradient graph takes minutes to convert."""


class GeoTRNet(Family):
    def design(self, name: str, task: Task, options: dict[str, Any]) -> ModelSpec:
        if options["encoder"] not in ("tcn", "lstm"):
            raise UserError("the model option 'encoder' is 'tcn' or 'lstm'.")
        if options.get("positions", "fixed") not in ("fixed", "counted"):
            raise UserError("the model option 'positions' is 'fixed' or 'counted'.")
        if _is_counted(options) and task.min_length != task.max_length:
            raise UserError(
                f"counted positions need labels of one length, and these have {task.min_length} "
                f"to {task.max_length} characters. Use --model crnn."
            )
        height, columns = options["height"], options["columns"]
        width = options["width"] or line_width(task, height)
        spec = ModelSpec(
            name,
            task.alphabet,
            task.min_length,
            task.max_length,
            height,
            width + -width % columns,
            stretch=True,
            coding="slots",
            steps=task.max_length,
            options=options,
        )
        return for_threshold(spec)

    def build(self, spec: ModelSpec) -> keras.Model:
        from fedocr.models import layers
        from fedocr.models.backend import keras
        from fedocr.models.positions import CountedPositions, EvenPositions
        from fedocr.models.threshold import thresholded

        options, units = spec.options, spec.options["units"]
        image = keras.Input((spec.height, spec.width, 1))
        if options["stem"]:
            x = layers.conv_stem(thresholded(image, spec), options["stem"])
        else:
            x = layers.columns_to_steps(thresholded(image, spec), options["columns"])
        if options["encoder"] == "tcn":
            dilations = [1, 2, 4] if options["stem"] else [1, 2, 4, 8, 16]
            x = layers.dilated_stack(x, units, dilations)
        else:
            if options["stem"]:  # The gates of its many features would outweigh all the rest.
                x = layers.Conv(units, 1, activation=layers.relu, name="embed")(x)
            x = layers.bilstm(layers.as_sequence(x), units // 2, "encoder")
            x = layers.as_row(layers.Lstm(units, name="latent")(x))
        # [lines, 1, columns, classes]: which character each column shows
        scores = layers.Conv(
            spec.classes, (1, 3), kernel_initializer="lecun_normal", name=CLASS_LAYER
        )(x)
        if _is_counted(options):
            odds = layers.Conv(1, (1, 3), kernel_initializer="zeros", name="odds")(x)
            weights = CountedPositions(spec.steps, "positions")(odds)
            return keras.Model(image, keras.ops.matmul(weights, layers.as_sequence(scores)))
        # [lines, 1, classes, characters]: each character as a weighted sum of the columns
        mix = layers.Conv(
            spec.steps, 1, use_bias=False, kernel_initializer=EvenPositions(), name="positions"
        )
        x = mix(keras.layers.Permute((1, 3, 2))(scores))
        return keras.Model(image, layers.as_sequence(keras.layers.Permute((1, 3, 2))(x)))

    def loss(self, spec: ModelSpec, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        from fedocr.models.losses import slot_loss

        return slot_loss(logits, targets)

    def insides(self, model: Any, image: np.ndarray) -> tuple[np.ndarray, ...]:
        from fedocr.models.backend import keras
        from fedocr.models.positions import CountedPositions

        classes = model.get_layer(CLASS_LAYER)
        positions = model.get_layer("positions")
        probe = keras.Model(model.input, [classes.input, classes.output, positions.output])
        latent, scores, placed = (x.numpy()[0] for x in probe(image))
        if isinstance(positions, CountedPositions):
            return latent[0], scores[0], placed.T
        return latent[0], scores[0], keras.ops.convert_to_tensor(positions.kernel).numpy()[0, 0]

    def allows_int8_activations(self, spec: ModelSpec) -> bool:
        return not _is_counted(spec.options)

    def trains_on_device(self, spec: ModelSpec) -> bool:
        steps = spec.width // spec.options["columns"]
        return spec.options["encoder"] == "tcn" or steps <= MAX_DEVICE_LSTM_STEPS


def _is_counted(options: dict[str, Any]) -> bool:
    """A model file need not have this option."""
    return options.get("positions") == "counted"
