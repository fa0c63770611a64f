"""A LiteRT graph's operators, replayed in TensorFlow in float32, so that it has gradients."""

from collections.abc import Callable
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from fedocr.core.errors import UserError
from fedocr.models.backend import tf
from fedocr.runtime.flatbuffer import constant, unpack

_NAMES = {code: name for name, code in vars(schema.BuiltinOperator).items() if name.isupper()}
_ACTIVATIONS = {0: tf.identity, 1: tf.nn.relu, 3: tf.nn.relu6, 4: tf.tanh}
_PADDINGS = ("SAME", "VALID")


def _conv(o: Any, x: Any, kernel: Any, bias: Any = 0.0) -> Any:
    """TensorFlow has no gradient of a dilated convolution on a CPU, so zeros fill the gaps."""
    down = np.eye((kernel.shape[1] - 1) * o.dilationHFactor + 1, dtype="f4")[:: o.dilationHFactor]
    across = np.eye((kernel.shape[2] - 1) * o.dilationWFactor + 1, dtype="f4")[:: o.dilationWFactor]
    spread = tf.einsum("orci,ry,cx->yxio", kernel, down, across)
    return tf.nn.conv2d(x, spread, (o.strideH, o.strideW), _PADDINGS[o.padding]) + bias


def _depthwise(o: Any, x: Any, kernel: Any, bias: Any = 0.0) -> Any:
    strides, kernel = (1, o.strideH, o.strideW, 1), tf.transpose(kernel, [1, 2, 3, 0])
    return tf.nn.depthwise_conv2d(x, kernel, strides, _PADDINGS[o.padding]) + bias


def _dense(o: Any, x: Any, kernel: Any, bias: Any = 0.0) -> Any:
    return tf.matmul(tf.reshape(x, [-1, kernel.shape[1]]), kernel, transpose_b=True) + bias


# Each takes the operator's options and inputs. Every result is then given its recorded shape.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "CONV_2D": _conv,
    "DEPTHWISE_CONV_2D": _depthwise,
    "FULLY_CONNECTED": _dense,
    "BATCH_MATMUL": lambda o, a, b: tf.matmul(a, b, adjoint_a=o.adjX, adjoint_b=o.adjY),
    "MAX_POOL_2D": lambda o, x: tf.nn.max_pool2d(
        x, (o.filterHeight, o.filterWidth), (o.strideH, o.strideW), _PADDINGS[o.padding]
    ),
    "ADD": lambda o, a, b: a + b,
    "SUB": lambda o, a, b: a - b,
    "MUL": lambda o, a, b: a * b,
    "DIV": lambda o, a, b: a / b,
    "MEAN": lambda o, x, axes: tf.reduce_mean(x, axes),
    "RELU": lambda o, x: tf.nn.relu(x),
    "RELU6": lambda o, x: tf.nn.relu6(x),
    "HARD_SWISH": lambda o, x: x * tf.nn.relu6(x + 3) / 6,
    "LOGISTIC": lambda o, x: tf.sigmoid(x),
    "TANH": lambda o, x: tf.tanh(x),
    "SOFTMAX": lambda o, x: tf.nn.softmax(x),
    "TRANSPOSE": lambda o, x, order: tf.transpose(x, order),
    "BROADCAST_TO": lambda o, x, shape: tf.broadcast_to(x, shape),
    "PAD": lambda o, x, amounts: tf.pad(x, amounts),
    "CONCATENATION": lambda o, *parts: tf.concat(parts, o.axis),
    "PACK": lambda o, *parts: tf.stack(parts, o.axis),
    "UNPACK": lambda o, x: tf.unstack(x, axis=o.axis),
    "SPLIT": lambda o, axis, x: tf.split(x, o.numSplits, int(axis)),
    "SPLIT_V": lambda o, x, sizes, axis: tf.split(x, sizes, int(axis)),
    "GATHER": lambda o, x, indices: tf.gather(x, indices, axis=o.axis),
    "STRIDED_SLICE": lambda o, x, *bounds: tf.strided_slice(
        x, *bounds, o.beginMask, o.endMask, o.ellipsisMask, o.newAxisMask, o.shrinkAxisMask
    ),
    "SUM": lambda o, x, axes: tf.reduce_sum(x, axes),
    "MAXIMUM": lambda o, a, b: tf.maximum(a, b),
    "MINIMUM": lambda o, a, b: tf.minimum(a, b),
    "RELU_0_TO_1": lambda o, x: tf.clip_by_value(x, 0, 1),
    "SQUARE": lambda o, x: x * x,
    "RSQRT": lambda o, x: tf.math.rsqrt(x),
    "EXP": lambda o, x: tf.exp(x),
    "LOG": lambda o, x: tf.math.log(x),
    "ABS": lambda o, x: tf.abs(x),
    "ROUND": lambda o, x: tf.round(x),
    "GREATER": lambda o, a, b: a > b,
    "EQUAL": lambda o, a, b: tf.equal(a, b),
    "CAST": lambda o, x: tf.cast(x, tf.float32),
    **dict.fromkeys(("RESHAPE", "SQUEEZE", "QUANTIZE", "DEQUANTIZE"), lambda o, x, *_: x),
}


class Replay:
    def __init__(self, content: bytes) -> None:
        self._model = unpack(content)
        self._graph = self._model.subgraphs[0]
        self.input_shapes = [tuple(self._graph.tensors[i].shape) for i in self._graph.inputs]

    def __call__(self, *arguments: tf.Tensor) -> tf.Tensor:
        """The graph's output or, if it ends in a softmax, that one's logits."""
        values = dict(zip(self._graph.inputs, arguments, strict=True))
        for operator in self._graph.operators:
            name = _NAMES[self._model.operatorCodes[operator.opcodeIndex].builtinCode]
            if name not in _OPERATORS:
                raise UserError(f"the operator {name} has no twin. Attack the source model.")
            inputs = [
                values[i] if i in values else self._stored(i) for i in operator.inputs if i >= 0
            ]
            if name == "SOFTMAX" and operator.outputs[0] == self._graph.outputs[0]:
                return inputs[0]
            results = _OPERATORS[name](operator.builtinOptions, *inputs)
            activation = _ACTIVATIONS[
                getattr(operator.builtinOptions, "fusedActivationFunction", 0)
            ]
            results = results if isinstance(results, list) else [results]
            for index, result in zip(operator.outputs, results, strict=True):
                tensor = self._graph.tensors[index]
                values[index] = _saturated(tf.reshape(activation(result), tensor.shape), tensor)
        return values[self._graph.outputs[0]]

    def _stored(self, index: int) -> np.ndarray:
        tensor = self._graph.tensors[index]
        values, quantization = constant(self._model, tensor), tensor.quantization
        assert values is not None
        if quantization is None or quantization.scale is None:
            return values.astype(np.float32) if values.dtype.kind == "f" else values
        shape = [1] * values.ndim
        if len(quantization.scale) > 1:
            shape[quantization.quantizedDimension] = -1
        scale, zero = quantization.scale.reshape(shape), quantization.zeroPoint.reshape(shape)
        return ((values - zero) * scale).astype(np.float32)


def _saturated(x: tf.Tensor, tensor: Any) -> tf.Tensor:
    """Int8's range without its steps. A ReLU is often folded into that range."""
    if tensor.type != schema.TensorType.INT8:
        return x
    scale, zero = float(tensor.quantization.scale[0]), int(tensor.quantization.zeroPoint[0])
    return tf.clip_by_value(x, (-128 - zero) * scale, (127 - zero) * scale)
