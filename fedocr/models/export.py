"""From a Keras network to the LiteRT graphs of a model file."""

import io
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from typing import Any

import numpy as np

from fedocr.core.errors import RunError
from fedocr.core.terminal import note
from fedocr.models.backend import tf
from fedocr.models.graph_tuning import tuned
from fedocr.models.keras_network import KerasNetwork
from fedocr.models.layers import Purpose, exporting
from fedocr.runtime.codes import CODEBOOK
from fedocr.runtime.derived import derived_arrays
from fedocr.runtime.flatbuffer import pack, unpack
from fedocr.runtime.litert import Graph, native_stderr_silenced
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers import reader_for

EXPORT_TOLERANCE = 2e-3
"""The most that an exported probability may differ from Keras's."""
TIPPED_SHARE = 0.2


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
    plan, weights = network.family.graph_plan(spec), tf.TensorSpec([network.layout.size])
    inputs = tf.TensorSpec([plan.chunk, spec.height, spec.width, 1])
    targets = tf.TensorSpec([plan.chunk, spec.steps], tf.int32)
    functions: dict[str, tuple[Callable[..., tf.Tensor], list[tf.TensorSpec]]] = {
        "forward": (network.forward_graph, [weights, inputs]),
        "gradient": (
            network.device_gradient_graph,
            [weights, inputs, targets, tf.TensorSpec([plan.chunk])],
        ),
        "input_gradient": (network.input_gradient_graph, [weights, inputs, targets]),
    }
    graphs = {}
    for number, (name, (function, signature)) in enumerate(functions.items(), 1):
        note(f"Exporting training graph {number} of {len(functions)}.")
        graphs[name] = tuned(convert(function, signature, "training"))
    return graphs | (_unbound_graphs(network) if plan.binds else {})


def _unbound_graphs(network: KerasNetwork) -> dict[str, bytes]:
    """The read graphs, with the weights as their first input."""
    graphs = {}
    for name, (function, inputs) in network.family.read_graphs(network.spec, network.model).items():

        def read(weights: tf.Tensor, *given: tf.Tensor, function: Any = function) -> tf.Tensor:
            with network.holding(network.split(weights)):
                return function(*given)

        signature = [tf.TensorSpec([network.layout.size]), *inputs]
        graphs[name] = pack(unpack(convert(read, signature, "reading")))
    return graphs


def line_graph(network: KerasNetwork) -> bytes:
    """The gradient for a single line, for which the usual graph would do eight lines' work."""
    spec = network.spec
    if not network.family.trains_on_device(spec):
        return b""
    note("Exporting the training graph for single lines.")
    signature = [
        tf.TensorSpec([network.layout.size]),
        tf.TensorSpec([1, spec.height, spec.width, 1]),
        tf.TensorSpec([1, spec.steps], tf.int32),
    ]

    def gradient(weights: tf.Tensor, line: tf.Tensor, target: tf.Tensor) -> tf.Tensor:
        return network.device_gradient_graph(weights, line, target, tf.ones([1]))

    return tuned(convert(gradient, signature, "training"))


def read_graph(
    network: KerasNetwork, weights: np.ndarray, name: str = "read", **converter_options: Any
) -> bytes:
    """One of the graphs that a reader runs, or nothing if the family has none of that name."""
    graphs = network.family.read_graphs(network.spec, network.model)
    if name not in graphs:
        return b""
    function, signature = graphs[name]

    def read(*inputs: tf.Tensor) -> tf.Tensor:
        with network.holding([tf.constant(part) for part in network.layout.split(weights)]):
            return function(*inputs)

    return pack(unpack(convert(read, signature, "reading", **converter_options)))


def model_file(network: KerasNetwork, weights: np.ndarray, **converter_options: Any) -> ModelFile:
    """Without training graphs."""
    spec, layout = network.spec, network.layout
    return ModelFile(
        spec,
        layout,
        read_graph(network, weights, **converter_options),
        weights,
        precision=network.family.precision(spec),
        step_graph=read_graph(network, weights, "step", **converter_options),
        arrays=derived_arrays(spec, layout, weights),
    )


def export_model(
    network: KerasNetwork, weights: np.ndarray, graphs: dict[str, bytes], inputs: np.ndarray
) -> ModelFile:
    """Export, and hold the result to the Keras model on the standardized lines in `inputs`."""
    note("Exporting the model, and checking it against Keras.")
    model = replace(model_file(network, weights), training_graphs=graphs)
    reader, spec = reader_for(model), network.spec
    exported = np.stack([reader.probabilities(line[..., 0]) for line in inputs])
    differences = np.abs(exported - network.forward(weights, inputs)).max(2)
    if spec.coding == "stepwise":  # Rows after the end mean nothing.
        ended = np.cumsum(exported.argmax(2) == 0, 1) > 0
        differences[:, 1:][ended[:, :-1]] = 0
    # Where a network takes signs or the places of maxima, rounding tips a decision now and then.
    decides = spec.coding in ("salience", "stepwise") or CODEBOOK in model.arrays
    difference = np.quantile(differences.max(1), 1 - TIPPED_SHARE * decides)
    _require_small(difference, "a probability")
    return model


def export_locator(
    network: KerasNetwork, weights: np.ndarray, graphs: dict[str, bytes], inputs: np.ndarray
) -> ModelFile:
    """As `export_model`."""
    model = replace(model_file(network, weights), training_graphs=graphs)
    graph = Graph(model.read_graph)
    exported = np.concatenate([graph(view[None])[0] for view in inputs])
    expected = network.forward(weights, inputs)
    _require_small(np.abs(exported - expected).max() / max(np.abs(expected).max(), 1), "a box")
    return model


def _require_small(difference: float, what: str) -> None:
    if not difference <= EXPORT_TOLERANCE:
        raise RunError(
            f"the exported model differs from the Keras model by {difference:.2g} in {what}, "
            "so it was not written. The checkpoint holds the weights."
        )
