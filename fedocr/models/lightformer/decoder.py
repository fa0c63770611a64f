"""Light-Former's transformer decoder, for a whole line at once or for one character."""

from typing import Any

import numpy as np

from fedocr.models.backend import keras, tf
from fedocr.models.layers import normalized
from fedocr.models.portable_layers import bare_relu

value = keras.ops.convert_to_tensor
HIDDEN = -1e4
"""Added to an attention score to hide its key."""
FEED_FORWARD_RATIO = 4


def sinusoids(count: int, units: int) -> np.ndarray:
    angles = np.arange(count)[:, None] * 1000.0 ** -np.linspace(0, 1, units // 2)
    return np.hstack([np.sin(angles), np.cos(angles)]).astype(np.float32)


def linear(x: tf.Tensor, kernel: Any) -> tf.Tensor:
    rows = tf.matmul(tf.reshape(x, [-1, x.shape[-1]]), value(kernel))
    return tf.reshape(rows, [*x.shape[:-1], rows.shape[1]])


class DecoderLayer(keras.layers.Layer):
    def __init__(self, units: int, heads: int, feed_forward: bool, name: str) -> None:
        super().__init__(name=name)
        self.heads = heads

        def matrix(name: str, rows: int, columns: int, scale: float = 1.0) -> Any:
            spread = keras.initializers.VarianceScaling(scale)
            return self.add_weight((rows, columns), spread, name=name)

        self.own_query, self.query = (matrix(n, units, units, 0.3) for n in ("own_query", "query"))
        self.own_pairs, self.pairs = (matrix(n, units, 2 * units) for n in ("own_pairs", "pairs"))
        self.own_out, self.out = matrix("own_out", units, units, 0.02), matrix("out", units, units)
        self.widen = self.narrow = None
        if feed_forward:
            self.widen = matrix("widen", units, FEED_FORWARD_RATIO * units, 2)
            self.narrow = matrix("narrow", FEED_FORWARD_RATIO * units, units, 0.1)
        self.built = True

    def look_back(self, x: tf.Tensor, pairs: tf.Tensor, visible: tf.Tensor) -> tf.Tensor:
        """Masked self-attention. `pairs` holds the keys and then the values."""
        query = linear(normalized(x), self.own_query)
        return x + linear(self._attend(query, self.split(pairs), visible)[0], self.own_out)

    def look_at_image(
        self, x: tf.Tensor, memory: tuple[tf.Tensor, tf.Tensor], prior: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Cross-attention and the feed-forward block, if any. Gives the attention too."""
        seen, attention = self._attend(linear(normalized(x), self.query), memory, prior)
        x += linear(seen, self.out)
        if self.widen is not None:
            x += linear(bare_relu(linear(normalized(x), self.widen)), self.narrow)
        return x, attention

    def split(self, pairs: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """[lines, places, 2 * units] to keys and values, each [lines, heads, places, features]."""
        keys, values = tf.split(self._by_head(pairs, 2 * self.heads), 2, 1)
        return keys, values

    def _attend(
        self, query: tf.Tensor, memory: tuple[tf.Tensor, tf.Tensor], bias: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        keys, values = memory
        scaled = self._by_head(query, self.heads) * keys.shape[-1] ** -0.5
        attention = tf.nn.softmax(tf.matmul(scaled, keys, transpose_b=True) + bias)
        seen = tf.transpose(tf.matmul(attention, values), [0, 2, 1, 3])
        return tf.reshape(seen, query.shape), attention

    def _by_head(self, x: tf.Tensor, heads: int) -> tf.Tensor:
        return tf.transpose(tf.reshape(x, [*x.shape[:2], heads, -1]), [0, 2, 1, 3])
