"""The stages and losses of Light-Former."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.spec import ModelSpec, Task
from fedocr.data.synth.source import GeneratedLines
from fedocr.models.backend import keras, tf
from fedocr.models.codebook import Votes, distinct
from fedocr.models.family import (
    CLASS_LAYER,
    Built,
    Family,
    GraphPlan,
    ReadGraph,
    Stage,
    image_input,
    line_width,
)
from fedocr.models.heads import check_head, first_classes, learned_codebook
from fedocr.models.lightformer.backbones import BACKBONES, COLUMN_STRIDE
from fedocr.models.lightformer.network import HEAD_UNITS, PADDING_LEVEL, LightFormer
from fedocr.models.portable_layers import sqrt
from fedocr.runtime.codes import to_weights
from fedocr.training.generated import sorted_batches
from fedocr.training.objective import Batch
from fedocr.training.settings import LocalSettings

CHARACTER_WIDTH = 0.75
"""The room for a square character, in units of the image's height."""
SHORT_LINE = 5
"""Characters in the first stage's lines. They teach most for their cost, as little is padding."""
FIRST_STAGES: dict[str, tuple[str, dict[str, Any]]] = {
    "hamming": ("auxiliary softmax", {"head": "softmax"}),
    "multi-hot": ("learning the codes", {"learns_codes": True}),
}
"""By the head: the stage's name, and the options in which its network differs."""
TRIMS = 4
VOTES_PER_CLASS = 12
FIRST_GAIN = 2.0
"""Brings most bits of the voted projection up to the hinge's margin."""


class LightFormerFamily(Family):
    def design(self, name: str, task: Task, options: dict[str, Any]) -> ModelSpec:
        _check(options)
        height = options["height"]
        width = options["width"] or max(line_width(task, height), _room(height, task.max_length))
        return ModelSpec(
            name,
            task.alphabet,
            task.min_length,
            task.max_length,
            height,
            width + -width % COLUMN_STRIDE,
            stretch=False,
            coding="stepwise",
            steps=task.max_length,
            options=options,
        )

    def build(self, spec: ModelSpec) -> keras.Model:
        return LightFormer(spec)

    def stages(self, spec: ModelSpec, is_fresh: bool) -> list[Stage]:
        """The first stage settles the codebook: Hamming OCR's by a softmax, EMU's by ClassNet."""
        last = Stage("all lengths", spec, 0.25, batch_size=16, rate=0.5, checkpoint_steps=100)
        if not is_fresh:
            return [replace(last, share=1.0)]
        name, changes = FIRST_STAGES.get(spec.options["head"], ("short lines", {}))
        first = replace(spec, options=spec.options | changes)
        if spec.options["counter"] and spec.max_length > SHORT_LINE:
            width = _room(spec.height, SHORT_LINE)
            first = replace(first, min_length=3, max_length=SHORT_LINE, width=width)
            first = replace(first, steps=SHORT_LINE + 1)
        return [
            Stage(name, first, 0.75, 48, final_rate=0.2, checkpoint_steps=100, easing=0.8),
            last,
        ]

    def warm_steps(self, spec: ModelSpec, usual: int) -> int:
        return 100 * round(max(50 * (spec.classes / 3000) ** 0.5, 20))

    def first_guess(self, spec: ModelSpec, source: GeneratedLines) -> dict[str, np.ndarray]:
        return first_classes(spec, spec.options["units"], source)

    def generated_batches(self, source: GeneratedLines, settings: LocalSettings) -> Iterator[Batch]:
        """Its alphabets are large, so each line is a new one."""
        return sorted_batches(source, settings)

    def hand_over(
        self, spec: ModelSpec, done: Built, weights: np.ndarray, batches: Iterator[Any]
    ) -> dict[str, np.ndarray]:
        if spec.options["head"] == "multi-hot":
            return learned_codebook(done, weights)
        return (
            _voted_codebook(spec, done, weights, batches)
            if spec.options["head"] == "hamming"
            else {}
        )

    def loss(self, spec: ModelSpec, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        losses = tf.nn.sparse_softmax_cross_entropy_with_logits(targets, logits)
        return tf.reduce_sum(losses * _up_to_the_end(targets), 1)

    def line_losses(
        self, spec: ModelSpec, model: Any, inputs: tf.Tensor, targets: tf.Tensor, training: bool
    ) -> tf.Tensor:
        features, miscount = model.taught(inputs, targets, training)
        counted = _up_to_the_end(targets)
        losses = model.head.losses(features, tf.reshape(targets, [-1]), tf.reshape(counted, [-1]))
        huber = sqrt(miscount**2 + 0.04) - 0.2
        return tf.reduce_sum(tf.reshape(losses, targets.shape) * counted, 1) + 2 * huber

    def read_graphs(self, spec: ModelSpec, model: Any) -> dict[str, ReadGraph]:
        token = tf.TensorSpec([1], tf.int32)
        if model.embedding is None:
            token = tf.TensorSpec([1, spec.options["code_length"]])
        memory = tf.TensorSpec([1, *model.memory_shape(spec.width)])
        past = tf.TensorSpec([1, spec.steps, 2 * model.units * model.depth])
        inputs = [memory, token, tf.TensorSpec([1, spec.steps]), past]
        return {"read": (model.encode, [image_input(spec)]), "step": (model.step, inputs)}

    def trim(
        self, spec: ModelSpec, inputs: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The counter hides padding from the attention. A few sizes only, as each is traced."""
        if not spec.options["counter"] or spec.max_length <= 2 * SHORT_LINE:
            return inputs, targets
        columns = np.flatnonzero(np.abs(inputs).max((0, 1, 3)) > PADDING_LEVEL)
        width, steps = columns.max(initial=0) + 1, np.count_nonzero(targets, axis=1).max() + 1
        share = math.ceil(TRIMS * max(width / spec.width, steps / spec.steps)) / TRIMS
        width = COLUMN_STRIDE * math.ceil(share * spec.width / COLUMN_STRIDE)
        return inputs[:, :, :width], targets[:, : math.ceil(share * spec.steps)]

    def trains_on_device(self, spec: ModelSpec) -> bool:
        """The papers' backbones keep their maps large, and would not fit a device's memory."""
        return spec.options["backbone"] == "plain"

    def graph_plan(self, spec: ModelSpec) -> GraphPlan:
        return GraphPlan(4, training=True, binds=True)


def _room(height: int, characters: int) -> int:
    return COLUMN_STRIDE * math.ceil(height * (CHARACTER_WIDTH * characters + 0.25) / COLUMN_STRIDE)


def _up_to_the_end(targets: tf.Tensor) -> tf.Tensor:
    """1 for each character and for the pad that ends the line."""
    return tf.cast(tf.pad(targets, [[0, 0], [1, 0]], constant_values=1)[:, :-1] > 0, tf.float32)


def _voted_codebook(
    spec: ModelSpec, done: Built, weights: np.ndarray, batches: Iterator[Any]
) -> dict[str, np.ndarray]:
    """From generated lines alone. The projection that voted is the classifier's first guess."""

    @tf.function(autograph=False)
    def features_of(flat: tf.Tensor, inputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        with done.holding(done.split(flat)):
            return done.model.taught(inputs, targets)[0]

    def features() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        flat = tf.constant(weights)
        for inputs, targets in batches:
            counted = _up_to_the_end(targets).numpy().ravel() > 0
            yield features_of(flat, inputs, targets).numpy()[counted], targets.ravel()[counted]

    first = list(islice(features(), 10))
    centre = np.concatenate([rows[labels > 0] for rows, labels in first]).mean(0)
    votes, seen = Votes.begin(centre, spec.classes, spec.options["code_length"]), 0
    for rows, labels in features():
        votes.count(rows, labels)
        if (seen := seen + len(labels)) >= VOTES_PER_CLASS * spec.classes:
            break
    bits = votes.codes(done.layout.named(weights)[f"{CLASS_LAYER}/kernel"].T)
    if spec.options["codebook"] == "random":
        bits = distinct(np.random.default_rng(0).standard_normal(bits.shape))
    found = {
        "codebook": to_weights(bits),
        "projection": FIRST_GAIN * votes.projection,
        "offset": -FIRST_GAIN * centre @ votes.projection,
    }
    return {f"{CLASS_LAYER}/{name}": values for name, values in found.items()}


def _check(options: dict[str, Any]) -> None:
    check_head(options)
    for name, choices in {
        "backbone": tuple(BACKBONES),
        "codebook": ("lsh", "random"),
        "embedding": ("codes", "learned"),
    }.items():
        if options[name] not in choices:
            raise UserError(f"the model option {name!r} is one of: {', '.join(choices)}.")
    if options["units"] % HEAD_UNITS or options["height"] % 8 or len(options["stem"]) < 3:
        raise UserError(
            f"'units' is a multiple of {HEAD_UNITS}, 'height' one of 8, and 'stem' has at least "
            "three widths."
        )
    if options["counter"] and options["backbone"] != "plain":
        raise UserError("the counter needs the plain backbone. Add --model-options counter=false.")
