"""A model's weights by name. A compressed file has them in its graph alone, without names."""

from dataclasses import dataclass

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from fedocr.core.errors import UserError
from fedocr.runtime.flatbuffer import constant, operator_name, unpack
from fedocr.runtime.modelfile import ModelFile


@dataclass(eq=False)
class _Found:
    kernel: np.ndarray
    """[inputs, outputs]."""
    bias: np.ndarray
    recurrent_kernel: np.ndarray | None = None


def named_weights(model: ModelFile) -> dict[str, np.ndarray]:
    named = _from_graph(model) if model.weights is None else model.layout.named(model.weights)
    if not all(np.isfinite(values).all() for values in named.values()):
        raise UserError("this model has weights that are not finite numbers. Train it again.")
    return named


def _from_graph(model: ModelFile) -> dict[str, np.ndarray]:
    """Each layer takes the first kernel of its size that is left."""
    left, named = _layers_in(unpack(model.read_graph)), {}
    layers: dict[str, _Found | None] = {}
    for tensor in model.layout.tensors:
        name, _, part = tensor.name.rpartition("/")
        if part == "kernel":
            shape = tensor.size // tensor.shape[-1], tensor.shape[-1]
            fitting = (f for f in left if f.kernel.shape == shape and f not in layers.values())
            layers[name] = next(fitting, None)
        if (values := getattr(layers.get(name), part, None)) is None:
            raise UserError(
                f"the weights {tensor.name} cannot be found in this compressed file. Export the "
                "float32 model that it came from: the C export makes int8 of it."
            )
        named[tensor.name] = values.reshape(tensor.shape)
    return named


def _layers_in(model: schema.ModelT) -> list[_Found]:
    """In the order in which they run, but of two LSTMs the one that runs to the right is first."""
    graph, found = model.subgraphs[0], list[_Found]()
    stored = {i: _real(model, tensor) for i, tensor in enumerate(graph.tensors)} | {-1: None}
    origins: dict[int, _Found] = {}  # For each tensor, the last layer that it came through.
    for operator in graph.operators:
        kind, inputs = operator_name(model, operator), operator.inputs.tolist()
        sources = [origins[index] for index in inputs if index in origins]
        origin = sources[0] if sources else None
        if kind == "DEQUANTIZE":
            stored[operator.outputs[0]] = stored[inputs[0]]
        elif kind == "CONCATENATION" and len(sources) == 2:
            places = sorted(map(found.index, sources))
            found[places[0]], found[places[1]] = sources
        elif kind in ("CONV_2D", "FULLY_CONNECTED"):
            kernel, bias = (stored[index] for index in [*inputs, -1][1:3])
            if kernel is None:
                continue
            kernel = kernel.reshape(len(kernel), -1).T
            is_one_step = graph.tensors[inputs[0]].shape.prod() == len(kernel)
            if kind == "FULLY_CONNECTED" and origin and is_one_step:
                origin.recurrent_kernel = kernel
            else:
                origin = _Found(kernel, np.zeros(kernel.shape[1]) if bias is None else bias)
                found.append(origin)
        if origin:
            origins |= dict.fromkeys(operator.outputs.tolist(), origin)
    return found


def _real(model: schema.ModelT, tensor: schema.TensorT) -> np.ndarray | None:
    """Stored weights are symmetric, with one scale for all or for each output."""
    if (values := constant(model, tensor)) is None:
        return None
    if tensor.quantization is None or tensor.quantization.scale is None:
        return values.astype(np.float32)
    return (values.T * tensor.quantization.scale).T.astype(np.float32)
