"""Rewriting a converted training graph so that it computes the same, with fewer copies.

The converter optimizes for constant weights. Here they are inputs, and most of what is not a matrix
product is the copying of patches into and out of XNNPACK, LiteRT's fast delegate.
"""

import copy
import math

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from fedocr.runtime.flatbuffer import pack, unpack

Kind = schema.BuiltinOperator


def tuned(content: bytes) -> bytes:
    graph = _Editor(unpack(content))
    _use_delegated_operators(graph)
    _flatten_products(graph)
    _merge_reshapes(graph)
    _reshape_patches_in_place(graph)
    graph.schedule()
    return pack(graph.model)


class _Editor:
    """Of the main graph. Its operators may stand in any order until `schedule`."""

    def __init__(self, model: schema.ModelT) -> None:
        self.model, self.graph = model, model.subgraphs[0]
        self.makers: dict[int, schema.OperatorT] = {}
        for operator in self.graph.operators:
            operator.inputs, operator.outputs = (
                [int(i) for i in each] for each in (operator.inputs, operator.outputs)
            )
            self.makers |= dict.fromkeys(operator.outputs, operator)

    def kind(self, operator: schema.OperatorT | None) -> int | None:
        return operator and self.model.operatorCodes[operator.opcodeIndex].builtinCode

    def all(self, kind: int) -> list[schema.OperatorT]:
        return [operator for operator in self.graph.operators if self.kind(operator) == kind]

    def shape(self, tensor: int) -> list[int]:
        shape = self.graph.tensors[tensor].shape
        return [] if shape is None else [int(size) for size in shape]

    def code(self, kind: int) -> int:
        kinds = [code.builtinCode for code in self.model.operatorCodes]
        if kind not in kinds:
            code = schema.OperatorCodeT()
            code.builtinCode = code.deprecatedBuiltinCode = kind
            self.model.operatorCodes.append(code)
        return [*kinds, kind].index(kind)

    def like(self, tensor: int, shape: list[int]) -> int:
        made = copy.copy(self.graph.tensors[tensor])
        made.shape, made.shapeSignature, made.buffer = shape, None, 0
        self.graph.tensors.append(made)
        return len(self.graph.tensors) - 1

    def integers(self, values: list[int] | int) -> int:
        array, buffer, made = np.array(values, "<i4"), schema.BufferT(), schema.TensorT()
        buffer.data = np.frombuffer(array.tobytes(), np.uint8)
        made.type, made.shape = schema.TensorType.INT32, list(array.shape)
        made.buffer = len(self.model.buffers)
        self.model.buffers.append(buffer)
        self.graph.tensors.append(made)
        return len(self.graph.tensors) - 1

    def add(self, kind: int, inputs: list[int], output: int) -> schema.OperatorT:
        operator = schema.OperatorT()
        operator.opcodeIndex, operator.inputs, operator.outputs = self.code(kind), inputs, [output]
        self.graph.operators.append(operator)
        self.makers[output] = operator
        return operator

    def reshape(self, source: int, output: int) -> int:
        self.add(Kind.RESHAPE, [source, self.integers(self.shape(output))], output)
        return output

    def schedule(self) -> None:
        """Keep what the outputs need, each operator as late as it can be, for the cache's sake."""
        order: list[schema.OperatorT] = []
        seen: set[int] = set()
        stack = [(self.makers.get(int(tensor)), False) for tensor in self.graph.outputs]
        while stack:
            operator, is_ready = stack.pop()
            if is_ready:
                order.append(operator)
            elif operator and id(operator) not in seen:
                seen.add(id(operator))
                stack.append((operator, True))
                stack += [(self.makers.get(i), False) for i in reversed(operator.inputs)]
        self.graph.operators = order


def _use_delegated_operators(graph: _Editor) -> None:
    """XNNPACK takes FULLY_CONNECTED only with constant weights, and ADD_N not at all."""
    for operator in graph.all(Kind.FULLY_CONNECTED):
        x, weights, bias = operator.inputs
        keeps_rows = graph.shape(x)[:-1] == graph.shape(operator.outputs[0])[:-1]
        if bias < 0 and not operator.builtinOptions.fusedActivationFunction and keeps_rows:
            operator.opcodeIndex, operator.inputs = graph.code(Kind.BATCH_MATMUL), [x, weights]
            operator.builtinOptionsType = schema.BuiltinOptions.BatchMatMulOptions
            operator.builtinOptions = schema.BatchMatMulOptionsT()
            operator.builtinOptions.adjY = True
    for operator in graph.all(Kind.ADD_N):
        (total, *terms), (output,) = operator.inputs, operator.outputs
        for left, term in enumerate(terms, 1 - len(terms)):
            result = graph.like(output, graph.shape(output)) if left else output
            addition, total = graph.add(Kind.ADD, [total, term], result), result
            addition.builtinOptionsType = schema.BuiltinOptions.AddOptions
            addition.builtinOptions = schema.AddOptionsT()


def _flatten_products(graph: _Editor) -> None:
    """Many rows by one matrix is one product, on the patches that the kernel's gradient reads."""
    for operator in graph.all(Kind.BATCH_MATMUL):
        (x, matrix), (output,) = operator.inputs, operator.outputs
        *rows, depth = graph.shape(x)
        if len(rows) > 1 and len(graph.shape(matrix)) == 2 and not operator.builtinOptions.adjX:
            count = math.prod(rows)
            product = graph.like(output, [count, graph.shape(output)[-1]])
            operator.inputs = [graph.reshape(x, graph.like(x, [count, depth])), matrix]
            operator.outputs, graph.makers[product] = [product], operator
            graph.reshape(product, output)


def _merge_reshapes(graph: _Editor) -> None:
    """One for each tensor and shape: XNNPACK copies what is read in two shapes."""
    made: dict[tuple[int, ...], int] = {}
    same: dict[int, int] = {}
    for operator in graph.all(Kind.RESHAPE):
        source, (output,) = operator.inputs[0], operator.outputs
        while graph.kind(graph.makers.get(source)) == Kind.RESHAPE:
            source = graph.makers[source].inputs[0]
        operator.inputs[0], shape = source, graph.shape(output)
        is_needless = shape == graph.shape(source)
        same[output] = source if is_needless else made.setdefault((source, *shape), output)
    for operator in graph.graph.operators:
        operator.inputs = [same.get(tensor, tensor) for tensor in operator.inputs]


def _reshape_patches_in_place(graph: _Editor) -> None:
    """XNNPACK copies a tensor that it is handed in order to reshape it, and LiteRT does not.
    XNNPACK leaves a RESHAPE alone whose shape is in its options, with a scalar for an operand.
    """
    unused = graph.integers(0)
    for operator in graph.all(Kind.RESHAPE):
        if graph.kind(graph.makers.get(operator.inputs[0])) == Kind.GATHER:
            operator.inputs = [operator.inputs[0], unused]
            operator.builtinOptionsType = schema.BuiltinOptions.ReshapeOptions
            operator.builtinOptions = schema.ReshapeOptionsT()
            operator.builtinOptions.newShape = graph.shape(operator.outputs[0])
