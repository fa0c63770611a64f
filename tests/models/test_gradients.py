"""The gradient graphs that devices run, held to TensorFlow's own gradients."""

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
from fedocr.runtime.network import LiteRtNetwork

TEXTS = ["", "1", "11", "0 1", "10", "000", "1 0", "0", "01", "111", "1"]


@pytest.mark.parametrize(
    "name", ["geotrnet", "geotrnet-lstm", "geotrnet-conv", "geotrnet-counted", "crnn", "crnn-lstm"]
)
def test_litert_gives_tensorflows_loss_and_gradients(name):
    spec = design_model(name, Task(" 01", 3 if "counted" in name else 1, 3, 0.7))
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
    export_model(keras, weights, {}, inputs)  # raises if the read graph differs from Keras


def test_ctc_agrees_with_tensorflows():
    logits = tf.constant(np.random.default_rng(0).normal(0, 4, (4, 7, 4)), tf.float32)
    targets = np.array([[1, 1, 1, 1, 0, 0, 0], [1, 2, 3, 1, 2, 3, 1], [2] + [0] * 6, [0] * 7], "i")
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(logits)
        ours = ctc_loss(logits, tf.constant(targets))
        lengths = np.count_nonzero(targets, axis=1)
        theirs = tf.nn.ctc_loss(targets, logits, lengths, [7] * 4, False, blank_index=0)
    np.testing.assert_allclose(ours, theirs, rtol=1e-4)
    np.testing.assert_allclose(
        tape.gradient(ours, logits), tape.gradient(theirs, logits), atol=1e-4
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
