"""A soft threshold between ink and paper, as a network's first layer.

Networks that withstand large attacks on MNIST learn one (Madry et al., 2018), but slowly: given
it, the same short run at eps 0.3 reads 84% of the attacked characters in place of 59%.
"""

from typing import Any

import numpy as np

from fedocr.core.spec import ModelSpec
from fedocr.models import layers
from fedocr.models.backend import keras, tf

HALF_WIDTH = 0.25
"""Of the ramp from dark to light, on the input's scale of -1 to 1."""
LEAK = 0.05
"""The slope outside the ramp. Being above 0, it leaves each pixel's gradient its sign, which is
all that the attacks use, so the layer hides nothing from them.
"""


class Threshold(keras.layers.Layer):
    """A fixed, rising curve of three ReLUs. `level` is its middle, on the 0-1 scale."""

    def __init__(self, level: float) -> None:
        super().__init__(name="threshold")
        middle, steep = 2 * level - 1, 1 / HALF_WIDTH
        self.knees = np.array([-2, middle - HALF_WIDTH, middle + HALF_WIDTH], np.float32)
        self.slopes = np.array([LEAK, steep, -steep], np.float32)
        self.start = np.array([-1 - LEAK * (middle + 2)], np.float32)

    def call(self, x: tf.Tensor) -> tf.Tensor:
        if layers.is_exporting("training"):  # The same sum, several times as fast there.
            parts = zip(self.slopes, self.knees, strict=True)
            return sum((slope * layers.relu(x - knee) for slope, knee in parts), self.start)
        # Two plain convolutions, which every exporter takes.
        spread = tf.nn.conv2d(x, np.ones((1, 1, 1, 3), np.float32), 1, "SAME")
        bent = tf.nn.relu(tf.nn.bias_add(spread, -self.knees))
        summed = tf.nn.conv2d(bent, self.slopes.reshape(1, 1, 3, 1), 1, "SAME")
        return tf.nn.bias_add(summed, self.start)


def thresholded(image: Any, spec: ModelSpec) -> Any:
    """The image itself, for a model without the option."""
    level = spec.options.get("threshold")
    return image if level is None else Threshold(level)(image)
