from dataclasses import replace

import numpy as np
import pytest

from fedocr.core.spec import Layout, ModelSpec, Tensor
from fedocr.data.labels import read_labels
from fedocr.data.lines import Lines
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.network import Gradient, LiteRtNetwork
from fedocr.runtime.optimizers import orthogonalize
from fedocr.runtime.recognizer import Recognizer, turn
from fedocr.tasks.text.device.evaluation import read_lines
from fedocr.training.batches import upside_down
from fedocr.training.local import Learner
from fedocr.training.schedule import cosine
from fedocr.training.settings import LocalSettings

BATCH = (np.zeros((1, 2, 2), np.float32), np.zeros((1, 1), np.int32))


class Bowl:
    """The loss |w - 1|^2 / 2, whose answers are known."""

    layout = Layout((Tensor("w", (4,), "vector"),))
    spec = ModelSpec("bowl", "0", 1, 1, 4, 4, True, "slots", 1, {})

    def gradient(self, weights, inputs, targets):
        return Gradient(0.0, weights - 1)


def learner(**settings):
    settings = LocalSettings(steps=1, learning_rate=0.02, optimizer="sgd", **settings)
    return Learner(Bowl(), np.zeros(4, np.float32), settings)


def test_the_proximal_term_holds_a_client_near_the_global_weights():
    held = learner(proximal_mu=3)
    held.fit([BATCH] * 400)
    np.testing.assert_allclose(held.weights, 1 / (1 + 3), atol=1e-4)


def test_sam_takes_the_gradient_uphill():
    sharp = learner(sam=0.5)
    sharp.step(BATCH)
    np.testing.assert_allclose(sharp.weights, 0.02 * (1 + 0.5 / 2), rtol=1e-5)


def test_orthogonalizing_evens_out_the_singular_values():
    matrix = np.random.default_rng(0).standard_normal((90, 20), np.float32) * np.geomspace(
        1, 0.1, 20
    )
    values = np.linalg.svd(orthogonalize(matrix.astype(np.float32)), compute_uv=False)
    assert 0.6 < values.min() <= values.max() < 1.25


def test_the_cosine_restarts():
    assert cosine(0.49, restarts=1) < 0.03 and cosine(0.5, restarts=1) == pytest.approx(1)


def test_upside_down_lines_are_found_in_training_and_read_as_the_file_reads(trained, digit_lines):
    model = ModelFile.load(trained / "model.fedocr")
    network = LiteRtNetwork(model.spec, model.layout, model.training_graphs)
    lines = Lines.load(read_labels(digit_lines / "test.csv"), model.spec)
    lines = replace(lines, camera=lambda line, index: line if index % 4 else turn(line))
    found = upside_down(lines, network, model.weights)
    assert found[::4].mean() > 0.8 and found.sum() == found[::4].sum()
    texts = [reading.text for reading in read_lines(network, model.weights, lines)]
    assert texts == [Recognizer(model).read_line(line).text for line in lines]
    assert np.mean(np.array(texts[::4]) == lines.texts[::4]) > 0.15  # Upright alone gives none.
