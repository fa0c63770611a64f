"""A tiny CRNN (Shi, Bai and Yao, 2015): convolutions, a sequence neck, and CTC."""

from typing import Any

from fedocr.errors import UserError
from fedocr.models import layers
from fedocr.models.backend import keras, tf
from fedocr.models.family import CLASS_LAYER, Family, line_width
from fedocr.models.losses import ctc_loss
from fedocr.runtime.spec import ModelSpec, Task


class Crnn(Family):
    def stride(self, options: dict[str, Any]) -> int:
        """Image columns for each time step."""
        return layers.STEM_STRIDE

    def design(self, name: str, task: Task, options: dict[str, Any]) -> ModelSpec:
        if options.get("neck", "conv") not in ("conv", "lstm"):
            raise UserError("the model option 'neck' is 'conv' or 'lstm'.")
        height, stride = options["height"], self.stride(options)
        width = options["width"] or line_width(task, height)
        # The worst label repeats one character, with a blank between each two.
        steps = max(-(-width // stride), 2 * task.max_length - 1)
        return ModelSpec(
            name,
            task.alphabet,
            task.min_length,
            task.max_length,
            height,
            steps * stride,
            stretch=task.is_even,
            coding="ctc",
            steps=steps,
            options=options,
        )

    def build(self, spec: ModelSpec) -> keras.Model:
        image = keras.Input((spec.height, spec.width, 1))
        x = layers.conv_stem(image, spec.options["stem"])
        if spec.options["neck"] == "conv":
            x = layers.dilated_stack(x, spec.options["units"], [1, 2, 4, 1])
        else:
            x = layers.as_row(layers.bilstm(layers.as_sequence(x), spec.options["units"], "neck"))
        x = layers.Conv(spec.classes, 1, kernel_initializer="lecun_normal", name=CLASS_LAYER)(x)
        return keras.Model(image, layers.as_sequence(x))

    def loss(self, spec: ModelSpec, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        return ctc_loss(logits, targets)
