"""Attacking a model file, and scoring the attacks on the file itself."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from rapidfuzz.distance import Levenshtein

from fedocr.core.preprocess import to_pixels
from fedocr.data.lines import Lines
from fedocr.runtime.coding import coding_for
from fedocr.runtime.derived import flat_weights
from fedocr.runtime.metrics import accuracies
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.network import LiteRtNetwork
from fedocr.runtime.reading import Reading
from fedocr.runtime.recognizer import Recognizer
from fedocr.training.adversary import InputGradient, PixelGradient, fgsm, for_pixels, pgd

ATTACKS = ("noise", "fgsm", "pgd")
BATCH = 64
MASKING_MARGIN = 0.01
"""PGD may trail another attack by this much character accuracy through chance alone."""


@dataclass(frozen=True)
class Example:
    eps: float
    label: str
    clean: np.ndarray
    attacked: np.ndarray
    reading: Reading


@dataclass
class AttackReport:
    clean: dict[str, Any]
    results: list[dict[str, Any]] = field(default_factory=list)
    """For each eps: each attack, and then `worst`, the worst of them for each line."""
    warnings: list[str] = field(default_factory=list)
    examples: list[Example] = field(default_factory=list)


def gradient_source(model: ModelFile) -> PixelGradient:
    return for_pixels(_input_gradient(model), model.spec)


def _input_gradient(model: ModelFile) -> InputGradient:
    weights = model.weights
    if weights is not None and model.training_graphs:
        network = LiteRtNetwork(model.spec, model.layout, model.training_graphs)
        return partial(network.input_gradient, weights)
    if (weights := flat_weights(model)) is None:
        from fedocr.release.twin import Twin

        return Twin(model).input_gradient
    from fedocr.models.keras_network import KerasNetwork

    return partial(KerasNetwork(model.spec).input_gradient, weights)


class Attacker:
    def __init__(self, model: ModelFile, steps: int = 40, restarts: int = 2, seed: int = 0) -> None:
        self.spec, self.steps, self.restarts = model.spec, steps, restarts
        self.recognizer, self.gradient_of = Recognizer(model), gradient_source(model)
        self.rng = np.random.default_rng(seed)

    def sweep(self, lines: Lines, sizes: Sequence[float]) -> AttackReport:
        labels = lines.texts
        clean = [self.recognizer.read_line(line) for line in lines]
        report = AttackReport(accuracies(labels, clean))
        for eps in sizes:
            found: dict[str, list[Reading]] = {name: [] for name in ATTACKS}
            for start in range(0, len(lines), BATCH):
                batch = lines.select(range(start, min(start + BATCH, len(lines))))
                for name, outcomes in self._attack(batch, eps).items():
                    found[name] += [outcome.reading for outcome in outcomes]
                    if name == "pgd" and not start:
                        report.examples += [o for o in outcomes if o.reading.text != o.label][:2]
            # Leaving a line alone is open to an attacker too.
            found["worst"] = [
                max(readings, key=partial(_harm, label))
                for label, *readings in zip(labels, clean, *found.values(), strict=True)
            ]
            rows = {name: accuracies(labels, readings) for name, readings in found.items()}
            report.results += [{"attack": name, "eps": eps} | row for name, row in rows.items()]
            report.warnings += masking_warnings(
                eps, {n: r["char_accuracy"] for n, r in rows.items()}
            )
        return report

    def _attack(self, lines: Lines, eps: float) -> dict[str, list[Example]]:
        coding, labels, widths = coding_for(self.spec), lines.texts, [x.shape[1] for x in lines]
        pixels = np.stack([to_pixels(line, self.spec) for line in lines])
        # A label that the model cannot give is wrong whatever is done; its own reading stands in.
        aims = [
            self.recognizer.read_line(line).text if coding.objection(label) else label
            for line, label in zip(lines, labels, strict=True)
        ]
        targets = coding.encode(aims)
        # The padding is not part of the image, so it is out of the attacker's reach.
        reach = np.float32(eps) * (np.arange(self.spec.width) < np.array(widths)[:, None, None])

        def outcomes(attacked: np.ndarray) -> list[Example]:
            return [
                Example(eps, label, a[:, :w], b[:, :w], self.recognizer.read_line(b[:, :w]))
                for label, a, b, w in zip(labels, pixels, attacked, widths, strict=True)
            ]

        signs = self.rng.choice(np.array([-1, 1], np.float32), pixels.shape)
        tries = [
            outcomes(pgd(self.gradient_of, pixels, targets, reach, self.steps, self.rng))
            for _ in range(self.restarts)
        ]
        return {
            "noise": outcomes((pixels + reach * signs).clip(0, 1)),
            "fgsm": outcomes(fgsm(self.gradient_of, pixels, targets, reach)),
            "pgd": [
                max(each, key=lambda tried: _harm(tried.label, tried.reading))
                for each in zip(*tries, strict=True)
            ],
        }


def _harm(label: str, reading: Reading) -> int:
    return Levenshtein.distance(label, reading.text)


def masking_warnings(eps: float, accuracy: dict[str, float]) -> list[str]:
    return [
        f"at eps {eps:g}, PGD ({accuracy['pgd']:.1%}) is weaker than {name} "
        f"({accuracy[name]:.1%}). The gradients may be masked, which overstates robustness."
        for name in ("fgsm", "noise")
        if accuracy["pgd"] > accuracy[name] + MASKING_MARGIN
    ]
