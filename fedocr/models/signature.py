"""GeoTRNet's encoder with an embedding head, and the multi-similarity loss."""

from typing import Any

import numpy as np

from fedocr.core.spec import ModelSpec, Task
from fedocr.models import layers
from fedocr.models.backend import keras, tf
from fedocr.models.family import Family
from fedocr.runtime.modelfile import EMBEDDING

PIXELS = 4096
PULL, PUSH, PIVOT, MINING_MARGIN = 4.0, 20.0, 0.8, 0.1


class Embedder(Family):
    """Its output is a unit vector for each scan, joined from one for the whole and one for each
    zone. Its targets are the writers' numbers.
    """

    def design(self, name: str, task: Task, options: dict[str, Any]) -> ModelSpec:
        aspect = min(max(task.aspect, 1), 10)
        height = max(8 * round((PIXELS / aspect) ** 0.5 / 8), 24)
        width = 16 * round(min(height * aspect, 1.25 * PIXELS / height) / 16)
        return ModelSpec(name, "", 0, 0, height, width, True, EMBEDDING, 1, options)

    def build(self, spec: ModelSpec) -> keras.Model:
        options = spec.options
        image = keras.Input((spec.height, spec.width, 1))
        x = layers.dilated_stack(
            layers.conv_stem(image, options["stem"]), options["units"], [1, 2, 4]
        )
        x = layers.Conv(options["features"], 1, name="embedding")(x)
        # [lines, 1 + zones, features]: the mean of all columns, and of overlapping stretches
        x = keras.ops.matmul(_zones(options["zones"], x.shape[2]), layers.as_sequence(x))
        return keras.Model(image, keras.layers.UnitNormalization()(x))

    def loss(self, spec: ModelSpec, logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        """Each part must tell the writers apart alone, or one telling stroke would do for all."""
        parts = tf.unstack(logits, axis=1)
        return tf.add_n([multi_similarity_loss(p, targets[:, 0]) for p in parts]) / len(parts)

    def outputs(self, logits: tf.Tensor) -> tf.Tensor:
        return tf.reshape(logits, [logits.shape[0], -1]) / logits.shape[1] ** 0.5

    def trains_on_device(self, spec: ModelSpec) -> bool:
        return False


def _zones(zones: int, columns: int) -> np.ndarray:
    places = (np.arange(columns) + 0.5) / columns * zones
    weights = np.exp(-((places - np.arange(zones)[:, None] - 0.5) ** 2))
    weights = np.vstack([np.ones(columns), weights])
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


def multi_similarity_loss(vectors: tf.Tensor, writers: tf.Tensor) -> tf.Tensor:
    """For each scan as the anchor (Wang et al., 2019). Only pairs that come within a margin of
    being in the wrong order count.
    """
    similar = tf.matmul(vectors, vectors, transpose_b=True)
    other = writers[:, None] != writers[None]
    same = ~other & ~tf.eye(vectors.shape[0], dtype=tf.bool)
    least_alike = tf.reduce_min(tf.where(same, similar, 2.0), 1, keepdims=True)
    most_alike = tf.reduce_max(tf.where(other, similar, -2.0), 1, keepdims=True)

    def soft_maximum(excess: tf.Tensor, mined: tf.Tensor, sharpness: float) -> tf.Tensor:
        terms = tf.where(mined, tf.exp(sharpness * excess), 0.0)
        return tf.math.log1p(tf.reduce_sum(terms, 1)) / sharpness

    pull = soft_maximum(PIVOT - similar, same & (similar < most_alike + MINING_MARGIN), PULL)
    push = soft_maximum(similar - PIVOT, other & (similar > least_alike - MINING_MARGIN), PUSH)
    return pull + push
