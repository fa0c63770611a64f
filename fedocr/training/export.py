"""From a Keras network to the LiteRT graphs of a model file."""

import io
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from fedocr.errors import RunError
from fedocr.models.backend import tf
from fedocr.models.layers import Purpose, exporting
from fedocr.runtime.flatbuffer import pack, unpack
from fedocr.runtime.litert import Graph, native_stderr_silenced
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.network import CHUNK
from fedocr.training.keras_network import KerasNetwork

EXPORT_TOLERANCE = 2e-3
"""The most that an exported probability may differ from Keras's."""


def convert(
    function: Callable[..., tf.Tensor],
    inputs: list[tf.TensorSpec],
    purpose: Purpose,
    **converter_options: Any,
) -> bytes:
    with exporting(purpose):
        traced = tf.function(function, autograph=False).get_concrete_function(*inputs)
    with native_stderr_silenced(), redirect_stdout(io.StringIO()):
        converter = tf.lite.TFLiteConverter.from_concrete_functions([traced])
        for name, value in converter_options.items():
            setattr(converter, name, value)
        return converter.convert()


def training_graphs(network: KerasNetwork) -> dict[str, bytes]:
    """Graphs that take the weights as an input. Empty if the family has none."""
    spec = network.spec
    if not network.family.trains_on_device(spec):
        return {}
    weights = tf.TensorSpec([network.layout.size])
    inputs = tf.TensorSpec([CHUNK, spec.height, spec.width, 1])
    targets = tf.TensorSpec([CHUNK, spec.steps], tf.int32)
    functions: dict[str, tuple[Callable[..., tf.Tensor], list[tf.TensorSpec]]] = {
        "forward": (network.forward_graph, [weights, inputs]),
        "gradient": (
            lambda *arguments: network.gradient_graph(*arguments)[0],
            [weights, inputs, targets, tf.TensorSpec([CHUNK])],
        ),
        "input_gradient": (network.input_gradient_graph, [weights, inputs, targets]),
    }
    return {
        name: _with_fast_products(convert(function, signature, "training"))
        for name, (function, signature) in functions.items()
    }


def read_graph(network: KerasNetwork, weights: np.ndarray, **converter_options: Any) -> bytes:
    """One standardized image in, its probabilities out."""

    def read(inputs: tf.Tensor) -> tf.Tensor:
        values = [tf.constant(part) for part in network.layout.split(weights)]
        return tf.nn.softmax(network.call(values, inputs)[0])

    image = tf.TensorSpec([1, network.spec.height, network.spec.width, 1])
    return pack(unpack(convert(read, [image], "reading", **converter_options)))


def export_model(
    network: KerasNetwork, weights: np.ndarray, graphs: dict[str, bytes], inputs: np.ndarray
) -> ModelFile:
    """Export, and hold the result to the Keras model on the standardized lines in `inputs`."""
    model = ModelFile(network.spec, network.layout, read_graph(network, weights), weights, graphs)
    graph = Graph(model.read_graph)
    exported = np.concatenate([graph(line[None])[0] for line in inputs])
    difference = np.abs(exported - network.forward(weights, inputs)).max()
    if not difference <= EXPORT_TOLERANCE:
        raise RunError(
            f"the exported model differs from the Keras model by {difference:.2g} in a "
            "probability, so it was not written. The checkpoint holds the weights."
        )
    return model


def _with_fast_products(content: bytes) -> bytes:
    """Turn FULLY_CONNECTED back into BATCH_MATMUL.

    The converter prefers the former, which LiteRT's fast delegate takes only with constant weights.
    """
    model = unpack(content)
    code = schema.OperatorCodeT()
    code.builtinCode = code.deprecatedBuiltinCode = schema.BuiltinOperator.BATCH_MATMUL
    model.operatorCodes.append(code)
    graph = model.subgraphs[0]
    for operator in graph.operators:
        kind = model.operatorCodes[operator.opcodeIndex].builtinCode
        if kind != schema.BuiltinOperator.FULLY_CONNECTED:
            continue
        x, weights, bias = operator.inputs
        rows, output_rows = (list(graph.tensors[i].shape[:-1]) for i in (x, operator.outputs[0]))
        if bias < 0 and not operator.builtinOptions.fusedActivationFunction and rows == output_rows:
            operator.opcodeIndex, operator.inputs = len(model.operatorCodes) - 1, [x, weights]
            operator.builtinOptionsType = schema.BuiltinOptions.BatchMatMulOptions
            operator.builtinOptions = schema.BatchMatMulOptionsT()
            operator.builtinOptions.adjY = True
    return pack(model)
