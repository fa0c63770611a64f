import json

import numpy as np
import pytest

import fedocr
from fedocr import RunError
from fedocr.core.preprocess import NOISE_FLOOR, to_pixels
from fedocr.data.labels import read_labels
from fedocr.data.lines import Lines
from fedocr.models.backend import tf
from fedocr.models.keras_network import KerasNetwork
from fedocr.release.attack import Attacker, gradient_source
from fedocr.runtime.coding import coding_for
from fedocr.runtime.modelfile import ModelFile
from fedocr.training.adversary import fgsm, pgd


@pytest.fixture(scope="module")
def model(trained):
    return ModelFile.load(trained / "model.fedocr")


@pytest.fixture(scope="module")
def lines(model, digit_lines):
    return Lines.load(read_labels(digit_lines / "test.csv"), model.spec).sample(40)


def test_fgsm_agrees_with_the_adversarial_robustness_toolbox(model, lines):
    from art.attacks.evasion import FastGradientMethod
    from art.estimators.estimator import BaseEstimator, LossGradientsMixin

    network, targets = KerasNetwork(model.spec), coding_for(model.spec).encode(lines.texts)
    pixels = np.stack([to_pixels(line, model.spec) for line in lines])

    class OnPixels(LossGradientsMixin, BaseEstimator):
        """TensorFlow differentiates the whole path, standardization included."""

        input_shape, fit, predict = pixels.shape[1:], None, None

        def loss_gradient(self, x, y, **_):
            x = tf.constant(x)
            with tf.GradientTape() as tape:
                tape.watch(x)
                mean, variance = tf.nn.moments(x, [1, 2], keepdims=True)
                inputs = ((x - mean) / (tf.sqrt(variance) + NOISE_FLOOR))[..., None]
                with network.holding(network.split(model.weights)):
                    logits = network.model(inputs)
                loss = tf.nn.sparse_softmax_cross_entropy_with_logits(y, logits)
            return tape.gradient(loss, x).numpy()

    peer = FastGradientMethod(OnPixels(model=None, clip_values=(0, 1)), eps=0.1, batch_size=64)
    ours = fgsm(gradient_source(model), pixels, targets, 0.1)
    assert np.mean(np.abs(ours - peer.generate(pixels, targets)) < 1e-6) > 0.995


def test_pgd_stays_in_bounds_and_moves_saturated_pixels(model, lines):
    pixels = np.stack([to_pixels(line, model.spec) for line in lines]).round()
    targets, rng = coding_for(model.spec).encode(lines.texts), np.random.default_rng(0)
    attacked = pgd(gradient_source(model), pixels, targets, 0.1, 10, rng)
    change = np.abs(attacked - pixels)
    assert attacked.min() >= 0 and attacked.max() <= 1 and change.max() <= 0.1 + 1e-6
    assert (change > 0.099).mean() > 0.25


def test_the_command_orders_the_attacks_as_expected(cli, trained, digit_lines):
    flags = ["--data", digit_lines / "test.csv", "--steps", 10, "--lines", 40, "--json"]
    shown = json.loads(cli("attack", trained / "model.fedocr", "--eps", 0, "20/255", *flags).stdout)
    at = {(row["attack"], row["eps"] > 0): row["char_accuracy"] for row in shown["results"]}
    assert at["worst", False] == shown["clean"]["char_accuracy"]
    assert at["worst", True] <= at["pgd", True] < at["fgsm", True] < at["noise", True]
    assert not shown["warnings"]
    assert {row["damage"] for row in shown["damage"]} == {"blur", "noise", "jpeg", "dim", "shift"}
    assert "8/255" in cli("attack", trained / "model.fedocr", "--eps", 8, *flags, status=2).stderr


def test_misleading_gradients_raise_the_masking_warning(model, lines):
    attacker = Attacker(model, steps=10, restarts=1)
    honest = attacker.gradient_of
    attacker.gradient_of = lambda inputs, targets: -honest(inputs, targets)
    assert "masked" in attacker.sweep(lines, [0.4]).warnings[0]


def test_adversarial_rounds_harden_the_model(onward, model, lines, tmp_path):
    fedocr.simulate(
        **onward | {"rounds": 10, "local_steps": 20, "clients": 2}, adversarial=0.04, out=tmp_path
    )
    before, after = (
        Attacker(m, steps=10, restarts=1).sweep(lines, [0.04]).results[-1]["char_accuracy"]
        for m in (model, ModelFile.load(tmp_path / "model.fedocr"))
    )
    assert after > before + 0.05


def test_the_gate_names_the_smallest_variant_that_passes(onward, tmp_path):
    limits = {"min_accuracy": 0.8, "max_bytes": 60_000, "min_attack_accuracy": 0.7}
    gate = {"attack_eps": 0.01, "validation": onward["test"], "prune": 0.5, "local_steps": 20}
    release = fedocr.simulate(**onward | limits | gate, max_latency_ms=1e3, out=tmp_path)["release"]
    rows = {row["name"]: row for row in release["variants"]}
    assert release["chosen"] == "release/int8.fedocr" and not rows["float16"]["failures"]
    for name, row in rows.items():
        path = tmp_path / "release" / f"{name}.fedocr"
        assert path.stat().st_size == row["bytes"] if not row["failures"] else not path.exists()
    assert rows["int8"]["bytes"] < rows["float16"]["bytes"] < rows["float32"]["bytes"]
    assert "The same line, attacked" in (tmp_path / "report.html").read_text()


def test_the_gate_fails_the_run_when_nothing_passes(onward, tmp_path, monkeypatch):
    monkeypatch.setattr("fedocr.release.gate._variants", lambda *_: {"binary": ("binary", 0)})
    with pytest.raises(
        RunError, match=r"binary: line_accuracy .* under 0.99; bytes \d+ is over 10"
    ):
        fedocr.simulate(**onward, max_bytes=10, min_accuracy=0.99, out=tmp_path)
    assert not (tmp_path / "release").exists()
    assert "No variant passes" in (tmp_path / "report.html").read_text()
