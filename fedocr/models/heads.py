"""Classifiers for large alphabets: softmax, factorized softmax, Hamming OCR's and EMU's."""

from typing import Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.spec import ModelSpec
from fedocr.data.synth.source import GeneratedLines
from fedocr.models.backend import keras, tf
from fedocr.models.codebook import distinct
from fedocr.models.family import CLASS_LAYER, Built
from fedocr.models.layers import relu
from fedocr.models.portable import Backward
from fedocr.models.portable_layers import cross_entropy, tanh, unit_rows
from fedocr.runtime.codes import BITS_PER_WEIGHT, CODEBOOK, SHARPNESS, to_weights

HEADS = ("softmax", "factorized", "hamming", "multi-hot")
MARGIN = 1.0
"""Hamming OCR's theta."""
HINGE_WEIGHT = 2.0
HELPER_UNITS = 128
MU, LAMBDA, GAMMA = 1.0, 1e-4, 0.99
"""EMU's constants. Its gamma is 0.999, for runs a hundred times as long."""
SCHEDULE_STEPS = 5000
"""EMU's fixed schedule counts steps. A stage of any length is mapped onto this many."""
value = keras.ops.convert_to_tensor


def check_head(options: dict[str, Any], heads: tuple[str, ...] = HEADS) -> None:
    if options["head"] not in heads:
        raise UserError(f"the model option 'head' is one of: {', '.join(heads)}.")
    if options["code_length"] % 32:
        raise UserError("the model option 'code_length' is a multiple of 32.")
    if options["beta"] not in ("adaptive", "schedule"):
        raise UserError("the model option 'beta' is 'adaptive' or 'schedule'.")


def make_head(spec: ModelSpec, units: int, clock: Any) -> "Head":
    options = spec.options
    if options["head"] in ("softmax", "factorized"):
        return Softmax(units, spec.classes, options["rank"] * (options["head"] == "factorized"))
    if options.get("learns_codes"):
        return LearningCodes(units, spec.classes, options["code_length"], options["beta"], clock)
    kind = Hamming if options["head"] == "hamming" else MultiHot
    return kind(units, spec.classes, options["code_length"])


class Head(keras.layers.Layer):
    """Features are [rows, units]. `call` gives the logits that a reader decides by."""

    def __init__(self) -> None:
        super().__init__(name=CLASS_LAYER)
        self.built = True

    def project(self, features: tf.Tensor) -> tf.Tensor:
        """The part of the classifier that is exported as a graph."""
        raise NotImplementedError

    def likeliest(self, features: tf.Tensor) -> tf.Tensor:
        return tf.argmax(self.call(features), 1, tf.int32)

    def training_logits(
        self, features: tf.Tensor, labels: tf.Tensor | None, shares: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Logits with a gradient, and a penalty for each row. `shares` is 0 for padding."""
        return self.call(features), 0 * shares

    def losses(self, features: tf.Tensor, labels: tf.Tensor, shares: tf.Tensor) -> tf.Tensor:
        logits, penalty = self.training_logits(features, labels, shares)
        return cross_entropy(labels, logits) + penalty

    def _matrix(self, name: str, *shape: int) -> Any:
        return self.add_weight(shape, "lecun_normal", name=name)


class Softmax(Head):
    """With a `rank`, the matrix is the product of two thin ones."""

    def __init__(self, units: int, classes: int, rank: int) -> None:
        super().__init__()
        self.factor = self._matrix("factor", units, rank) if rank else None
        self.kernel = self._matrix("kernel", rank or units, classes)
        self.bias = self.add_weight((classes,), "zeros", name="bias")

    def project(self, features: tf.Tensor) -> tf.Tensor:
        thin = features if self.factor is None else tf.matmul(features, value(self.factor))
        return tf.matmul(thin, value(self.kernel)) + value(self.bias)

    def call(self, features: tf.Tensor) -> tf.Tensor:
        return self.project(features)


class MultiHot(Head):
    """A projection to a code, and a fixed codebook. It trains by EMU's contrastive loss."""

    def __init__(self, units: int, classes: int, length: int) -> None:
        super().__init__()
        self.classes, self.length = classes, length
        self.projection = self._matrix("projection", units, length)
        self.offset = self.add_weight((length,), "zeros", name="offset")
        self._add_codebook()

    def _add_codebook(self) -> None:
        random = to_weights(np.random.default_rng(0).random((self.classes, self.length)) < 0.5)
        self.codebook = self.add_weight(random.shape, "zeros", trainable=False, name="codebook")
        self.codebook.assign(random)

    def codes(self, labels: tf.Tensor | None = None) -> tf.Tensor:
        """[classes, code length] of -1 and +1, or only the rows of some labels."""
        words = tf.cast(tf.reshape(value(self.codebook), [self.classes, -1]), tf.int32)
        words = words if labels is None else tf.gather(words, labels)
        table = (np.arange(256)[:, None] >> np.arange(8) & 1).astype(np.float32) * 2 - 1
        halves = tf.stack([words % 256, words // 2 ** (BITS_PER_WEIGHT - 8)], -1)
        return tf.reshape(tf.gather(table, halves), [-1, self.length])

    def project(self, features: tf.Tensor) -> tf.Tensor:
        return tf.matmul(features, value(self.projection)) + value(self.offset)

    def call(self, features: tf.Tensor) -> tf.Tensor:
        return code_logits(self.project(features), self.codes())

    def likeliest(self, features: tf.Tensor) -> tf.Tensor:
        """In whole bits, so that of equally near codes the first wins, as in a reader."""
        return tf.argmax(tf.round(self.call(features) * (self.length / SHARPNESS)), 1, tf.int32)


class Hamming(MultiHot):
    def losses(self, features: tf.Tensor, labels: tf.Tensor, shares: tf.Tensor) -> tf.Tensor:
        """The hinge loss: each bit should be on its code's side of 0, by the margin. Like
        characters differ in few bits, so a contrastive term adds weight to just those.
        """
        projection = self.project(features)
        shortfall = relu(MARGIN - projection * self.codes(labels))
        code = unit_rows(tanh(projection)) * (SHARPNESS / self.length**0.5)
        logits = tf.matmul(code, self.codes(), transpose_b=True)
        rivals = cross_entropy(labels, logits)
        return HINGE_WEIGHT * tf.reduce_mean(shortfall, 1) + rivals


class LearningCodes(MultiHot):
    """EMU while it learns its codebook: ClassNet makes the codes, and the beta-Net sharpens."""

    def __init__(self, units: int, classes: int, length: int, beta: str, clock: Any) -> None:
        super().__init__(units, classes, length)
        self.is_adaptive, self._now = beta == "adaptive", clock.now
        self.mean_beta = self.add_weight((1,), "ones", trainable=False, name="mean_beta")
        if self.is_adaptive:
            self.beta_in = self._matrix("beta_in", units, HELPER_UNITS // 8)
            self.beta_out = self.add_weight((HELPER_UNITS // 8, 1), "zeros", name="beta_out")

    def _add_codebook(self) -> None:
        small = keras.initializers.RandomNormal(stddev=0.05)
        self.class_in = self.add_weight((self.classes, HELPER_UNITS), small, name="class_in")
        self.class_out = self._matrix("class_out", HELPER_UNITS, self.length)

    def class_net(self, labels: tf.Tensor | None = None) -> tf.Tensor:
        """A perceptron on one-hot labels, whose first layer is therefore a table."""
        hidden = value(self.class_in) if labels is None else tf.gather(value(self.class_in), labels)
        hidden *= tf.math.rsqrt(tf.reduce_mean(hidden * hidden, 1, keepdims=True) + 1e-6)
        return tf.matmul(tf.tanh(hidden), value(self.class_out))

    def codes(self, labels: tf.Tensor | None = None) -> tf.Tensor:
        return sharpened(self.class_net(labels), tf.stop_gradient(value(self.mean_beta))[None])

    def beta(self, features: tf.Tensor) -> tf.Tensor:
        """[rows, 1]."""
        if not self.is_adaptive:
            scheduled = tf.sqrt(1 + 0.5 * SCHEDULE_STEPS * self._now())
            return scheduled * tf.ones((features.shape[0], 1))
        hidden = tf.nn.relu(tf.matmul(tf.stop_gradient(features), value(self.beta_in)))
        return tf.nn.softplus(tf.matmul(hidden, value(self.beta_out))) + 1

    def training_logits(
        self, features: tf.Tensor, labels: tf.Tensor | None, shares: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Without labels, as under CTC, each row's likeliest class stands in for its label."""
        beta = self.beta(features)
        code, codes = sharpened(self.project(features), beta), self.codes()
        unit_code, unit_codes = tf.math.l2_normalize(code, 1), tf.math.l2_normalize(codes, 1)
        logits = tf.matmul(SHARPNESS * unit_code, unit_codes, transpose_b=True)
        labels = tf.argmax(logits, 1) if labels is None else labels
        loss = tf.nn.sparse_softmax_cross_entropy_with_logits(labels, tf.stop_gradient(logits))
        beta, mean = beta[:, 0], value(self.mean_beta)
        seen = tf.reduce_sum(beta * shares) / tf.reduce_sum(shares)
        self.mean_beta.assign(GAMMA * mean + (1 - GAMMA) * seen)
        return logits, -LAMBDA * beta * tf.cast(beta * loss < MU, tf.float32)


def first_classes(spec: ModelSpec, units: int, source: GeneratedLines) -> dict[str, np.ndarray]:
    """Classes start out as alike as their glyphs, so that each line teaches about all of them.
    From random classes, 3,000 characters were still read at chance after 20,000 lines.
    """
    head = spec.options["head"]
    size = units if head == "softmax" else HELPER_UNITS
    if head == "factorized":
        size = spec.options["rank"]
    no_character = np.random.default_rng(0).standard_normal(size) / size**0.5
    rows = np.vstack([no_character, source.likeness(size)])
    if head in ("softmax", "factorized"):
        return {f"{CLASS_LAYER}/kernel": rows.T}
    return {f"{CLASS_LAYER}/class_in": rows}


def learned_codebook(done: Built, weights: np.ndarray) -> dict[str, np.ndarray]:
    """The signs of ClassNet's outputs, which is all that is kept of it."""
    with done.holding(done.split(tf.constant(weights))):
        scores = done.model.get_layer(CLASS_LAYER).class_net().numpy()
    return {CODEBOOK: to_weights(distinct(scores))}


@tf.custom_gradient
def sharpened(x: tf.Tensor, beta: tf.Tensor) -> tuple[tf.Tensor, Backward]:
    """tanh(beta x) for [rows, bits] and [rows or 1, 1], with EMU's substitute derivatives, which do
    not vanish as beta grows: 1 - tanh(x)^2 for x, and 1 - tanh(beta)^2 for beta.
    """

    def backward(dy: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        pull = tf.reduce_sum(dy, 1 if beta.shape[0] > 1 else None, keepdims=True)
        return dy * (1 - tf.tanh(x) ** 2), pull * (1 - tf.tanh(beta) ** 2)

    return tf.tanh(beta * x), backward


def code_logits(projection: tf.Tensor, codes: tf.Tensor) -> tf.Tensor:
    """The logits of the projection's signs: `sharpened` in the limit of a large beta."""

    @tf.custom_gradient
    def signs(x: tf.Tensor) -> tuple[tf.Tensor, Backward]:
        return tf.cast(x > 0, tf.float32) * 2 - 1, lambda dy: dy * (1 - tf.tanh(x) ** 2)

    return tf.matmul(signs(projection) * (SHARPNESS / codes.shape[1]), codes, transpose_b=True)
