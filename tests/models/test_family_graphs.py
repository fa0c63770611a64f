"""The training graphs of the code models, the Ultra Light CRNN and the square one."""

import zipfile
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest

from fedocr.core.spec import Task
from fedocr.models import design_model
from fedocr.models.backend import tf
from fedocr.models.export import model_file, training_graphs
from fedocr.models.keras_network import KerasNetwork
from fedocr.models.mobilenet import STAGES
from fedocr.models.portable_layers import depthwise
from fedocr.runtime.coding import coding_for
from fedocr.runtime.flatbuffer import keeps_state
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers import reader_for
from fedocr.training.device import device_network
from fedocr.training.reweight import with_weights

pytestmark = pytest.mark.slow
TINY = {"stem": [8, 8, 16], "units": 32, "code_length": 64, "width": 32}
FAMILIES = {
    "hamming": TINY | {"layers": 2},
    "emu": TINY | {"layers": 1, "embedding": "learned", "feed_forward": True},
    "crnn-emu": TINY,
    "ultralight-small": {"width": 40, "multiplier": 0.1, "units": 8, "dropout": 0},
    "crnn-square": {"stem": [4, 8, 8], "units": 16, "width": 48},
}
FEW_BLOCKS = [[(3, 16, 16, True, False)], [(3, 72, 24, False, False)], [(5, 96, 24, False, True)]]
TEXTS = ["ab", "dd", "", "bca", "c", "a"]


@pytest.fixture(scope="module", params=FAMILIES)
def family(request, tmp_path_factory):
    """The file holds fresh weights, with biases of 0 that the converter drops."""
    spec = design_model(request.param, Task("abcd", 1, 3, 1), FAMILIES[request.param])
    with patch.dict(STAGES, small=FEW_BLOCKS):  # One of each kind: all take a minute to convert.
        keras, rng = KerasNetwork(spec), np.random.default_rng(0)
    path = tmp_path_factory.mktemp("family") / "model.fedocr"
    fresh = model_file(keras, keras.initial_weights)
    replace(fresh, training_graphs=training_graphs(keras)).save(path)
    change = rng.normal(0, 0.02, keras.layout.size) * ~keras.layout.mask("fixed")
    inputs = rng.standard_normal((len(TEXTS), spec.height, spec.width, 1), np.float32)
    return path, keras, keras.initial_weights + change.astype(np.float32), inputs


def test_litert_gives_the_gradients_of_keras(family):
    path, keras, weights, inputs = family
    model, targets = ModelFile.load(path), coding_for(keras.spec).encode(TEXTS)
    litert = device_network(model)
    assert not any(map(keeps_state, model.training_graphs.values()))
    # Neither fills its last chunk. Batch statistics are those of one chunk.
    lines = 1 if (moved := keras.layout.mask("statistic")).any() else len(TEXTS)
    wanted, got = (n.gradient(weights, inputs[:lines], targets[:lines]) for n in (keras, litert))
    assert got.loss == pytest.approx(wanted.loss, rel=1e-4)
    floor = 1e-5 * np.linalg.norm(wanted.flat)  # Batch normalization cancels some offsets.
    for a, b in zip(*map(keras.layout.split, (got.flat, wanted.flat)), strict=True):
        assert np.linalg.norm(a - b) < 5e-3 * np.linalg.norm(b) + floor
    if moved.any():
        np.testing.assert_allclose(got.statistics[moved], wanted.statistics[moved], 1e-3, 1e-5)
    wanted, got = (network.input_gradient(weights, inputs, targets) for network in (keras, litert))
    assert np.linalg.norm(got - wanted) < 5e-3 * np.linalg.norm(wanted)


def test_a_device_reads_with_new_weights_as_keras_does(family):
    path, keras, weights, inputs = family
    litert, wanted = device_network(model := ModelFile.load(path)), keras.forward(weights, inputs)
    np.testing.assert_allclose(litert.forward(weights, inputs), wanted, atol=1e-4)
    reader, coding = reader_for(with_weights(model, weights, litert)), coding_for(keras.spec)
    for line, rows in zip(inputs, wanted, strict=True):
        found = reader.probabilities(line[..., 0])
        np.testing.assert_allclose(found[0], rows[0], atol=1e-4)
        assert coding.decode(found) == pytest.approx(coding.decode(rows), abs=1e-4)


def test_the_release_finds_no_graph_to_misread(family):
    if (model := ModelFile.load(family[0])).spec.model == "crnn-square":
        pytest.skip("The release can run its graphs.")
    with zipfile.ZipFile(family[0]) as archive:
        assert not any(name.startswith("train/") for name in archive.namelist())
    assert model.training_hash != model.released_hash
    assert model.released_hash == replace(model, training_graphs={}).training_hash


@pytest.mark.parametrize(("size", "stride"), [(3, 2), (5, 2), (5, 1)])
def test_the_depthwise_gradient_on_odd_shapes(size, stride):
    rng, shapes = np.random.default_rng(0), ((2, 7, 10, 3), (size, size, 3, 1))
    x, kernel = (tf.constant(rng.normal(size=shape), tf.float32) for shape in shapes)
    with tf.GradientTape(persistent=True) as tape:
        tape.watch([x, kernel])
        ours = tf.sin(depthwise(x, kernel, stride))
        theirs = tf.sin(tf.nn.depthwise_conv2d(x, kernel, [1, stride, stride, 1], "SAME"))
    for a, b in zip(*(tape.gradient(y, [x, kernel]) for y in (ours, theirs)), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3)
