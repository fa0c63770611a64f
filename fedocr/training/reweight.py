"""New weights in a model file's own read graph, without TensorFlow.

This is how a device stores a trained model without taking any graph from the server.
"""

from dataclasses import replace
from itertools import permutations

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from fedocr.runtime.binding import bound
from fedocr.runtime.derived import derived_arrays
from fedocr.runtime.flatbuffer import pack, unpack
from fedocr.runtime.litert import Graph
from fedocr.runtime.modelfile import BOX, ModelFile
from fedocr.runtime.network import CHUNK, Network
from fedocr.runtime.pair import NetworkPair
from fedocr.training.device import ConvertingNetwork

TOLERANCE = 0.02


def with_weights(model: ModelFile, weights: np.ndarray, network: Network) -> ModelFile:
    if isinstance(network, NetworkPair):
        recognizer, locator = model.parts
        return replace(
            with_weights(recognizer, weights[network.reading], network.recognizer),
            locator=with_weights(locator, weights[network.locating], network.locator),
        )
    arrays = model.arrays | derived_arrays(model.spec, model.layout, weights)
    if "read" in (graphs := model.training_graphs):
        read, step = (bound(graphs[n], weights) if n in graphs else b"" for n in ("read", "step"))
        return replace(model, read_graph=read, step_graph=step, weights=weights, arrays=arrays)
    if not model.read_graph:  # Its arrays are all that it reads with.
        graph = b""
    elif isinstance(network, ConvertingNetwork):
        return replace(network.model_file(weights), arrays=arrays, doubt=model.doubt)
    elif not agrees(graph := patched(model, weights), weights, network):
        graph = _from_forward_graph(model, weights)
    return replace(model, read_graph=graph, weights=weights, arrays=arrays)


def patched(model: ModelFile, weights: np.ndarray) -> bytes:
    """The converter stores each tensor whole, with its axes in some order: find it by value."""
    assert model.weights is not None
    replacements = {}
    for old, new in zip(*map(model.layout.split, (model.weights, weights)), strict=True):
        for axes in permutations(range(old.ndim)):
            replacements[old.transpose(axes).tobytes()] = new.transpose(axes)
    graph = unpack(model.read_graph)
    for buffer in graph.buffers:
        if buffer.data is not None and (stored := bytes(buffer.data)) in replacements:
            buffer.data = np.frombuffer(replacements[stored].tobytes(), np.uint8)
    return pack(graph)


def agrees(
    graph: bytes, weights: np.ndarray, network: Network, inputs: np.ndarray | None = None
) -> bool:
    """On these inputs, or else on noise."""
    shape = (CHUNK, network.spec.height, network.spec.width, 1)
    if inputs is None:
        inputs = np.random.default_rng(0).standard_normal(shape, np.float32)
    read = Graph(graph)
    found = np.concatenate([read(line[None])[0] for line in inputs])
    expected = network.forward(weights, inputs)
    if network.spec.coding == BOX:
        return bool(np.allclose(found, expected, 0, TOLERANCE / 10))
    # On logarithms, since a trained model is all but certain that noise holds no text.
    return bool(np.allclose(np.log(found + 1e-9), np.log(expected + 1e-9), 0, TOLERANCE))


def _from_forward_graph(model: ModelFile, weights: np.ndarray) -> bytes:
    """For a read graph in which the converter has folded weights together. It reads slower."""
    flat = unpack(model.training_graphs["forward"])
    graph = flat.subgraphs[0]
    (weights_input, lines), (rows,) = graph.inputs, graph.outputs

    def fill(index: int, values: np.ndarray) -> int:
        graph.tensors[index].buffer = len(flat.buffers)
        flat.buffers.append(schema.BufferT(data=np.frombuffer(values.tobytes(), np.uint8)))
        return index

    def tensor(shape: list[int], kind: int = schema.TensorType.FLOAT32) -> int:
        graph.tensors.append(schema.TensorT(shape=shape, type=kind))
        return len(graph.tensors) - 1

    def numbers(values: list) -> int:
        array = np.array(values, "<i4")
        return fill(tensor(list(array.shape), schema.TensorType.INT32), array)

    def operator(code: int, inputs: list[int], output: int) -> schema.OperatorT:
        flat.operatorCodes.append(
            schema.OperatorCodeT(deprecatedBuiltinCode=code, builtinCode=code)
        )
        return schema.OperatorT(len(flat.operatorCodes) - 1, inputs, [output])

    fill(weights_input, weights.astype("<f4"))
    in_shape, out_shape = ([1, *graph.tensors[i].shape[1:]] for i in (lines, rows))
    line, row = tensor(in_shape), tensor(out_shape)
    padding = numbers([[0, CHUNK - 1], [0, 0], [0, 0], [0, 0]])
    first_row = [rows, numbers([0] * len(out_shape)), numbers(out_shape)]
    graph.operators = [
        operator(schema.BuiltinOperator.PAD, [line, padding], lines),
        *graph.operators,
        operator(schema.BuiltinOperator.SLICE, first_row, row),
    ]
    graph.inputs, graph.outputs = [line], [row]
    return pack(flat)
