"""Light-Former's backbones. Each maps an image to [lines, rows, columns, units]."""

from collections.abc import Callable
from typing import Any

from fedocr.models import layers
from fedocr.models.backend import keras, tf
from fedocr.models.lightformer.decoder import linear
from fedocr.models.mobilenet import depthwise, normalized_conv, squeeze_and_excite
from fedocr.models.portable_layers import ColumnConv

ASPECTS = 8
COLUMN_STRIDE = 8
"""Image columns for each column of the plain backbone's output."""

# (kernel, expanded width, output width, squeeze-and-excite, hard swish, strides, global context)
Bottleneck = tuple[int, int, int, bool, bool, tuple[int, int], bool]
KEEP, HALVE, HALVE_ROWS = (1, 1), (2, 2), (2, 1)
V3_SMALL: list[Bottleneck] = [  # EMU's Table I
    (3, 16, 16, True, False, KEEP, False),
    (3, 72, 24, False, False, KEEP, False),
    (3, 88, 24, False, False, KEEP, False),
    (5, 96, 40, True, True, HALVE, True),
    *[(5, 240, 40, True, True, KEEP, True)] * 2,
    (5, 120, 48, True, True, KEEP, True),
    *[(5, 144, 48, True, True, KEEP, True)] * 4,
    (5, 288, 96, True, True, HALVE_ROWS, True),
    (5, 576, 96, True, True, KEEP, False),
]
V3_LARGE: list[Bottleneck] = [  # EMU's Table II
    (3, 16, 16, False, False, KEEP, False),
    (3, 64, 24, False, False, KEEP, False),
    (3, 72, 24, False, False, KEEP, False),
    (5, 72, 40, True, False, HALVE_ROWS, True),
    *[(5, 120, 40, True, False, KEEP, True)] * 2,
    (3, 240, 80, False, True, KEEP, True),
    (3, 200, 80, False, True, KEEP, True),
    *[(3, 184, 80, False, True, KEEP, True)] * 5,
    (3, 480, 112, True, True, HALVE, True),
    (3, 672, 112, True, True, KEEP, True),
    (5, 672, 160, True, True, KEEP, True),
    (5, 960, 160, True, True, KEEP, False),
]
V2: list[Bottleneck] = [  # MobileNetV2 up to its 96-channel stage
    (3, expanded, width, False, False, strides, False)
    for expanded, width, strides in [
        (32, 16, KEEP),
        *[(96, 24, HALVE), (144, 24, KEEP)],
        *[(144, 32, HALVE_ROWS), (192, 32, KEEP), (192, 32, KEEP)],
        *[(192, 64, KEEP), *[(384, 64, KEEP)] * 3],
        *[(384, 96, KEEP), *[(576, 96, KEEP)] * 2],
    ]
]


class GlobalContext(keras.layers.Layer):
    """Multi-aspect global-context attention (Lu et al., 2019): each group of channels pools the
    image with weights of its own, and the result is added to every place.
    """

    def build(self, shape: tuple[int, ...]) -> None:
        channels, narrow = shape[-1], max(shape[-1] // 16, 8)
        self.score = self.add_weight((channels // ASPECTS, 1), "lecun_normal", name="score")
        self.narrow = self.add_weight((channels, narrow), "lecun_normal", name="narrow")
        small = keras.initializers.VarianceScaling(0.01)
        self.widen = self.add_weight((narrow, channels), small, name="widen")

    def compute_output_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape

    def call(self, x: tf.Tensor) -> tf.Tensor:
        lines, rows, columns, channels = x.shape
        groups = tf.transpose(tf.reshape(x, [lines, rows * columns, ASPECTS, -1]), [0, 2, 1, 3])
        scores = tf.reshape(linear(groups, self.score), [lines, ASPECTS, 1, -1])
        context = tf.matmul(tf.nn.softmax(scores * groups.shape[3] ** -0.5), groups)
        context = linear(tf.reshape(context, [lines, 1, 1, channels]), self.narrow)
        return x + linear(tf.nn.relu(layers.normalized(context)), self.widen)


def plain(image: Any, options: dict[str, Any]) -> Any:
    """Ours: dense convolutions, which train many times faster on a CPU than depthwise ones."""
    x, units = image, options["units"]
    for index, width in enumerate(options["stem"]):
        size, strides = 3 if index else 4, 2 if 2**index < COLUMN_STRIDE else 1
        x = layers.Conv(width, size, strides=strides, activation=layers.relu, name=f"stem{index}")(
            x
        )
    x = ColumnConv(units, x.shape[1], activation=layers.relu, name="columns")(x)
    for index in range(2):
        branch = layers.Conv(units, (1, 3), activation=layers.relu, name=f"block{index}")
        x = keras.layers.Add()([x, branch(x)])
    return x


def _mobilenet(table: list[Bottleneck], stem: int, activation: str) -> Callable[..., Any]:
    def build(image: Any, options: dict[str, Any]) -> Any:
        x = normalized_conv(image, "stem", activation, stem, 3, strides=2)
        for index, (kernel, expanded, width, excite, swish, strides, context) in enumerate(table):
            name, bend = f"block{index}", "hard_swish" if swish else "relu"
            y = normalized_conv(x, f"{name}_expand", bend, expanded, 1)
            y = depthwise(y, name, bend, kernel, strides)
            y = normalized_conv(y, f"{name}_project", None, width, 1)
            # On the narrow side of the block: only so does the model have the paper's size.
            y = squeeze_and_excite(y, name) if excite else y
            y = GlobalContext(name=f"{name}_context")(y) if context else y
            x = keras.layers.Add()([x, y]) if x.shape == y.shape else y
        return normalized_conv(x, "final", activation, options["units"], 1)

    return build


def resnet31(image: Any, options: dict[str, Any]) -> Any:
    """With global context after each stage, as in MASTER (Lu et al., 2019)."""

    def conv(x: Any, name: str, width: int, size: int = 3, activation: str | None = "relu") -> Any:
        return normalized_conv(x, name, activation, width, size)

    x = conv(conv(image, "stem0", 64), "stem1", 128)
    stages = [(HALVE, 1, 256), (HALVE, 2, 256), (HALVE_ROWS, 5, 512), (KEEP, 3, 512)]
    for stage, (pool, blocks, width) in enumerate(stages):
        x = x if pool == KEEP else keras.layers.MaxPooling2D(pool)(x)
        for name in (f"stage{stage}_block{index}" for index in range(blocks)):
            y = conv(conv(x, f"{name}_first", width), f"{name}_second", width, activation=None)
            x = x if x.shape[3] == width else conv(x, f"{name}_skip", width, 1, None)
            x = keras.layers.ReLU()(keras.layers.Add()([x, y]))
        x = GlobalContext(name=f"stage{stage}_context")(x)
        x = conv(x, f"stage{stage}_out", width if stage < 3 else options["units"])
    return x


BACKBONES: dict[str, Callable[[Any, dict[str, Any]], Any]] = {
    "plain": plain,
    "mobilenet_v2": _mobilenet(V2, 32, "relu"),
    "mobilenet_v3_small": _mobilenet(V3_SMALL, 16, "hard_swish"),
    "mobilenet_v3_large": _mobilenet(V3_LARGE, 16, "hard_swish"),
    "resnet31": resnet31,
}
