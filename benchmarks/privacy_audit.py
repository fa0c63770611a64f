"""A lower bound on epsilon from planted lines, by a cheating server against a real device.

    python benchmarks/privacy_audit.py [--epsilon 2] [--planted 200] [--trials 1] [--model digits]

Each planted line is at the site or not, by a coin. The server asks for the same round until the
site refuses, and guesses the coins from the sum of its answers. The bound is that of Steinke, Nasr
and Jagielski (2023), corollary 5.4, at 95% confidence.

The bound must stay under the site's epsilon, and should exceed it when the noise is taken out. No
bound can exceed the logarithm of a third of the guesses, so a large epsilon needs many trials.
"""

import argparse
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
from flwr.app import ConfigRecord, Context, Message, RecordDict
from running import print_row
from scipy import optimize, stats

from fedocr.core.sample import Sample
from fedocr.core.terminal import muted
from fedocr.data.labels import write_labels
from fedocr.data.lines import Lines
from fedocr.data.saving import png
from fedocr.deploy.common.flower_internals import assume_identity
from fedocr.deploy.device.app import Device
from fedocr.deploy.device.folder import SiteFolder
from fedocr.deploy.device.lines import SiteLines
from fedocr.deploy.device.policy import Policy
from fedocr.federation.wire.messages import Request
from fedocr.privacy import units
from fedocr.privacy.accounting import Rounds, calibrate_units
from fedocr.runtime.modelfile import ModelFile
from fedocr.training.device import device_network
from fedocr.training.settings import LocalSettings
from fedocr.training.units import unit_gradient

DELTA, ROUNDS, SAMPLE_RATE, CLIP = 1e-5, 10, 0.5, 1e-3
GUESSED = 0.5
"""The share of the coins that the server guesses, those that it is surest of."""


def planted(model: ModelFile, count: int, folder: Path, rng: np.random.Generator) -> list[Sample]:
    """Random blots with random labels, whose gradients have little in common."""
    spec, samples = model.spec, []
    for index in range(count):
        blots = rng.integers(256, size=(spec.height // 4, spec.width // 4), dtype=np.uint8)
        (path := folder / f"{index}.png").write_bytes(png(blots.repeat(4, 0).repeat(4, 1)))
        text = rng.choice(
            list(spec.alphabet.strip()), max(spec.min_length, min(3, spec.max_length))
        )
        samples.append(Sample(str(path), "".join(text).replace(" ", "0")))
    return samples


def answers(model: ModelFile, labels: Path, plan: Rounds, epsilon: float) -> np.ndarray:
    """The sum of all that the site sends before its budget is spent."""
    asked = {"unit": "line", "unit_clip": CLIP, "sample_rate": SAMPLE_RATE}
    asked["noise_multiplier"] = plan.noise_multiplier
    settings, total = LocalSettings(steps=1, batch_size=1, learning_rate=0), 0
    with tempfile.TemporaryDirectory() as folder, muted():
        policy = Policy(dp_unit="line", dp_epsilon=epsilon, dp_delta=DELTA)
        device = Device(model, SiteFolder(Path(folder)), SiteLines(labels, None, 0, False), policy)
        while True:
            content = Request(1, model.all_weights(), settings, steps=asked).content()
            content["graph"] = ConfigRecord({"hash": model.training_hash})
            reply = device(Message(content, 2, "train"), Context(1, 2, {}, RecordDict(), {}))
            if reply.has_error():
                assert "overspend" in reply.error.reason, reply.error.reason
                return total / units.SENSITIVITY
            total += np.frombuffer(reply.content["update"]["integers"], "<i4").astype(float)


def right_guesses(each: np.ndarray, total: np.ndarray, noise: float, coins: np.ndarray) -> int:
    """By the best linear estimate of how often each line is in the sum."""
    times = ROUNDS * SAMPLE_RATE
    spread = times**2 / 4 + times * (1 - SAMPLE_RATE) / 2
    overlaps = each @ each.T + (ROUNDS * noise**2 / spread + 1e-9) * np.eye(len(each))
    order = np.argsort(np.linalg.solve(overlaps, each @ (total - times / 2 * each.sum(0))))
    half = int(GUESSED * len(coins) / 2)
    return int((~coins[order[:half]]).sum() + coins[order[-half:]].sum())


def lower_bound(right: int, guesses: int, coins: int) -> float:
    def p_value(epsilon: float) -> float:
        chance, fewer = 1 / (1 + np.exp(-epsilon)), np.arange(1, right + 1)
        tail = stats.binom.sf(right - 1, guesses, chance)
        near = np.cumsum(stats.binom.pmf(right - fewer, guesses, chance)) / fewer
        return tail + 2 * coins * DELTA * near.max(initial=0)

    return 0.0 if p_value(0) >= 0.05 else optimize.brentq(lambda e: p_value(e) - 0.05, 0, 30)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epsilon", type=float, default=2)
    parser.add_argument("--planted", type=int, default=200)
    parser.add_argument("--trials", type=int, default=1)
    parser.add_argument("--model", type=Path, default="digits")
    given, rng = parser.parse_args(), np.random.default_rng()
    model = ModelFile.load(given.model)
    network, plan = (
        device_network(model),
        calibrate_units(given.epsilon, DELTA, ROUNDS, SAMPLE_RATE, "line"),
    )
    assume_identity(1, 1)
    with tempfile.TemporaryDirectory() as folder:
        samples, labels = planted(model, given.planted, Path(folder), rng), Path(folder, "site.csv")
        lines, weights = Lines.load(samples, model.spec), model.all_weights()
        gradients = (unit_gradient(lines.select([i]), network, weights) for i in range(len(lines)))
        each = (
            np.stack([units.clipped_sum([g], len(g), CLIP) for g in gradients]) / units.SENSITIVITY
        )
        print_row("", "Stated epsilon", "Right guesses", "Lower bound")
        for name, noise in (("As it is", plan.noise_multiplier), ("Noise taken out", 0.0)):
            right, guesses = 0, given.trials * 2 * int(GUESSED * given.planted / 2)
            with patch.object(units, "noise_share", units.noise_share if noise else lambda *_: 0):
                for _ in range(given.trials):
                    coins = rng.random(given.planted) < 0.5
                    write_labels(labels, (samples[i] for i in np.flatnonzero(coins)))
                    total = answers(model, labels, plan, given.epsilon)
                    right += right_guesses(each, total, noise, coins)
            bound = lower_bound(right, guesses, given.trials * given.planted)
            print_row(name, f"{given.epsilon:g}", f"{right} of {guesses}", f"{bound:.2f}")


if __name__ == "__main__":
    main()
