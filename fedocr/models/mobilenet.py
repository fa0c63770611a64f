"""MobileNetV3 (Howard et al., 2019) as a backbone for lines: it halves the height five times,
but the width only as often as it is asked to.
"""

from typing import Any

from fedocr.models import layers, portable_layers
from fedocr.models.backend import keras

# A stage's blocks as (kernel, expanded width, output width, squeeze-and-excite, hard swish).
# The first block of each stage but the first one strides.
Block = tuple[int, int, int, bool, bool]
STAGES: dict[str, list[list[Block]]] = {
    "small": [
        [(3, 16, 16, True, False)],
        [(3, 72, 24, False, False), (3, 88, 24, False, False)],
        [(5, 96, 40, True, True), *[(5, 240, 40, True, True)] * 2]
        + [(5, 120, 48, True, True), (5, 144, 48, True, True)],
        [(5, 288, 96, True, True), *[(5, 576, 96, True, True)] * 2],
    ],
    "large": [
        [(3, 16, 16, False, False)],
        [(3, 64, 24, False, False), (3, 72, 24, False, False)],
        [(5, 72, 40, True, False), *[(5, 120, 40, True, False)] * 2]
        + [(3, 240, 80, False, True), (3, 200, 80, False, True), *[(3, 184, 80, False, True)] * 2]
        + [(3, 480, 112, True, True), (3, 672, 112, True, True)],
        [(5, 672, 160, True, True), *[(5, 960, 160, True, True)] * 2],
    ],
}
FINAL_WIDTH = {"small": 576, "large": 960}
ACTIVATIONS = {"relu": layers.relu, "hard_swish": portable_layers.hard_swish}


def mobilenet_v3(image: Any, size: str, multiplier: float, wide_field: bool, dropout: float) -> Any:
    """Gives [lines, 1, width / 4, features], or width / 8 with the `wide_field`.

    `dropout` drops whole channels in the last stage.
    """

    def scaled(width: int) -> int:
        return max(8, int(width * multiplier + 4) // 8 * 8)

    x = normalized_conv(image, "stem", "hard_swish", scaled(16), 3, strides=2)
    for stage, blocks in enumerate(STAGES[size]):
        for index, (kernel, expanded, width, excite, swish) in enumerate(blocks):
            name, activation = f"stage{stage}_block{index}", "hard_swish" if swish else "relu"
            y = normalized_conv(x, f"{name}_expand", activation, scaled(expanded), 1)
            strides = (2, 2 if stage == 1 and wide_field else 1) if stage and not index else (1, 1)
            y = depthwise(y, name, activation, kernel, strides)
            y = squeeze_and_excite(y, name) if excite else y
            y = normalized_conv(y, f"{name}_project", None, scaled(width), 1)
            if dropout and stage == len(STAGES[size]) - 1:
                y = portable_layers.ChannelDropout(dropout)(y)
            x = keras.layers.Add()([x, y]) if x.shape == y.shape else y
    x = normalized_conv(x, "final", "hard_swish", scaled(FINAL_WIDTH[size]), 1)
    return portable_layers.ColumnPairMax(x.shape[1])(x)


def normalized_conv(
    x: Any, name: str, activation: str | None, width: int, size: int, strides: int = 1
) -> Any:
    conv = _conv(width, size, strides=strides, use_bias=False, name=name)
    return _normalized(conv(x), name, activation)


def depthwise(x: Any, name: str, activation: str, kernel: int, strides: tuple[int, int]) -> Any:
    name = f"{name}_depthwise"
    x = _normalized(portable_layers.DepthwiseConv(kernel, strides[1], name)(x), name, activation)
    # Keras's depthwise gradient needs equal strides, so every other row is picked instead.
    return x if strides[0] == strides[1] else portable_layers.EveryOtherRow()(x)


def squeeze_and_excite(x: Any, name: str) -> Any:
    gate = keras.layers.GlobalAveragePooling2D(keepdims=True)(x)
    gate = _conv(x.shape[3] // 4, 1, activation=layers.relu, name=f"{name}_squeeze")(gate)
    excite = _conv(x.shape[3], 1, activation=portable_layers.hard_sigmoid, name=f"{name}_excite")
    return keras.layers.Multiply()([x, excite(gate)])


def _conv(width: int, size: int, **options: Any) -> layers.Conv:
    return layers.Conv(width, size, kernel_initializer="glorot_uniform", **options)


def _normalized(x: Any, name: str, activation: str | None) -> Any:
    x = portable_layers.BatchNorm(momentum=0.9, name=f"{name}_norm")(x)
    return keras.layers.Activation(ACTIVATIONS[activation])(x) if activation else x
