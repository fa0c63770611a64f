"""SqueezedText (Liu et al., 2018): B-CEDNet, a binary encoder-decoder that gives a salience map for
each character. It learns from pixel masks on the server, and through CTC on the clients.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.progress import progress
from fedocr.core.spec import ModelSpec, Role, Task, Tensor
from fedocr.data.synth.source import GeneratedLines
from fedocr.models.backend import keras, tf
from fedocr.models.binarizing import ENCODING, Decoder, Encoder, first_norms
from fedocr.models.binary_layers import NormalizedConv, unpool
from fedocr.models.choosing import with_best_back_end
from fedocr.models.corrector import with_corrector
from fedocr.models.family import Built, Family, ReadGraph, Stage, image_input, line_width
from fedocr.models.layers import Clock
from fedocr.models.losses import ctc_loss
from fedocr.models.masks import mask_batches
from fedocr.runtime.bits.plan import blocks_of, objection
from fedocr.runtime.modelfile import ModelFile
from fedocr.training.objective import Batch
from fedocr.training.settings import LocalSettings

CHARACTER_WEIGHT = 4.0
"""A character's pixel counts this many background pixels, which far outnumber it."""
LEAST_WARM_STEPS, CORRECTOR_STEPS = 4000, 1000
HANDICAP = 4.0
"""Under CTC, characters must beat the background by this many logits. Plain CTC wears each one's
salience down to a faint column, which makes a poor box and often breaks in two.
"""


class SqueezedText(Family):
    learns_from_masks = True

    def design(self, name: str, task: Task, options: dict[str, Any]) -> ModelSpec:
        if options["mask"] not in ("core", "ink") or not 0 < options["threshold"] < 1:
            raise UserError("'mask' is 'core' or 'ink', and 'threshold' lies between 0 and 1.")
        height, stride = options["height"], options["stride"]
        least = max(options["width"] or line_width(task, height), stride * 2 * task.max_length)
        width = least + -least % (stride * math.prod(options["pool_widths"]))
        spec = ModelSpec(
            name,
            task.alphabet,
            task.min_length,
            task.max_length,
            height,
            width,
            stretch=task.is_even,
            coding="salience",
            steps=width // stride,
            options=options,
        )
        if fault := objection(spec):
            raise UserError(f"among the model options, {fault}.")
        return spec

    def build(self, spec: ModelSpec) -> keras.Model:
        return {"encoder": Encoder, "decoder": Decoder, "": BCedNet}[_part(spec)](spec)

    def role(self, spec: ModelSpec, tensor: Tensor) -> Role:
        if _part(spec) == "decoder" and tensor.name.startswith(ENCODING):
            return "fixed"
        if tensor.name.endswith(("/mean", "/variance")):
            return "statistic" if spec.options.get("batch_statistics") else "fixed"
        is_latent = spec.options["binary"] and len(tensor.shape) > 1
        if is_latent and not tensor.name.startswith("adapter/"):
            return "latent"
        return super().role(spec, tensor)

    def stages(self, spec: ModelSpec, is_fresh: bool) -> list[Stage]:
        last = Stage("fixed statistics", spec, 0.08, batch_size=16, rate=0.15)
        if not is_fresh:
            return [replace(last, share=1.0)]
        first = replace(spec, options=spec.options | {"batch_statistics": True})
        return [Stage("pixel masks", first, 0.92, batch_size=16, rate=2.0), last]

    def stages_from_twin(self, spec: ModelSpec) -> list[Stage]:
        """A step of the encoder alone costs half as much, and so counts as half a step.

        It leaves many latent weights next to zero, and the rounds flip them even on lines that
        are read already. A margin against that costs real lines more than it saves generated ones.
        """
        if not spec.options["binary"]:
            return []

        def stage(name: str, share: float, **options: Any) -> Stage:
            own = replace(spec, options=spec.options | {"batch_statistics": True} | options)
            return Stage(name, own, share, batch_size=16, rate=2.0)

        return [
            stage("full-precision encoder", 0.4, part="encoder", binary=False),
            stage("binary encoder", 0.9, part="encoder"),
            stage("decoder", 0.3, part="decoder"),
            Stage("fixed statistics", spec, 0.05, batch_size=16, rate=0.15),
        ]

    def first_guess(self, spec: ModelSpec, source: GeneratedLines) -> dict[str, np.ndarray]:
        return first_norms(spec) if _part(spec) == "encoder" else {}

    def hand_over(
        self, spec: ModelSpec, done: Built, weights: np.ndarray, batches: Iterator[Any]
    ) -> dict[str, np.ndarray]:
        return first_norms(spec) if _part(spec) == "encoder" else {}

    def trains_on_device(self, spec: ModelSpec) -> bool:
        """A device can fold new weights into bits, but not into the twin's graph."""
        return spec.options["binary"]

    def warm_steps(self, spec: ModelSpec, usual: int) -> int:
        """Binary weights settle slowly, but these batches are small."""
        return max(usual * 6 // 5, LEAST_WARM_STEPS)

    def generated_batches(self, source: GeneratedLines, settings: LocalSettings) -> Iterator[Batch]:
        return mask_batches(source, settings)

    def corrector_steps(self, has_words: bool) -> int:
        return CORRECTOR_STEPS * (3 if has_words else 1)

    def with_corrector(
        self, model: ModelFile, source: GeneratedLines, steps: int, seed: int
    ) -> ModelFile:
        with progress("corrector", steps) as advance:
            return with_corrector(model, source, steps, seed, advance)

    def with_best_back_end(self, model: ModelFile, source: GeneratedLines, seed: int) -> ModelFile:
        return with_best_back_end(model, source, seed)

    def precision(self, spec: ModelSpec) -> str:
        return "binary" if spec.options["binary"] else "float32"

    def loss(self, spec: ModelSpec, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        return ctc_loss(logits, targets)

    def line_losses(
        self, spec: ModelSpec, model: Any, inputs: tf.Tensor, targets: tf.Tensor, training: bool
    ) -> tf.Tensor:
        """Targets of [lines, rows, columns] are masks. Only the server's stage moves the running
        statistics: a client's own would not hold for the signs of the averaged weights.
        """
        if _part(spec) == "encoder":
            return model.losses_of(inputs, targets, training)
        maps = model.maps(inputs, training and spec.options.get("batch_statistics", False))
        if len(targets.shape) == 2:
            handicaps = [0.0] + [HANDICAP] * len(spec.alphabet)
            return ctc_loss(pooled_columns(maps) - tf.constant(handicaps), targets)
        weights = 1 + (CHARACTER_WEIGHT - 1) * tf.cast(targets > 0, tf.float32)
        losses = tf.nn.sparse_softmax_cross_entropy_with_logits(targets, maps)
        return tf.reduce_sum(weights * losses, [1, 2]) / maps.shape[1] ** 2 * 4

    def read_graphs(self, spec: ModelSpec, model: Any) -> dict[str, ReadGraph]:
        """The binary network has none: it runs on `fedocr.runtime.bits`."""
        if spec.options["binary"]:
            return {}
        return {"read": (lambda image: tf.nn.softmax(model.maps(image)), [image_input(spec)])}

    def read_loss(self, spec: ModelSpec, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        return ctc_loss(pooled_columns(logits), targets)


def _part(spec: ModelSpec) -> str:
    """The one that a stage of the warm start trains, if not the whole network."""
    return spec.options.get("part", "")


class BCedNet(keras.Model):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.clock = Clock()
        self.blocks = [NormalizedConv(block, spec.options["binary"]) for block in blocks_of(spec)]
        self.built = True

    def activations(self, x: tf.Tensor, training: bool = False) -> list[tf.Tensor]:
        """Each block's output. The last is the logits of the salience maps."""
        outputs = []
        indices: list[tf.Tensor] = []
        for layer in self.blocks:
            if layer.block.kind == "decoder":
                x = unpool(x, indices.pop())
            x, winners = layer.call(x, self.clock.now() if training else None)
            outputs.append(x)
            if winners is not None:
                indices.append(winners)
        return outputs

    def maps(self, image: tf.Tensor, training: bool = False) -> tf.Tensor:
        return self.activations(image, training)[-1]

    def call(self, image: tf.Tensor) -> tf.Tensor:
        return pooled_columns(self.maps(image))


def pooled_columns(maps: tf.Tensor) -> tf.Tensor:
    """[lines, rows, columns, classes] logits to [lines, columns, classes], for CTC.

    A class scores its best two neighbouring rows against the background, so that CTC cannot be
    content with a speck that the morphological filter would remove.
    """
    lines, rows, columns, classes = maps.shape
    margins = maps - tf.slice(maps, [0, 0, 0, 0], [lines, rows, columns, 1])
    upper, lower = (
        tf.slice(margins, [0, row, 0, 0], [lines, rows - 1, columns, classes]) for row in (0, 1)
    )
    return tf.reduce_max(upper + lower, 1) / 2
