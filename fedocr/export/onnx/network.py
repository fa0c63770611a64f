"""A LiteRT graph's operators as ONNX's.

The usual converters need TensorFlow, and give a closed graph, where ours is applied several times.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from fedocr.export.onnx.builder import BOOL, BYTE, FLOAT, INT, Builder, Value, loop, stack
from fedocr.runtime.flatbuffer import constant, operator_name, unpack

_CHANNELS_FIRST, _CHANNELS_LAST = [0, 3, 1, 2], [0, 2, 3, 1]
_ACTIVATIONS: dict[int, Callable[[Value], Value]] = {
    schema.ActivationFunctionType.NONE: lambda x: x,
    schema.ActivationFunctionType.RELU: lambda x: x.op("Relu"),
    schema.ActivationFunctionType.RELU6: lambda x: x.op("Clip", 0.0, 6.0),
}
_ELEMENTWISE = {"ADD": "Add", "SUB": "Sub", "MUL": "Mul", "DIV": "Div", "EXP": "Exp"}
_ELEMENTWISE |= {"LOGISTIC": "Sigmoid", "TANH": "Tanh", "RELU": "Relu"}
_ELEMENTWISE |= {"MAXIMUM": "Max", "MINIMUM": "Min"}
_UNCHANGED = ("QUANTIZE", "DEQUANTIZE")


class Network:
    def __init__(self, content: bytes) -> None:
        self._model = unpack(content)

    @property
    def gives_int8(self) -> bool:
        graph = self._model.subgraphs[0]
        return bool(graph.tensors[graph.outputs[0]].type == schema.TensorType.INT8)

    def unknown_operators(self) -> list[str]:
        graphs = self._model.subgraphs
        names = {operator_name(self._model, o) for graph in graphs for o in graph.operators}
        known = {*_ELEMENTWISE, *_UNCHANGED}
        return sorted(n for n in names - known if not hasattr(_Translation, f"_{n.lower()}"))

    def __call__(self, image: Value) -> Value:
        """[height, width] real values give [steps, classes] ones, at any precision."""
        shape = self._model.subgraphs[0].tensors[self._model.subgraphs[0].inputs[0]].shape
        return _Translation(self._model, 0, [image.reshape(*shape)]).outputs()[0][0]


class _Translation:
    """Of one subgraph. A method for each operator takes its options and its inputs' numbers.

    Every value is a real one. An int8 tensor is quantized and at once dequantized, which a runtime
    takes as its cue to compute in integers.
    """

    def __init__(self, model: schema.ModelT, subgraph: int, inputs: Sequence[Value]) -> None:
        self._model, self._graph = model, model.subgraphs[subgraph]
        self._builder: Builder = inputs[0].builder
        pairs = zip(self._graph.inputs, inputs, strict=True)
        self._values = {index: self._rounded(index, value) for index, value in pairs}
        self._planar: dict[int, Value] = {}
        """Those that have their channels first, as ONNX's convolutions do."""
        self._widened: dict[int, int] = {}
        """From a tensor to the stored one that it is the float32 copy of."""

    def outputs(self) -> list[Value]:
        for operator in self._graph.operators:
            self._translate(operator)
        return [self._get(index) for index in self._graph.outputs]

    def _translate(self, operator: schema.OperatorT) -> None:
        name, options = operator_name(self._model, operator), operator.builtinOptions
        inputs, first = [i for i in operator.inputs if i >= 0], operator.outputs[0]
        if name == "DEQUANTIZE" and self._stored(inputs[0]) is not None:
            self._widened[first] = inputs[0]
            return
        is_elementwise = name in _ELEMENTWISE or name in _UNCHANGED
        is_planar = name == "CONV_2D" or (is_elementwise and set(inputs) <= self._planar.keys())
        self._shape = self._shape_of(first)
        if is_elementwise:
            results, *others = map(self._get_planar if is_planar else self._get, inputs)
            if name in _ELEMENTWISE:
                results = results.op(_ELEMENTWISE[name], *others)
        else:
            results = getattr(self, f"_{name.lower()}")(options, *inputs)
        activation = _ACTIVATIONS[getattr(options, "fusedActivationFunction", 0)]
        listed = results if isinstance(results, list) else [results]
        for index, result in zip(operator.outputs, listed, strict=True):
            kept = self._planar if is_planar else self._values
            kept[index] = self._rounded(index, activation(result))

    def _shape_of(self, index: int) -> list[int]:
        shape = self._graph.tensors[index].shape
        return [] if shape is None else list(map(int, shape))

    def _stored(self, index: int) -> Any:
        return constant(self._model, self._graph.tensors[index])

    def _numbers(self, index: int) -> list[int]:
        return self._stored(index).ravel().tolist()

    def _get(self, index: int) -> Value:
        if index in self._planar and index not in self._values:
            self._values[index] = self._planar[index].op("Transpose", perm=_CHANNELS_LAST)
        return self._values[index] if index in self._values else self._weights(index)

    def _get_planar(self, index: int) -> Value:
        if index in self._planar:
            return self._planar[index]
        return self._rounded(index, self._get(index).op("Transpose", perm=_CHANNELS_FIRST))

    def _weights(self, index: int, order: Sequence[int] | None = None) -> Value:
        """They keep their precision in the file."""
        index = self._widened.get(index, index)
        values, quantization = self._stored(index), self._graph.tensors[index].quantization
        values = values.transpose(order) if order else values
        if quantization is None or quantization.scale is None:
            return self._builder.value(values).to(FLOAT if values.dtype.kind == "f" else INT)
        scale, zero = quantization.scale.squeeze(), quantization.zeroPoint.squeeze()
        if values.dtype == np.int8:
            values, zero = _unsigned(values), _unsigned(zero)
        axis = (
            order.index(quantization.quantizedDimension)
            if order
            else quantization.quantizedDimension
        )
        stored, zero = self._builder.value(values), zero.astype(values.dtype)
        return stored.op("DequantizeLinear", scale, zero, dtype=FLOAT, axis=axis)

    def _rounded(self, index: int, value: Value) -> Value:
        tensor = self._graph.tensors[index]
        if tensor.type != schema.TensorType.INT8:
            return value
        step = tensor.quantization.scale[0], _unsigned(tensor.quantization.zeroPoint[0])
        return value.op("QuantizeLinear", *step, dtype=BYTE).op(
            "DequantizeLinear", *step, dtype=FLOAT
        )

    def _conv_2d(self, o: Any, x: int, kernel: int, *bias: int) -> Value:
        strides, dilations = [o.strideH, o.strideW], [o.dilationHFactor, o.dilationWFactor]
        given, sizes = self._shape_of(x), self._shape_of(kernel)
        reach = np.multiply(np.subtract(sizes[1:3], 1), dilations) + 1
        padding = (
            np.multiply(np.subtract(self._shape[1:3], 1), strides) + reach - given[1:3]
        ).clip(0)
        return self._get_planar(x).op(
            "Conv",
            self._weights(kernel, _CHANNELS_FIRST),
            *map(self._weights, bias),
            strides=strides,
            dilations=dilations,
            pads=[*(padding // 2).tolist(), *(padding - padding // 2).tolist()],
            group=given[3] // sizes[3],
        )

    def _fully_connected(self, o: Any, x: int, kernel: int, *bias: int) -> Value:
        rows = self._get(x).reshape(-1, self._shape_of(kernel)[1])
        return rows.op("Gemm", self._get(kernel), *map(self._get, bias), transB=1).reshape(
            *self._shape
        )

    def _batch_matmul(self, o: Any, a: int, b: int) -> Value:
        def factor(index: int, is_turned: bool) -> Value:
            *batch, row, column = range(len(self._shape_of(index)))
            value = self._get(index)
            return value.op("Transpose", perm=[*batch, column, row]) if is_turned else value

        return factor(a, o.adjX) @ factor(b, o.adjY)

    def _softmax(self, o: Any, x: int) -> Value:
        return (self._get(x) if o.beta == 1 else self._get(x) * o.beta).op("Softmax", axis=-1)

    def _reshape(self, o: Any, x: int, *_: int) -> Value:
        return self._get(x).reshape(*self._shape)

    _squeeze = _expand_dims = _reshape

    def _transpose(self, o: Any, x: int, order: int) -> Value:
        return self._get(x).op("Transpose", perm=self._numbers(order))

    def _sum(self, o: Any, x: int, axes: int) -> Value:
        return self._get(x).sum(*self._numbers(axes)).reshape(*self._shape)

    def _concatenation(self, o: Any, *parts: int) -> Value:
        first, *others = map(self._get, parts)
        return first.then(*others, axis=o.axis)

    def _pack(self, o: Any, *parts: int) -> Value:
        return stack(*map(self._get, parts), axis=o.axis)

    def _unpack(self, o: Any, x: int) -> list[Value]:
        return [self._get(x).take(index, o.axis) for index in range(o.num)]

    def _split(self, o: Any, axis: int, x: int) -> list[Value]:
        parts = [FLOAT] * o.numSplits
        return self._builder.node("Split", [self._get(x)], *parts, axis=self._numbers(axis)[0])

    def _gather(self, o: Any, x: int, indices: int) -> Value:
        return self._get(x).take(self._get(indices), o.axis)

    def _tile(self, o: Any, x: int, repeats: int) -> Value:
        return self._get(x).op("Tile", self._numbers(repeats))

    def _pad(self, o: Any, x: int, amounts: int) -> Value:
        return self._get(x).op("Pad", self._stored(amounts).T.ravel().tolist())

    def _reverse_v2(self, o: Any, x: int, axes: int) -> Value:
        (axis,) = self._numbers(axes)
        return self._get(x).take(np.arange(self._shape[axis])[::-1], axis)

    def _strided_slice(self, o: Any, x: int, *bounds: int) -> Value:
        value, shape = self._get(x), self._shape_of(x)
        for axis, (start, stop, step) in enumerate(zip(*map(self._numbers, bounds), strict=True)):
            first, last = (
                None if m >> axis & 1 else n for m, n in ((o.beginMask, start), (o.endMask, stop))
            )
            key = [start] if o.shrinkAxisMask >> axis & 1 else slice(first, last, step)
            if (kept := np.arange(shape[axis])[key]).tolist() != list(range(shape[axis])):
                value = value.take(kept, axis)
        return value.reshape(*self._shape)

    def _less(self, o: Any, a: int, b: int) -> Value:
        return self._get(a).op("Less", self._get(b), dtype=BOOL)

    def _while(self, o: Any, *state: int) -> list[Value]:
        def goes_on(now: Sequence[Value]) -> Value:
            return _Translation(self._model, o.condSubgraphIndex, now).outputs()[0]

        def step(_: Value, *now: Value) -> list[Value]:
            after = _Translation(self._model, o.bodySubgraphIndex, now).outputs()
            return [goes_on(after), *after]

        start = [self._get(index) for index in state]
        return loop(2**31, step, start, goes_on(start))


def _unsigned(values: np.ndarray) -> np.ndarray:
    """On x86 without VNNI, ONNX Runtime's sums overflow if the weights are signed."""
    return (np.asarray(values, int) + 128).astype(np.uint8)
