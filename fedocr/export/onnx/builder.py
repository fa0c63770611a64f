"""ONNX graphs from code that reads like NumPy's: each operation on a `Value` adds a node."""

from collections.abc import Callable, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

OPSET, IR_VERSION = 17, 8
"""The oldest that have all that is needed, so that old runtimes load the file too."""
PRODUCER = "fedocr"
FLOAT, DOUBLE, INT, BOOL, BYTE = map(np.dtype, ("f4", "f8", "i8", "?", "u1"))
IMAGES = np.dtype(object)
"""Stands for a sequence of float tensors."""


def _binary(kind: str, dtype: np.dtype | None = None, swap: bool = False) -> Callable[..., "Value"]:
    def method(self: "Value", other: Any) -> "Value":
        pair = self, self.alike(other)
        return self.builder.node(kind, pair[::-1] if swap else pair, dtype or self.dtype)[0]

    return method


class Value:
    """A tensor of the graph. Types never mix: a Python or NumPy operand takes the value's."""

    __array_ufunc__ = None

    def __init__(self, builder: "Builder", name: str, dtype: np.dtype) -> None:
        self.builder, self.name, self.dtype = builder, name, dtype

    __add__ = __radd__ = _binary("Add")
    __mul__ = __rmul__ = _binary("Mul")
    __sub__, __rsub__ = _binary("Sub"), _binary("Sub", swap=True)
    __truediv__, __rtruediv__ = _binary("Div"), _binary("Div", swap=True)
    __floordiv__ = _binary("Div")
    """For whole numbers that are not negative."""
    __matmul__, __rmatmul__ = _binary("MatMul"), _binary("MatMul", swap=True)
    __lt__, __le__ = _binary("Less", BOOL), _binary("LessOrEqual", BOOL)
    __gt__, __ge__ = _binary("Greater", BOOL), _binary("GreaterOrEqual", BOOL)
    __and__, __or__ = _binary("And"), _binary("Or")
    equals, at_most, at_least = _binary("Equal", BOOL), _binary("Min"), _binary("Max")

    def __invert__(self) -> "Value":
        return self.op("Not")

    def __neg__(self) -> "Value":
        return self.op("Neg")

    def __abs__(self) -> "Value":
        return self.op("Abs")

    def __bool__(self) -> bool:
        raise TypeError("a value is known only when the graph runs. Use `when` or `where`.")

    def __getitem__(self, key: Any) -> "Value":
        """Along the first axis."""
        return self.cut(0, key.start, key.stop, key.step) if type(key) is slice else self.take(key)

    def op(self, kind: str, *others: Any, dtype: np.dtype | None = None, **options: Any) -> "Value":
        return self.builder.node(kind, [self, *others], dtype or self.dtype, **options)[0]

    def alike(self, other: Any) -> "Value":
        return self.builder.value(other, self.dtype)

    def to(self, dtype: np.dtype) -> "Value":
        if dtype == self.dtype:
            return self
        return self.op("Cast", dtype=dtype, to=helper.np_dtype_to_tensor_dtype(dtype))

    def rounded(self) -> "Value":
        """As Python's `round`: a whole number, and the even one at a tie."""
        return self.op("Round").to(INT)

    def clip(self, low: Any, high: Any) -> "Value":
        return self.at_least(low).at_most(high)

    def where(self, then: Any, otherwise: Any) -> "Value":
        typed = next((x for x in (then, otherwise) if isinstance(x, Value)), None)
        pair = [
            self.builder.value(x, FLOAT if typed is None else typed.dtype)
            for x in (then, otherwise)
        ]
        return self.op("Where", *pair, dtype=pair[0].dtype)

    def take(self, indices: Any, axis: int = 0) -> "Value":
        return self.op("Gather", indices, axis=axis)

    def cut(self, axis: int, start: Any = None, stop: Any = None, step: Any = None) -> "Value":
        ends = (0 if start is None else start, 2**62 if stop is None else stop)
        first, last = (self.builder.vector(end, dtype=INT) for end in ends)
        return self.op("Slice", first, last, [axis], [step or 1])

    def reshape(self, *shape: Any) -> "Value":
        return self.op("Reshape", self.builder.vector(*shape, dtype=INT))

    def expanded(self, *axes: int) -> "Value":
        return self.op("Unsqueeze", list(axes))

    def size(self, axis: int = 0) -> "Value":
        return self.op("Shape", dtype=INT)[axis]

    @property
    def shape(self) -> tuple["Value", "Value"]:
        """Of an image."""
        return self.size(0), self.size(1)

    def sum(self, *axes: int) -> "Value":
        return self.op("ReduceSum", *[list(axes)] * bool(axes), keepdims=0)

    def reduce(self, kind: str, *axes: int) -> "Value":
        """`kind` is Max, Min, Mean, Prod or L2. Without axes, over all."""
        return self.op(f"Reduce{kind}", keepdims=0, axes=list(axes) or None)

    def argmax(self, axis: int = 0) -> "Value":
        return self.op("ArgMax", dtype=INT, axis=axis, keepdims=0)

    def range(self) -> "Value":
        return self.builder.node("Range", [0, self, 1], INT)[0]

    def then(self, *others: Any, axis: int = 0) -> "Value":
        return self.op("Concat", *map(self.alike, others), axis=axis)


class Builder:
    def __init__(self) -> None:
        self._nodes: list[onnx.NodeProto] = []
        self._constants: dict[tuple[Any, ...], onnx.TensorProto] = {}
        self._numbers = count()

    def value(self, given: Any, dtype: np.dtype | None = None) -> Value:
        """A constant is stored once, however often a network that holds it is applied."""
        if isinstance(given, Value):
            assert dtype is None or given.dtype == dtype, (given.name, given.dtype, dtype)
            return given
        array = np.asarray(given, dtype)
        if dtype is None and array.dtype == DOUBLE:
            array = array.astype(FLOAT)
        if (key := (array.dtype, array.shape, array.tobytes())) not in self._constants:
            self._constants[key] = numpy_helper.from_array(array, self._name("c"))
        return Value(self, self._constants[key].name, array.dtype)

    def vector(self, *scalars: Any, dtype: np.dtype = FLOAT) -> Value:
        if not any(isinstance(scalar, Value) for scalar in scalars):
            return self.value(scalars, dtype)
        return stack(*(self.value(scalar, dtype) for scalar in scalars))

    def node(
        self, kind: str, inputs: Sequence[Any], *dtypes: np.dtype, **options: Any
    ) -> list[Value]:
        """A result for each of `dtypes`."""
        names = [self.value(given).name for given in inputs]
        results = [Value(self, self._name(kind), dtype) for dtype in dtypes]
        self._nodes.append(helper.make_node(kind, names, [x.name for x in results], **options))
        return results

    def subgraph(self, body: Callable[..., Sequence[Any]], *dtypes: np.dtype) -> onnx.GraphProto:
        """`body` is given an input of each type, and may use any value from outside."""
        inputs = [Value(self, self._name("state"), dtype) for dtype in dtypes]
        outer, self._nodes = self._nodes, []
        outputs = [self.value(result).op("Identity") for result in body(*inputs)]
        nodes, self._nodes = self._nodes, outer
        return helper.make_graph(
            nodes, self._name("graph"), list(map(_declared, inputs)), list(map(_declared, outputs))
        )

    def model(
        self, given: Value, outputs: Mapping[str, tuple[Value, Sequence[int]]]
    ) -> onnx.ModelProto:
        """`given` is an image of any size. Each output has its shape."""
        declared = []
        for name, (value, shape) in outputs.items():
            self._nodes.append(helper.make_node("Identity", [value.reshape(*shape).name], [name]))
            declared.append(_declared(Value(self, name, value.dtype), list(map(int, shape))))
        inputs, constants = [_declared(given, ["height", "width"])], list(self._constants.values())
        return helper.make_model(
            helper.make_graph(self._nodes, PRODUCER, inputs, declared, constants),
            ir_version=IR_VERSION,
            opset_imports=[helper.make_opsetid("", OPSET)],
            producer_name=PRODUCER,
        )

    def _name(self, kind: str) -> str:
        return f"{kind}{next(self._numbers)}"


def _declared(value: Value, shape: Sequence[int | str] | None = None) -> onnx.ValueInfoProto:
    if value.dtype == IMAGES:
        return helper.make_tensor_sequence_value_info(value.name, onnx.TensorProto.FLOAT, None)
    kind = helper.np_dtype_to_tensor_dtype(value.dtype)
    return helper.make_tensor_value_info(value.name, kind, shape)


def stack(*values: Value, axis: int = 0) -> Value:
    first, *others = (value.expanded(axis) for value in values)
    return first.then(*others, axis=axis) if others else first


def choose(condition: Value, then: Sequence[Value], otherwise: Sequence[Value]) -> list[Value]:
    return [condition.where(a, b) for a, b in zip(then, otherwise, strict=True)]


def when(
    condition: Value, then: Callable[[], Sequence[Any]], otherwise: Sequence[Value]
) -> list[Value]:
    """Unlike `choose`, this runs `then` only if the condition holds."""
    builder = condition.builder
    return builder.node(
        "If",
        [condition],
        *(value.dtype for value in otherwise),
        then_branch=builder.subgraph(then),
        else_branch=builder.subgraph(lambda: otherwise),
    )


def loop(
    turns: Any, step: Callable[..., Sequence[Any]], state: Sequence[Value], start: Any = True
) -> list[Value]:
    """`step(turn, *state)` gives whether to go on, and then the new state."""
    builder, dtypes = state[0].builder, [value.dtype for value in state]
    body = builder.subgraph(lambda turn, _, *now: step(turn, *now), INT, BOOL, *dtypes)
    for scalar in body.input[:2]:
        scalar.type.tensor_type.shape.SetInParent()
    return builder.node("Loop", [turns, start, *state], *dtypes, body=body)
