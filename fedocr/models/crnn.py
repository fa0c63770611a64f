"""A tiny CRNN (Shi, Bai and Yao, 2015): convolutions, a sequence neck, and CTC."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.spec import ModelSpec, Task
from fedocr.data.synth.source import GeneratedLines
from fedocr.models.family import (
    CLASS_LAYER,
    STEM_STRIDE,
    Built,
    Family,
    GraphPlan,
    ReadGraph,
    Stage,
    for_threshold,
    image_input,
    line_width,
)

if TYPE_CHECKING:  # A run that finds its graphs in the cache never loads them.
    import keras
    import tensorflow as tf


class Crnn(Family):
    def stride(self, options: dict[str, Any]) -> int:
        """Image columns for each time step."""
        return STEM_STRIDE

    def design(self, name: str, task: Task, options: dict[str, Any]) -> ModelSpec:
        if options.get("neck", "conv") not in ("conv", "lstm"):
            raise UserError("the model option 'neck' is 'conv' or 'lstm'.")
        if options.get("head", "softmax") != "softmax":
            from fedocr.models import heads

            heads.check_head(options, ("softmax", "multi-hot"))
        height, stride = options["height"], self.stride(options)
        width = options["width"] or line_width(task, height)
        # The worst label repeats one character, with a blank between each two.
        steps = max(-(-width // stride), 2 * task.max_length - 1)
        spec = ModelSpec(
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
        return for_threshold(spec)

    def build(self, spec: ModelSpec) -> keras.Model:
        from fedocr.models import layers
        from fedocr.models.backend import keras
        from fedocr.models.coded_crnn import CodedCrnn
        from fedocr.models.threshold import thresholded

        image = keras.Input((spec.height, spec.width, 1))
        x = thresholded(image, spec)
        x = layers.conv_stem(x, spec.options["stem"], spec.options.get("deepened", ()))
        if spec.options["neck"] == "conv":
            dilations = spec.options.get("dilations", [1, 2, 4, 1])
            x = layers.dilated_stack(x, spec.options["units"], dilations)
        else:
            x = layers.as_row(layers.bilstm(layers.as_sequence(x), spec.options["units"], "neck"))
        if _has_codes(spec):
            return CodedCrnn(spec, keras.Model(image, layers.as_sequence(x)))
        x = layers.Conv(spec.classes, 1, kernel_initializer="lecun_normal", name=CLASS_LAYER)(x)
        return keras.Model(image, layers.as_sequence(x))

    def loss(self, spec: ModelSpec, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        from fedocr.models.losses import ctc_loss

        return ctc_loss(logits, targets)

    def graph_plan(self, spec: ModelSpec) -> GraphPlan:
        return GraphPlan(4, binds=True) if _has_codes(spec) else GraphPlan()

    def stages(self, spec: ModelSpec, is_fresh: bool) -> list[Stage]:
        if not (_has_codes(spec) and is_fresh):
            return super().stages(spec, is_fresh)
        first = replace(spec, options=spec.options | {"learns_codes": True})
        return [
            Stage("learning the codes", first, 0.75, final_rate=0.2, easing=0.8),
            Stage("fixed codes", spec, 0.25, rate=0.5),
        ]

    def first_guess(self, spec: ModelSpec, source: GeneratedLines) -> dict[str, np.ndarray]:
        if not _has_codes(spec):
            return {}
        from fedocr.models import heads

        return heads.first_classes(spec, 0, source)

    def allows_int8_activations(self, spec: ModelSpec) -> bool:
        return not _has_codes(spec)

    def hand_over(
        self, spec: ModelSpec, done: Built, weights: np.ndarray, batches: Iterator[Any]
    ) -> dict[str, np.ndarray]:
        from fedocr.models import heads

        return heads.learned_codebook(done, weights) if _has_codes(spec) else {}

    def line_losses(
        self, spec: ModelSpec, model: Any, inputs: tf.Tensor, targets: tf.Tensor, training: bool
    ) -> tf.Tensor:
        if not _has_codes(spec):
            return super().line_losses(spec, model, inputs, targets, training)
        return model.line_losses(spec, inputs, targets)

    def read_graphs(self, spec: ModelSpec, model: Any) -> dict[str, ReadGraph]:
        if not _has_codes(spec):
            return super().read_graphs(spec, model)
        return {
            "read": (lambda x: model.head.project(model.features(x))[None], [image_input(spec)])
        }


def _has_codes(spec: ModelSpec) -> bool:
    return spec.options.get("head") == "multi-hot"
