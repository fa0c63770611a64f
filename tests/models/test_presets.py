import numpy as np
import pytest

from fedocr import RunError, UserError
from fedocr.core.preprocess import standardize_batch
from fedocr.core.spec import Task
from fedocr.models import PRESETS, design_model, export
from fedocr.models.keras_network import KerasNetwork
from fedocr.runtime.coding import coding_for
from fedocr.training.local import Learner
from fedocr.training.settings import LocalSettings


@pytest.mark.parametrize("name", PRESETS)
def test_the_worst_label_fits_even_a_narrow_image(name):
    shortest = 70 if "counted" in name else 1
    spec = design_model(name, Task("01", shortest, 70, aspect=0.5))
    assert coding_for(spec).encode(["1" * 70]).sum() == 140


def test_the_paper_presets_take_one_column_a_step():
    spec = design_model("geotrnet-paper", Task("0123456789", 8, 8, 8))
    positions = KerasNetwork(spec).layout.tensors[-1]
    assert (spec.height, spec.width, positions.shape[-2:]) == (28, 224, (224, 8))


def test_the_large_ultralight_is_under_10_mb_with_3974_classes():
    alphabet = "".join(map(chr, range(0x4E00, 0x4E00 + 3974)))
    spec = design_model("ultralight-large", Task(alphabet, 1, 25, 10))
    assert (spec.height, spec.width) == (48, 480)
    assert 5e6 < 4 * KerasNetwork(spec).layout.size < 10e6


def test_ultralight_overfits_a_batch_and_exports():
    spec = design_model("ultralight-small", Task("abc", 1, 2, 1), {"width": 40, "dropout": 0})
    network, coding, texts = KerasNetwork(spec), coding_for(spec), ["a", "bc", "cc", "b"]
    pixels = np.random.default_rng(0).random((4, spec.height, spec.width), np.float32)
    settings = LocalSettings(steps=1, learning_rate=0.005, optimizer="adam")
    learner = Learner(network, network.initial_weights, settings)
    for step in range(150):  # The last steps only let the running statistics settle.
        learner.step((pixels, coding.encode(texts)), rate=step < 90)
    inputs = standardize_batch(pixels)
    assert [coding.decode(p)[0] for p in network.forward(learner.weights, inputs)] == texts
    assert not export.export_model(network, learner.weights, {}, inputs).training_graphs


def test_an_export_that_differs_from_keras_is_refused(monkeypatch):
    network = KerasNetwork(design_model("geotrnet", Task("01", 2, 2, 1)))
    wrong = export.read_graph(network, network.initial_weights * 1.2)
    monkeypatch.setattr(export, "read_graph", lambda *_: wrong)
    inputs = np.random.default_rng(0).standard_normal((4, 28, network.spec.width, 1), np.float32)
    with pytest.raises(RunError, match="differs from the Keras model"):
        export.export_model(network, network.initial_weights, {}, inputs)


@pytest.mark.parametrize("options", [{"unit": 3}, {"units": "many"}, {"units": 0}, {"neck": "x"}])
def test_bad_model_options_are_named(options):
    with pytest.raises(UserError, match=next(iter(options))):
        design_model("crnn", Task("01", 1, 2, 1), options)
