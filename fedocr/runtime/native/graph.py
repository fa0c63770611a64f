"""An int8 LiteRT graph as convolutions and sums, if that is all that it is."""

from dataclasses import dataclass

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter

from fedocr.runtime.flatbuffer import constant

Kind = schema.BuiltinOperator
KINDS = {Kind.CONV_2D, Kind.ADD, Kind.TRANSPOSE, Kind.RESHAPE, Kind.SOFTMAX}
TAP, GROUP = 4, 16
"""Bytes that are read side by side, and the weights of four such taps."""
LANE_LIMIT = 128
"""255 times this fits 16 bits."""


class UnsuitedError(Exception):
    """LiteRT must run this graph."""


def require(condition: object) -> None:
    if not condition:
        raise UnsuitedError


def has_known_operators(graph: bytes) -> bool:
    """Without unpacking, which is slow for an unrolled LSTM. Raises ValueError if it is damaged."""
    Interpreter(model_content=graph)
    model = schema.Model.GetRootAs(graph)
    codes = map(model.OperatorCodes, range(model.OperatorCodesLength()))
    return all(max(code.BuiltinCode(), code.DeprecatedBuiltinCode()) in KINDS for code in codes)


def kind_of(model: schema.ModelT, operator: schema.OperatorT) -> int:
    code = model.operatorCodes[operator.opcodeIndex]
    return max(code.builtinCode, code.deprecatedBuiltinCode)


def stored(model: schema.ModelT, index: int, dtype: type) -> np.ndarray:
    values = constant(model, model.subgraphs[0].tensors[index]) if index >= 0 else None
    if values is None or values.dtype != dtype:
        raise UnsuitedError
    return values


@dataclass(frozen=True)
class Levels:
    """What an activation's bytes mean. They are unsigned: LiteRT's values plus 128."""

    scale: np.float32
    zero: int

    @classmethod
    def of(cls, tensor: schema.TensorT) -> "Levels":
        given = tensor.quantization
        require(tensor.type == schema.TensorType.INT8 and given and given.scale is not None)
        require(given.zeroPoint is not None and len(given.scale) == len(given.zeroPoint) == 1)
        require(1e-20 < given.scale[0] < 1e20 and -128 <= given.zeroPoint[0] <= 127)
        return cls(np.float32(given.scale[0]), int(given.zeroPoint[0]) + 128)


def grouped(kernel: np.ndarray) -> np.ndarray:
    """[outputs, height, width, inputs] as [outputs, groups, taps, bytes], filled up with zeros.

    A tap holds channels of one pixel, or pixels of one row if there is only one channel.
    """
    rows = kernel[..., 0] if kernel.shape[3] == 1 else kernel
    flat = filled(rows, TAP).reshape(len(kernel), -1)
    return filled(flat, GROUP).reshape(len(kernel), -1, GROUP // TAP, TAP)


def filled(values: np.ndarray, multiple: int, axis: int = -1) -> np.ndarray:
    widths = [(0, 0)] * values.ndim
    widths[axis] = (0, -values.shape[axis] % multiple)
    return np.pad(values, widths)


def lanes_of(shape: tuple[int, ...]) -> np.ndarray:
    """For each of an output's weights, the 16-bit sum that it goes into.

    One takes two bytes of each tap of a group.
    """
    group, _, byte = np.nonzero(grouped(np.ones((1, *shape[1:]), bool))[0])
    return 2 * group + byte // 2


def lane_load(kernel: np.ndarray) -> np.ndarray:
    """For each output, the most that weights of one sign add up to in one 16-bit sum.

    A kernel is narrow if none is over LANE_LIMIT.
    """
    lanes = grouped(kernel.astype(np.float32)).reshape(len(kernel), -1, GROUP // TAP, 2, 2)
    above, below = (np.einsum("ogtlb->ogl", np.maximum(sign * lanes, 0)) for sign in (1, -1))
    return np.maximum(above, below).max((1, 2))


def same_padding(size: int, span: int, stride: int) -> tuple[int, int]:
    """Before and after one side, for a kernel that spans this much of it."""
    total = max((-(-size // stride) - 1) * stride + span - size, 0)
    return total // 2, total - total // 2
