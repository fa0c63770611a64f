"""Scaling int8 kernels down by about a bit, so that runtime/native can add products in 16 bits.

Each weight's rounding error is made up for by the weights that are not rounded yet, as in GPTQ
(Frantar et al., 2022). Plain rounding would nearly double the error of int8.

Nothing is removed: the bases have no dead channel and nearly full rank, and dropping 15% of the
taps in this way gave five times the error.
"""

import numpy as np
from ai_edge_litert import schema_py_generated as schema
from numpy.lib.stride_tricks import sliding_window_view

from fedocr.core.spec import ModelSpec
from fedocr.runtime.flatbuffer import pack, unpack
from fedocr.runtime.litert import Graph
from fedocr.runtime.native.graph import (
    LANE_LIMIT,
    Kind,
    UnsuitedError,
    has_known_operators,
    kind_of,
    lane_load,
    lanes_of,
    require,
    same_padding,
    stored,
)
from fedocr.runtime.native.network import layout_of

DAMPING = 0.05
"""Of the inputs' mean square. It keeps the weights near their own, for lines unlike those given."""
MAX_WINDOWS = 20_000
MAX_INPUTS = 2048
"""Of one output. The time grows with their cube."""


def narrowed(graph: bytes, spec: ModelSpec, inputs: np.ndarray) -> bytes:
    """Still a plain int8 graph. One that runtime/native could not run is left as it is.

    `inputs` are the network's, [lines, height, width, 1].
    """
    if spec.coding != "ctc" or not has_known_operators(graph):
        return graph
    model = unpack(graph)
    operators = model.subgraphs[0].operators
    convolutions = [o for o in operators if kind_of(model, o) == Kind.CONV_2D]
    try:
        require(
            all(stored(model, o.inputs[1], np.int8)[0].size <= MAX_INPUTS for o in convolutions)
        )
        for operator, seen in zip(convolutions, _seen_by(convolutions, graph, inputs), strict=True):
            _narrow(model, operator, seen)
    except UnsuitedError:
        return graph
    narrow = pack(model)
    return narrow if layout_of(narrow, spec) else graph


def _seen_by(
    operators: list[schema.OperatorT], graph: bytes, inputs: np.ndarray
) -> list[np.ndarray]:
    """Each operator's input, for as many of the lines as are needed."""
    model = unpack(graph)
    model.subgraphs[0].outputs = [operator.inputs[0] for operator in operators]
    tapped = Graph(pack(model))
    lines = inputs[: 1 + 4 * MAX_WINDOWS // inputs.shape[2]]
    return [np.concatenate(x) for x in zip(*(tapped(line[None]) for line in lines), strict=True)]


def _moments(seen: np.ndarray, size: tuple[int, ...], options: schema.Conv2DOptionsT) -> np.ndarray:
    """The mean product of each two of a window's values."""
    strides = options.strideH, options.strideW
    dilations = options.dilationHFactor, options.dilationWFactor
    spans = [(n - 1) * dilation + 1 for n, dilation in zip(size, dilations, strict=True)]
    padding = map(same_padding, seen.shape[1:3], spans, strides)
    windows = sliding_window_view(np.pad(seen, [(0, 0), *padding, (0, 0)]), spans, (1, 2))
    windows = windows[:, :: strides[0], :: strides[1], :, :: dilations[0], :: dilations[1]]
    windows = windows[: 1 + MAX_WINDOWS // (windows.shape[1] * windows.shape[2])]
    rows = np.moveaxis(windows, 3, -1).reshape(-1, windows[0, 0, 0].size)
    return (rows.T @ rows).astype(np.float64) / len(rows)


def _rounded(kernel: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Within LANE_LIMIT. A zero stays one, so that pruning is kept."""
    damping = DAMPING * np.diag(moments).mean() or 1.0
    upper = np.linalg.cholesky(np.linalg.inv(moments + damping * np.eye(len(moments)))).T
    weights, lanes = kernel.reshape(len(kernel), -1).T.copy(), lanes_of(kernel.shape)
    is_kept = weights != 0
    room = np.full((lanes.max() + 1, 2, len(kernel)), float(LANE_LIMIT))
    for at, lane in enumerate(lanes):
        above, below = np.minimum(room[lane], 127)
        whole = np.rint(weights[at]).clip(-below, above) * is_kept[at]
        room[lane] -= np.maximum([whole, -whole], 0)
        weights[at + 1 :] -= np.outer(upper[at, at + 1 :] / upper[at, at], weights[at] - whole)
        weights[at] = whole
    return weights.T.reshape(kernel.shape).astype(np.int8)


def _narrow(model: schema.ModelT, operator: schema.OperatorT, seen: np.ndarray) -> None:
    _, kernel_index, bias_index = operator.inputs
    kernel, bias = stored(model, kernel_index, np.int8), stored(model, bias_index, np.int32)
    factors = LANE_LIMIT / np.maximum(lane_load(kernel), LANE_LIMIT).astype(np.float64)
    moments = _moments(seen, kernel.shape[1:3], operator.builtinOptions)
    narrow = _rounded(kernel * factors[:, None, None, None], moments)
    for index, values in (
        (kernel_index, narrow),
        (bias_index, np.rint(bias * factors).astype("<i4")),
    ):
        tensor = model.subgraphs[0].tensors[index]
        require(len(tensor.quantization.scale) == len(factors))
        tensor.quantization.scale = (tensor.quantization.scale / factors).astype(np.float32)
        model.buffers[tensor.buffer].data = values.ravel().view(np.uint8)
