"""B-CEDNet's blocks, as both the Keras model and the bit kernels build them."""

import math
from dataclasses import dataclass
from typing import Literal

from fedocr.core.spec import ModelSpec

WORD = 32
"""Channels in one packed word. Every hidden width is a multiple of it."""
EPSILON = 1e-3
INPUT_STEPS, INPUT_LIMIT, KERNEL_STEPS = 64, 8, 1024
"""The adapter's grids. A 5x5 sum of such products fits float32's 24 bits."""


@dataclass(frozen=True)
class Block:
    name: str
    kind: Literal["adapter", "encoder", "decoder", "hidden", "classes"]
    size: int
    inputs: int
    outputs: int
    stride: int = 1
    pool: tuple[int, int] = (1, 1)
    """What an encoder pools after its convolution, or a decoder unpools before its own."""


def blocks_of(spec: ModelSpec) -> list[Block]:
    options = spec.options
    widths, stride, hidden = options["widths"], options["stride"], options["hidden"]
    pools = [(2, columns) for columns in options["pool_widths"]]
    levels = list(enumerate(zip(widths, widths[1:], pools, strict=False)))
    return [
        Block("adapter", "adapter", 2 * stride + 1, 1, widths[0], stride),
        *(Block(f"encoder{i}", "encoder", 3, a, b, pool=pool) for i, (a, b, pool) in levels),
        *(Block(f"decoder{i}", "decoder", 3, b, a, pool=pool) for i, (a, b, pool) in levels[::-1]),
        Block("hidden", "hidden", 1, widths[0], hidden),
        Block("classes", "classes", 1, hidden, spec.classes),
    ]


def is_binary(spec: ModelSpec) -> bool:
    return spec.coding == "salience" and spec.options["binary"]


def objection(spec: ModelSpec) -> str | None:
    """Why the blocks do not fit each other or the image, if they do not."""
    options = spec.options
    widths, pools, stride = options["widths"], options["pool_widths"], options["stride"]
    if len(widths) != 5 or any(width % WORD or width < 1 for width in [*widths, options["hidden"]]):
        return f"'widths' takes five multiples of {WORD}, and 'hidden' one"
    if len(pools) != 4 or not {*pools, stride} <= {1, 2}:
        return "'pool_widths' takes four numbers and 'stride' one, each 1 or 2"
    if spec.height % (16 * stride) or spec.width % (stride * math.prod(pools)):
        return f"'height' must be a multiple of {16 * stride}, and 'width' fit the pooling"
    return None
