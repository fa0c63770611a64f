"""Light-Former: a backbone, a transformer decoder and a head, for training and for reading."""

import numpy as np

from fedocr.core.spec import ModelSpec
from fedocr.models.backend import keras, tf
from fedocr.models.heads import MultiHot, make_head
from fedocr.models.layers import Clock, normalized
from fedocr.models.lightformer.backbones import BACKBONES, COLUMN_STRIDE
from fedocr.models.lightformer.decoder import (
    HIDDEN,
    DecoderLayer,
    linear,
    sinusoids,
    value,
)
from fedocr.models.portable_layers import rows_of, sigmoid

HEAD_UNITS = 32
EMBEDDING_SCALE = 0.25
PADDING_LEVEL = 1e-3
"""Padding is the image's mean, and so all but 0 after standardization."""


class Embedding(keras.layers.Layer):
    """A learned vector for each class. With a `rank`, the table is factorized."""

    def __init__(self, units: int, classes: int, rank: int) -> None:
        super().__init__(name="embedding")
        self.table = self.add_weight((rank or units, classes), "lecun_normal", name="table")
        self.factor = (
            self.add_weight((rank, units), "lecun_normal", name="factor") if rank else None
        )
        self.built = True

    def call(self, labels: tf.Tensor) -> tf.Tensor:
        rows = rows_of(tf.transpose(value(self.table)), labels)
        return rows if self.factor is None else linear(rows, self.factor)


class Counter(keras.layers.Layer):
    """Ours, after continuous integrate-and-fire (Dong and Xu, 2020): how much of a character each
    column holds. The running sum tells the attention where the n-th character is, which it would
    otherwise take most of a short training to learn.
    """

    def __init__(self, units: int, heads: int) -> None:
        super().__init__(name="counter")
        self.kernel = self.add_weight((units, 1), "zeros", name="kernel")
        self.end = self.add_weight((units,), keras.initializers.RandomNormal(stddev=1), name="end")
        self.focus = np.geomspace(12, 2, heads, dtype=np.float32)[:, None, None]
        self.built = True

    def call(self, features: tf.Tensor, image: tf.Tensor) -> tf.Tensor:
        """[lines, columns, 1] shares of a character."""
        window = (image.shape[1], COLUMN_STRIDE)
        contrast = tf.nn.max_pool2d(tf.abs(tf.stop_gradient(image)), window, window, "VALID")[:, 0]
        has_image = tf.cast(contrast > PADDING_LEVEL, tf.float32)
        return 1.5 * sigmoid(linear(features, self.kernel) - 1.5) * has_image

    def prior(self, shares: tf.Tensor, length: tf.Tensor, places: tf.Tensor) -> tf.Tensor:
        """Attention scores, [lines, heads, places, columns], from [lines, 1, columns] shares that
        are first scaled to add up to `length`.
        """
        shares *= length / (tf.reduce_sum(shares, 2, keepdims=True) + 1e-3)
        columns = shares.shape[2]
        running = np.triu(np.ones((columns, columns), np.float32)) - np.eye(columns, dtype="f4") / 2
        distance = linear(shares, running) - (places + 0.5)
        squared, weight = (tf.expand_dims(x, 1) for x in (distance * distance, shares + 1e-4))
        return tf.math.log(weight) - self.focus * squared


class LightFormer(keras.Model):
    """Its `memory` of an image is one tensor, [lines, places, ...]: each distinct layer's keys and
    values, and then the counter's share.
    """

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        options, units = spec.options, spec.options["units"]
        self.steps, self.units, self.depth = spec.steps, units, options["layers"]
        image = keras.Input((spec.height, None if options["counter"] else spec.width, 1))
        self.backbone = keras.Model(image, BACKBONES[options["backbone"]](image, options))
        self.decoders = [
            DecoderLayer(units, units // HEAD_UNITS, options["feed_forward"], f"decoder{index}")
            for index in range(1 if options["shared"] else self.depth)
        ]
        self.counter = Counter(units, units // HEAD_UNITS) if options["counter"] else None
        self.clock = Clock()
        self.head = make_head(spec, units, self.clock)
        self.embedding = None
        if not (isinstance(self.head, MultiHot) and options["embedding"] == "codes"):
            rank = options["rank"] * (options["head"] == "factorized")
            self.embedding = Embedding(units, spec.classes, rank)
        self.built = True

    def encode(self, image: tf.Tensor, training: bool = False) -> tf.Tensor:
        x = self.backbone(image, training=training)
        lines, rows, columns, units = x.shape
        x = normalized(tf.reshape(x, [lines, rows * columns, units]))
        shares = [self.counter.call(x, image)] if self.counter else []
        if not self.counter:
            across, down = sinusoids(columns, units // 2), sinusoids(rows, units // 2)
            x += np.hstack([np.tile(across, (rows, 1)), np.repeat(down, columns, 0)])
        return tf.concat([*(linear(x, layer.pairs) for layer in self.decoders), *shares], 2)

    def memory_shape(self, width: int) -> tuple[int, int]:
        _, rows, columns, _ = self.backbone.output_shape
        places = rows * (columns or width // COLUMN_STRIDE)
        return places, 2 * self.units * len(self.decoders) + bool(self.counter)

    def token(self, labels: tf.Tensor) -> tf.Tensor:
        """What a step is told of the character before: its code, or else its class."""
        return labels if self.embedding else self.head.codes(labels)

    def _embed(self, tokens: tf.Tensor) -> tf.Tensor:
        if self.embedding:
            return self.embedding.call(tokens)
        # A code is its own embedding. A longer one is folded, and a shorter one padded.
        if extra := -tokens.shape[1] % self.units:
            tokens = tf.pad(tokens, [[0, 0], [0, extra]])
        parts = tf.split(tokens, tokens.shape[1] // self.units, 1)
        return sum(parts[1:], parts[0]) * (EMBEDDING_SCALE / len(parts) ** 0.5)

    def decode(
        self,
        memory: tf.Tensor,
        tokens: tf.Tensor,
        places: tf.Tensor,
        past: tf.Tensor | None = None,
        length: tf.Tensor | None = None,
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Features [lines * places, units], the last layer's attention, and the self-attention's
        keys and values.

        `places` is one-hot, [places, steps]: all of a line's, or one. For one, `past` holds the
        earlier steps' keys and values, [lines, steps, ...], with zeros from there on.
        """
        lines, steps = memory.shape[0], places.shape[1]
        x = tf.reshape(self._embed(tokens), [lines, -1, self.units])
        x += tf.matmul(places, EMBEDDING_SCALE * sinusoids(steps, self.units))
        visible = tf.matmul(places, np.triu(np.full((steps, steps), HIDDEN, np.float32), 1))
        sizes = [2 * self.units] * len(self.decoders) + [1] * bool(self.counter)
        parts, prior = tf.split(memory, sizes, 2), 0.0
        if self.counter:
            shares = tf.reshape(parts[-1], [lines, 1, -1])
            counted = tf.stop_gradient(tf.reduce_sum(shares, 2, keepdims=True))
            index = tf.reduce_sum(places * np.arange(steps, dtype=np.float32), 1, keepdims=True)
            length = tf.maximum(tf.round(counted) if length is None else length, 1.0)
            prior = self.counter.prior(shares, length, index)
            x += tf.clip_by_value(index + 1 - counted, 0.0, 1.0) * value(self.counter.end)
        images = [layer.split(part) for layer, part in zip(self.decoders, parts, strict=False)]
        pasts, fresh = None if past is None else tf.split(past, self.depth, 2), []
        for depth in range(self.depth):
            layer = self.decoders[depth % len(self.decoders)]
            fresh.append(pairs := linear(normalized(x), layer.own_pairs))
            if pasts is not None:
                pairs = pasts[depth] + tf.reshape(places, [steps, 1]) * pairs
            x = layer.look_back(x, pairs, visible)
            x, attention = layer.look_at_image(x, images[depth % len(images)], prior)
        return tf.reshape(normalized(x), [-1, self.units]), attention, tf.concat(fresh, 2)

    def step(
        self, memory: tf.Tensor, token: tf.Tensor, place: tf.Tensor, past: tf.Tensor
    ) -> tf.Tensor:
        """For one line: the head's projection, the attention, and this step's row of `past`."""
        features, attention, fresh = self.decode(memory, token, place, past)
        parts = (self.head.project(features), tf.reduce_mean(attention, 1), fresh)
        return tf.concat([tf.reshape(part, [1, -1]) for part in parts], 1)

    def taught(
        self, image: tf.Tensor, targets: tf.Tensor, training: bool = False
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Each step's features, given the true characters before it, and each line's miscount."""
        memory = self.encode(image, training)
        before = tf.reshape(tf.pad(targets, [[0, 0], [1, 0]])[:, :-1], [-1])
        length = tf.reduce_sum(tf.cast(targets > 0, tf.float32), 1)
        places, told = tf.eye(targets.shape[1]), length[:, None, None] if training else None
        features = self.decode(memory, self.token(before), places, length=told)[0]
        if not self.counter:
            return features, 0 * length
        shares = tf.split(memory, [-1, 1], 2)[1]  # LiteRT lacks the gradient of a slice.
        return features, tf.reduce_sum(tf.squeeze(shares, 2), 1) - length

    def call(self, image: tf.Tensor) -> tf.Tensor:
        """The logits of a greedy reading. Steps after every line's end are left at 0."""
        memory, lines = self.encode(image), image.shape[0]

        def advance(index: tf.Tensor, labels: tf.Tensor, past: tf.Tensor, rows: tf.Tensor) -> tuple:
            place = tf.one_hot([index], self.steps)
            features, _, fresh = self.decode(memory, self.token(labels), place, past)
            goes_on = tf.cast((labels > 0) | (index == 0), tf.int32)
            labels = self.head.likeliest(features) * goes_on
            row = tf.transpose(place)
            return index + 1, labels, past + row * fresh, rows + row * features[:, None]

        # Features are gathered in a tensor of a fixed shape, as LiteRT has no growing list.
        widths = 2 * self.units * self.depth, self.units
        done, _, _, features = tf.while_loop(
            lambda index, labels, *_: (index == 0) | tf.reduce_any(labels > 0),
            advance,
            (0, tf.zeros(lines, tf.int32), *(tf.zeros((lines, self.steps, n)) for n in widths)),
            maximum_iterations=self.steps,
        )
        logits = self.head.call(tf.reshape(features, [-1, self.units]))
        is_read = tf.cast(tf.range(self.steps)[:, None] < done, tf.float32)
        return tf.reshape(logits, [lines, self.steps, -1]) * is_read
