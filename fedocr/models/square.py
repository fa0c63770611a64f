"""A CRNN for square scripts, with thousands of characters that differ in a stroke or two."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.preprocess import pad_line
from fedocr.core.spec import ModelSpec, Task
from fedocr.data.augment import clutter
from fedocr.data.synth.source import GeneratedLines
from fedocr.data.synth.square import SquareLine, SquareLines, is_wide
from fedocr.models import layers
from fedocr.models.backend import keras, tf
from fedocr.models.family import CLASS_LAYER, Family, Stage
from fedocr.models.losses import ctc_loss
from fedocr.models.portable_layers import bare_relu
from fedocr.runtime.coding import coding_for
from fedocr.training.objective import Batch
from fedocr.training.settings import LocalSettings

STRIDE, FIRST_CENTRE = 8, 6
"""Step n sees most of the columns around STRIDE * n + FIRST_CENTRE."""
WIDEST, SHORT_LINE = 13, 6
"""In units of the height: the input, and the warm start's lines."""
NEAR = 0.8
"""In steps. This close to a wide character's centre, a step may give it or the blank."""
NO_TEXT_CHANCE = 0.01
BLANK_ODDS, PADDING_ODDS = 4.0, 12.0
"""Added to the blank's logit: everywhere, and further where there is only padding."""
value = keras.ops.convert_to_tensor


class SquareCrnn(Family):
    def design(self, name: str, task: Task, options: dict[str, Any]) -> ModelSpec:
        if len(options["stem"]) != 3 or options["height"] % STRIDE:
            raise UserError(f"'stem' has three widths, and 'height' is a multiple of {STRIDE}.")
        height = options["height"]
        # Long lines are rare, and are still read at 0.6 of their width.
        aspect = max(min(task.max_length + 0.5, WIDEST), 0.59 * task.max_length)
        steps = max(-(-round(options["width"] or aspect * height) // STRIDE), 2 * task.max_length)
        shape = height, steps * STRIDE
        lengths = task.min_length, task.max_length
        return ModelSpec(name, task.alphabet, *lengths, *shape, False, "ctc", steps, options)

    def build(self, spec: ModelSpec) -> keras.Model:
        return SquareNetwork(spec)

    def loss(self, spec: ModelSpec, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        return ctc_loss(logits, targets)

    def allows_int8_activations(self, spec: ModelSpec) -> bool:
        return False

    def stages(self, spec: ModelSpec, is_fresh: bool) -> list[Stage]:
        """Where each generated character stands is known. So CTC need not find it, which is slow
        among thousands of classes, and only a third of the steps need the classifier.
        """
        steps = min(SHORT_LINE * spec.height // STRIDE, spec.steps)
        longest = min(spec.max_length, steps // 2)
        short = replace(spec, width=steps * STRIDE, steps=steps, min_length=1, max_length=longest)
        last = Stage("whole lines", short, 0.08, rate=0.12, checkpoint_steps=100)
        if not is_fresh:
            return [replace(last, share=1.0)]
        placed = replace(short, options=spec.options | {"placed": True})
        return [Stage("characters", placed, 0.92, final_rate=0.06, checkpoint_steps=100), last]

    def warm_steps(self, spec: ModelSpec, usual: int) -> int:
        return 100 * round(max(48 * (spec.classes / 3000) ** 0.5, 20))

    def first_guess(self, spec: ModelSpec, source: GeneratedLines) -> dict[str, np.ndarray]:
        """Classes start out as alike as their glyphs."""
        rows = np.pad(source.likeness(spec.options["units"]), [(1, 0), (0, 0)])
        return {f"{CLASS_LAYER}/kernel": rows.T}

    def generated_batches(self, source: GeneratedLines, settings: LocalSettings) -> Iterator[Batch]:
        spec, rng = source.spec, np.random.default_rng(settings.seed)
        lines = SquareLines(spec.alphabet, source.fonts, source.words, spec.options["common"])
        coding = coding_for(spec)

        def example() -> tuple[np.ndarray, np.ndarray]:
            line = lines.draw(spec.height, spec.width, spec.max_length, rng)
            image, target = line.image, coding.encode([line.text])[0]
            if rng.random() < settings.augment.get("no_text", NO_TEXT_CHANCE):
                image, target = clutter(image.shape, rng).clip(0, 1), 0 * target
            elif spec.options.get("placed"):
                target = placed_targets(line, target)
            return pad_line(image.astype(np.float32), spec.width), target

        for _ in range(settings.steps):
            pixels, targets = zip(*(example() for _ in range(settings.batch_size)), strict=True)
            yield np.stack(pixels), np.stack(targets)

    def line_losses(
        self, spec: ModelSpec, model: Any, inputs: tf.Tensor, targets: tf.Tensor, training: bool
    ) -> tf.Tensor:
        if not spec.options.get("placed"):
            return super().line_losses(spec, model, inputs, targets, training)
        features, labels = model.features(inputs), tf.reshape(targets, [-1])
        is_blank, is_settled = (tf.cast(x, tf.float32) for x in (labels == 0, labels >= 0))
        blank = model.head.blank(features)[:, 0]
        losses = is_settled * tf.nn.sigmoid_cross_entropy_with_logits(is_blank, blank)
        at = tf.where(labels != 0)
        misread = tf.nn.sparse_softmax_cross_entropy_with_logits(
            tf.abs(tf.gather_nd(labels, at)) - 1, model.head.characters(tf.gather_nd(features, at))
        )
        losses = tf.tensor_scatter_nd_add(losses, at, misread)
        return tf.reduce_sum(tf.reshape(losses, targets.shape), 1)


def placed_targets(line: SquareLine, classes: np.ndarray) -> np.ndarray:
    """For each step, the class whose centre is there, or 0. A negative one may also be blank."""
    targets, last = np.zeros_like(classes), len(classes) - 1
    places = ((line.centres - FIRST_CENTRE) / STRIDE).clip(0, last)
    nearest = places.round().astype(int)
    second = (nearest + np.where(places > nearest, 1, -1)).clip(0, last)
    is_near = (np.abs(second - places) < NEAR) & np.array([is_wide(c) for c in line.text])
    targets[second[is_near]] = -classes[: len(places)][is_near]
    targets[nearest] = classes[: len(places)]
    return targets


class GatedSoftmax(keras.layers.Layer):
    """Class 0 gives the odds of the blank, and the others share out what is left."""

    def __init__(self, units: int, classes: int) -> None:
        super().__init__(name=CLASS_LAYER)
        self.kernel = self.add_weight((units, classes), "lecun_normal", name="kernel")
        self.bias = self.add_weight((classes,), "zeros", name="bias")
        self.built = True

    def blank(self, features: tf.Tensor) -> tf.Tensor:
        return self._part(features, 0) + _blank_odds(features)

    def characters(self, features: tf.Tensor) -> tf.Tensor:
        return self._part(features, 1)

    def call(self, features: tf.Tensor) -> tf.Tensor:
        """In one product, so that the read graph holds each weight tensor whole."""
        scores = tf.matmul(features, value(self.kernel)) + value(self.bias)
        blank, characters = tf.split(scores, [1, -1], 1)
        return tf.concat([blank + _blank_odds(features), tf.nn.log_softmax(characters)], 1)

    def _part(self, features: tf.Tensor, index: int) -> tf.Tensor:
        sizes = [1, self.bias.shape[0] - 1]
        kernel, bias = (tf.split(value(x), sizes, -1)[index] for x in (self.kernel, self.bias))
        return tf.matmul(features, kernel) + bias


class SquareNetwork(keras.Model):
    """It has no biases before its features are normalized. So it reads alike at any contrast, which
    after standardization depends on how much of the input is padding.
    """

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        (first, *widths), units = spec.options["stem"], spec.options["units"]
        image = keras.Input((spec.height, spec.width, 1))
        x = _conv(first, 4, "stem0", strides=2)(image)
        for index, width in enumerate(widths, 1):
            x = _conv(width, 3, f"stem{index}", strides=2)(x)
            x = keras.layers.Add()([x, _conv(width, 3, f"deep{index}", gain=0.5)(x)])
        x = _conv(units, (1, 3), "embed", activation=None)(layers.columns_to_steps(x))
        branch = _conv(units, (1, 3), "block0")(x)
        x = keras.layers.Add()([x, _conv(units, 1, "block1", gain=0.5, activation=None)(branch)])
        self.body, self.head = keras.Model(image, x), GatedSoftmax(units, spec.classes)
        self.built = True

    def features(self, image: tf.Tensor) -> tf.Tensor:
        """[lines * steps, units]."""
        x = self.body(image * _polarity(image))
        return layers.normalized(tf.reshape(x, [-1, x.shape[3]]))

    def call(self, image: tf.Tensor) -> tf.Tensor:
        logits = self.head.call(self.features(image))
        return tf.reshape(logits, [-1, self.body.output_shape[2], logits.shape[1]])


def _blank_odds(features: tf.Tensor) -> tf.Tensor:
    """The mean square of normalized features is 1, but padding has none, so nothing else could
    tell it from the average step. Each doubt there would lower the line's confidence.
    """
    presence = tf.stop_gradient(tf.reduce_mean(features * features, 1, keepdims=True))
    return BLANK_ODDS + PADDING_ODDS * (1 - presence)


def _polarity(image: tf.Tensor) -> tf.Tensor:
    """-1 where the top and bottom rows are light, so that ink is nearly always positive."""
    edges = np.zeros((image.shape[1], 1, 1), np.float32)
    edges[[0, -1]] = -1e6
    darkness = tf.reduce_mean(tf.stop_gradient(image) * edges, [1, 2], keepdims=True)
    return tf.minimum(tf.maximum(darkness + 1, -1.0), 1.0)


def _relu(x: tf.Tensor) -> tf.Tensor:
    return bare_relu(x) if layers.is_portable() else tf.nn.relu(x)


def _conv(
    filters: int, size: int | tuple[int, int], name: str, gain: float = 2.0, **options: Any
) -> layers.Conv:
    start = keras.initializers.VarianceScaling(gain)
    options = {"activation": _relu} | options
    return layers.Conv(
        filters, size, use_bias=False, kernel_initializer=start, name=name, **options
    )
