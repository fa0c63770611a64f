"""The gradient graphs that devices run, held to TensorFlow's own gradients."""

from dataclasses import replace

import numpy as np
import pytest

from fedocr.core.spec import Task
from fedocr.models import design_model
from fedocr.models.backend import tf
from fedocr.models.export import export_model, training_graphs
from fedocr.models.keras_network import KerasNetwork
from fedocr.models.losses import ctc_loss
from fedocr.models.portable import convolve
from fedocr.runtime.coding import coding_for
from fedocr.runtime.flatbuffer import has_loops, unpack
from fedocr.runtime.network import LiteRtNetwork
from fedocr.training.reweight import with_weights

TEXTS = ["", "1", "11", "0 1", "10", "000", "1 0", "0", "01", "111", "1"]


@pytest.mark.parametrize(
    "name", ["geotrnet", "geotrnet-lstm", "geotrnet-conv", "geotrnet-counted", "crnn", "crnn-lstm"]
)
def test_litert_gives_tensorflows_loss_and_gradients(name):
    hold_to_tensorflow(design_model(name, Task(" 01", 3 if "counted" in name else 1, 3, 0.7)))


@pytest.mark.slow
def test_a_long_line_is_exported_as_loops():
    options = {"height": 8, "stem": [4, 4], "units": 8}
    spec = design_model("crnn-lstm", Task(" 01", 1, 131, 10), options)
    model, litert, weights = hold_to_tensorflow(spec)
    assert all(map(has_loops, (model.read_graph, *litert.graphs.values())))
    assert len(unpack(litert.graphs["gradient"]).subgraphs[0].operators) < spec.steps * 2
    moved = weights[::-1].copy() / 2
    stored = with_weights(replace(model, training_graphs=litert.graphs), moved, litert)
    assert has_loops(stored.read_graph) and len(stored.read_graph) == len(model.read_graph)


def hold_to_tensorflow(spec):
    keras = KerasNetwork(spec)
    litert = LiteRtNetwork(spec, keras.layout, training_graphs(keras))
    rng = np.random.default_rng(0)
    weights = keras.initial_weights + rng.normal(0, 0.01, keras.layout.size).astype(np.float32)
    inputs = rng.standard_normal((len(TEXTS), spec.height, spec.width, 1), np.float32)
    targets = coding_for(spec).encode(TEXTS)

    wanted, got = (network.gradient(weights, inputs, targets) for network in (keras, litert))
    assert got.loss == pytest.approx(wanted.loss, rel=1e-4)
    for a, b in zip(keras.layout.split(got.flat), keras.layout.split(wanted.flat), strict=True):
        assert np.linalg.norm(a - b) < 2e-3 * np.linalg.norm(b)
    wanted, got = (network.input_gradient(weights, inputs, targets) for network in (keras, litert))
    assert np.linalg.norm(got - wanted) < 2e-3 * np.linalg.norm(wanted)

    likelihood = coding_for(spec).log_likelihood(litert.forward(weights, inputs), targets)
    assert -likelihood.mean() == pytest.approx(keras.gradient(weights, inputs, targets).loss, 1e-4)
    model = export_model(keras, weights, {}, inputs)  # raises if the read graph differs from Keras
    return model, litert, weights


@pytest.mark.parametrize("steps", [7, 203])
def test_ctc_agrees_with_tensorflows(steps):
    logits = tf.constant(np.random.default_rng(0).normal(0, 4, (4, steps, 4)), tf.float32)
    targets = np.array([[1, 1, 1, 1, 0, 0, 0], [1, 2, 3, 1, 2, 3, 1], [2] + [0] * 6, [0] * 7], "i")
    targets = np.pad(targets, [[0, 0], [0, steps - 7]])
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(logits)
        ours = ctc_loss(logits, tf.constant(targets))
        lengths = np.count_nonzero(targets, axis=1)
        theirs = tf.nn.ctc_loss(targets, logits, lengths, [steps] * 4, False, blank_index=0)
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)
    np.testing.assert_allclose(
        tape.gradient(ours, logits), tape.gradient(theirs, logits), atol=1.5e-5 * steps
    )


@pytest.mark.parametrize(
    ("size", "strides", "dilations"),
    [((4, 4), (2, 2), (1, 1)), ((3, 3), (2, 1), (1, 1)), ((1, 3), (1, 1), (1, 16))],
)
def test_portable_convolution_on_odd_shapes(size, strides, dilations):
    rng = np.random.default_rng(0)
    x, kernel = (tf.constant(rng.normal(size=s), tf.float32) for s in ((2, 7, 9, 3), (*size, 3, 5)))
    with tf.GradientTape(persistent=True) as tape:
        tape.watch([x, kernel])
        ours = tf.sin(convolve(x, kernel, strides, dilations))
        theirs = tf.sin(tf.nn.convolution(x, kernel, strides, "SAME", dilations=dilations))
    for a, b in zip(*(tape.gradient(y, [x, kernel]) for y in (ours, theirs)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3)
