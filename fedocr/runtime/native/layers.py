"""Laying a graph out in memory for network.c.

That code checks no address, and a model may come from anywhere. So every size here follows from
the operators, and none from what the file says about its activations.
"""

import math
from ctypes import Structure, c_int32, c_void_p
from dataclasses import dataclass, replace

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from fedocr.runtime.native.graph import (
    GROUP,
    KINDS,
    LANE_LIMIT,
    TAP,
    Kind,
    Levels,
    filled,
    grouped,
    kind_of,
    lane_load,
    require,
    same_padding,
    stored,
)

BLOCK = 16
"""Output channels that are computed together."""
MAX_MEMORY = 2**24


class Place(Structure):
    _fields_ = [(name, c_int32) for name in ("start", "row", "column")]


class Layer(Structure):
    _fields_ = [
        *((name, Place) for name in ("source", "other", "out")),
        *((name, c_int32) for name in ("rows", "columns", "zero", "groups")),
        *((name, c_void_p) for name in ("taps", "spans", "weights", "bias", "scale")),
        *((name, c_int32) for name in ("factor", "other_factor", "offset", "shift")),
    ]


@dataclass(frozen=True)
class Activation:
    addresses: np.ndarray
    """Of each value, in the tensor's shape. Reshaping and transposing only rearrange these."""
    levels: Levels
    place: Place | None
    """While it has the shape that it was written in, with a margin of zeros around it."""


class Layout:
    """Raises UnsuitedError."""

    def __init__(self, model: schema.ModelT, height: int, width: int) -> None:
        require(len(model.subgraphs) == 1)
        self._model, graph = model, model.subgraphs[0]
        kinds = [kind_of(model, operator) for operator in graph.operators]
        require(set(kinds) <= KINDS and kinds.count(Kind.SOFTMAX) == 1)
        *body, softmax = graph.operators
        require(kinds[-1] == Kind.SOFTMAX and list(softmax.outputs) == list(graph.outputs))
        require(Levels.of(graph.tensors[graph.outputs[0]]) == Levels(np.float32(1 / 256), 0))
        reaches = [self._reach(o) for o, k in zip(body, kinds, strict=False) if k == Kind.CONV_2D]
        self._margin = np.max([(0, 0), *reaches], 0).tolist()
        self.memory, self.layers = bytearray(), list[Layer]()
        self._arrays: list[np.ndarray] = []
        self._known: dict[int, Activation] = {}
        self.input = self._allocate(graph.inputs[0], height, width, 1, pitch=1)
        steps = {Kind.CONV_2D: self._convolve, Kind.ADD: self._add}
        for operator, kind in zip(body, kinds, strict=False):
            steps.get(kind, self._rearrange)(operator)
        self.logits, self.beta = self._get(softmax.inputs[0]), softmax.builtinOptions.beta
        self.memory += bytes(TAP)  # A row's last tap may reach past it, with zero weights.

    def _get(self, index: int) -> Activation:
        require(index in self._known)
        return self._known[index]

    def _reach(self, operator: schema.OperatorT) -> tuple[int, int]:
        """The most padding that it needs on any side."""
        kernel, options = stored(self._model, operator.inputs[1], np.int8), operator.builtinOptions
        dilations = options.dilationHFactor, options.dilationWFactor
        require(kernel.ndim == 4 and min(*dilations, options.strideH, options.strideW) > 0)
        down, across = (
            ((n - 1) * d + 1) // 2 for n, d in zip(kernel.shape[1:3], dilations, strict=True)
        )
        return down, across

    def _allocate(
        self, index: int, rows: int, columns: int, channels: int, pitch: int
    ) -> Activation:
        levels, (down, across) = Levels.of(self._model.subgraphs[0].tensors[index]), self._margin
        row = (columns + 2 * across) * pitch
        size, start = (rows + 2 * down) * row, len(self.memory) + down * row + across * pitch
        require(len(self.memory) + size <= MAX_MEMORY)
        self.memory += bytes([levels.zero]) * (size + -size % 64)
        y, x, channel = (np.arange(n, dtype=np.int32) for n in (rows, columns, channels))
        addresses = start + y[:, None, None] * row + x[:, None] * pitch + channel
        self._known[index] = Activation(addresses[None], levels, Place(start, row, pitch))
        return self._known[index]

    def _emit(self, operator: schema.OperatorT, shape: tuple[int, ...], **fields: object) -> None:
        rows, columns, channels = shape
        out = self._allocate(
            operator.outputs[0], rows, columns, channels, channels + -channels % BLOCK
        )
        activation, kinds = (
            operator.builtinOptions.fusedActivationFunction,
            schema.ActivationFunctionType,
        )
        # Where zero is the lowest level, a byte's saturation is the ReLU.
        require(activation == kinds.NONE or (activation == kinds.RELU and not out.levels.zero))
        sizes = {"rows": rows, "columns": columns, "zero": out.levels.zero}
        self.layers.append(Layer(out=out.place, **sizes, **fields))

    def _kept(self, values: np.ndarray, dtype: type) -> int:
        """The address of a copy that lives as long as the layout."""
        self._arrays.append(aligned(np.ascontiguousarray(values, dtype).view(np.uint8).ravel()))
        return self._arrays[-1].ctypes.data

    def _rearrange(self, operator: schema.OperatorT) -> None:
        source, out = self._get(operator.inputs[0]), operator.outputs[0]
        require(len(operator.inputs) == 2)
        require(Levels.of(self._model.subgraphs[0].tensors[out]) == source.levels)
        argument = stored(self._model, operator.inputs[1], np.int32).tolist()
        if kind_of(self._model, operator) == Kind.RESHAPE:
            addresses = source.addresses.reshape(argument)
        else:
            addresses = source.addresses.transpose(argument)
        self._known[out] = replace(source, addresses=addresses, place=None)

    def _add(self, operator: schema.OperatorT) -> None:
        first, second = map(self._get, operator.inputs)
        require(first.place and second.place and first.addresses.shape == second.addresses.shape)
        require(first is not self.input and second is not self.input)
        out = Levels.of(self._model.subgraphs[0].tensors[operator.outputs[0]])
        ratios = [float(part.levels.scale / out.scale) for part in (first, second)]
        require(min(ratios) >= 2**-10 and max(ratios) < 2**8)
        shift = 21 - math.frexp(max(ratios))[1]
        factor, other_factor = (round(ratio * 2**shift) for ratio in ratios)
        offset = 2 ** (shift - 1) - factor * first.levels.zero - other_factor * second.levels.zero
        self._emit(
            operator,
            first.addresses.shape[1:],
            source=first.place,
            other=second.place,
            factor=factor,
            other_factor=other_factor,
            offset=offset,
            shift=shift,
        )

    def _convolve(self, operator: schema.OperatorT) -> None:
        source, tensors = self._get(operator.inputs[0]), self._model.subgraphs[0].tensors
        kernel = stored(self._model, operator.inputs[1], np.int8)
        bias = stored(self._model, operator.inputs[2], np.int32)
        require(source.addresses.ndim == 4 and len(source.addresses) == 1)
        require(source.addresses.shape[3] == kernel.shape[3] and bias.shape == (len(kernel),))
        require(lane_load(kernel).max() <= LANE_LIMIT)
        if source.place:
            place, window, top = _slide(
                source.place, source.addresses.shape, kernel.shape, operator
            )
        else:
            place, window, top = *_pointwise(source.addresses, kernel.shape, operator), 0
        options = operator.builtinOptions
        rows = -(-source.addresses.shape[1] // options.strideH)
        columns = -(-source.addresses.shape[2] // options.strideW)
        weights = filled(grouped(kernel), BLOCK, 0)
        spans = np.tile([0, weights.shape[1]], (rows, 1))
        per_row, rest = divmod(kernel[0, 0].size, GROUP)
        if not (source.levels.zero or rest or kernel.shape[3] % TAP):  # Padding then adds nothing.
            seen = np.arange(rows)[:, None] * options.strideH - top
            seen = seen + np.arange(kernel.shape[1]) * options.dilationHFactor
            inside = (seen >= 0) & (seen < source.addresses.shape[1])
            spans = per_row * np.stack(
                [inside.argmax(1), len(inside.T) - inside[:, ::-1].argmax(1)], 1
            )
        given, out = (
            tensors[operator.inputs[1]].quantization,
            Levels.of(tensors[operator.outputs[0]]),
        )
        require(not np.any(given.zeroPoint))
        scale = source.levels.scale * np.broadcast_to(given.scale, len(kernel)) / out.scale
        require(((scale > 0) & (scale < 256)).all())
        self._emit(
            operator,
            (rows, columns, len(kernel)),
            source=place,
            groups=weights.shape[1],
            taps=self._kept(_taps(window), np.int32),
            spans=self._kept(spans, np.int32),
            weights=self._kept(
                weights.reshape(-1, BLOCK, *weights.shape[1:]).transpose(0, 2, 3, 1, 4), np.int8
            ),
            bias=self._kept(
                filled(bias - source.levels.zero * kernel.sum((1, 2, 3)), BLOCK), np.int32
            ),
            scale=self._kept(filled(scale, BLOCK), np.float32),
        )


def aligned(content: np.ndarray) -> np.ndarray:
    """A copy of these bytes that starts a cache line."""
    room = np.empty(len(content) + 64, np.uint8)
    copy = room[-room.ctypes.data % 64 :][: len(content)]
    copy[:] = content
    return copy


def _slide(
    place: Place, shape: tuple[int, ...], kernel: tuple[int, ...], operator: schema.OperatorT
) -> tuple[Place, np.ndarray, int]:
    """Where the windows begin, each value's offset within one, and the rows of padding on top."""
    options = operator.builtinOptions
    require(options.padding == schema.Padding.SAME)
    strides = options.strideH, options.strideW
    dilations = options.dilationHFactor, options.dilationWFactor
    require(max(strides) <= 16)
    spans = ((n - 1) * dilation + 1 for n, dilation in zip(kernel[1:3], dilations, strict=True))
    (top, _), (left, _) = map(same_padding, shape[1:3], spans, strides)
    y, x, channel = np.indices(kernel[1:])
    window = y * dilations[0] * place.row + x * dilations[1] * place.column + channel
    start = place.start - top * place.row - left * place.column
    return Place(start, strides[0] * place.row, strides[1] * place.column), window, top


def _pointwise(
    addresses: np.ndarray, kernel: tuple[int, ...], operator: schema.OperatorT
) -> tuple[Place, np.ndarray]:
    """A rearranged activation has no margin, but a 1x1 kernel needs none."""
    options = operator.builtinOptions
    require(kernel[1:3] == (1, 1) and options.strideH == options.strideW == 1)
    place = even_place(addresses[0])
    return place, addresses[0, :1, :1] - place.start


def even_place(addresses: np.ndarray) -> Place:
    """For [rows, columns, channels] whose rows and columns each lie at even distances."""
    start, (rows, columns, _) = addresses[0, 0, 0], addresses.shape
    row, column = addresses[1 % rows, 0, 0] - start, addresses[0, 1 % columns, 0] - start
    y, x = np.arange(rows)[:, None, None], np.arange(columns)[:, None]
    require((addresses == addresses[0, 0] + y * row + x * column).all())
    return Place(start, row, column)


def _taps(window: np.ndarray) -> np.ndarray:
    """The offset of each tap, whose bytes must follow one another."""
    offsets, is_used = grouped(window[None])[0], grouped(np.ones_like(window)[None])[0] > 0
    require((offsets == offsets[..., :1] + np.arange(TAP))[is_used].all())
    return offsets[..., 0]
