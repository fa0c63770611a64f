"""From a graph that takes the weights as its first input to one that holds them."""

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from fedocr.runtime.flatbuffer import pack, unpack
from fedocr.runtime.litert import Graph


def bound(content: bytes, weights: np.ndarray) -> bytes:
    """All that follows from the weights alone is worked out now, so that the rest runs as fast as
    a converted graph.
    """
    model = unpack(content)
    graph = model.subgraphs[0]
    (source, *inputs), outputs = list(graph.inputs), graph.outputs
    varying, early, late = set(inputs), [], []
    for operator in graph.operators:
        if varying.isdisjoint(operator.inputs):
            early.append(operator)
        else:
            late.append(operator)
            varying.update(operator.outputs)
    made = {int(index) for operator in early for index in operator.outputs}
    needed = sorted(made.intersection(index for operator in late for index in operator.inputs))

    graph.inputs, graph.operators, graph.outputs = [source], early, needed
    for index, values in zip(needed, Graph(pack(model))(weights), strict=True):
        graph.tensors[index].buffer = len(model.buffers)
        model.buffers.append(schema.BufferT(data=np.frombuffer(values.tobytes(), np.uint8)))
    graph.inputs, graph.operators, graph.outputs = inputs, late, outputs
    return pack(model)
