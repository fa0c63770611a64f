"""Whether our attack is fooled: the Adversarial Robustness Toolbox's, on the same characters.

python benchmarks/toolbox.py MODEL STICKERS EPS [--characters 200]

The toolbox attacks classifiers, so it aims at one character of each sticker, where ours aim at all
at once. Square Attack only queries the model file, and searches that character's cell. Auto-PGD may
change the whole sticker, and has TensorFlow's gradients, not those of our graphs.
"""

import argparse
from functools import lru_cache
from pathlib import Path

import numpy as np
from art.attacks.evasion import AutoProjectedGradientDescent, SquareAttack
from art.estimators.classification import BlackBoxClassifierNeuralNetwork, TensorFlowV2Classifier
from running import print_row

from fedocr.core.preprocess import to_pixels
from fedocr.data.labels import read_labels
from fedocr.data.lines import Lines
from fedocr.models.backend import keras, tf
from fedocr.models.keras_network import KerasNetwork
from fedocr.release.attack import gradient_source
from fedocr.runtime.coding import coding_for
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.recognizer import Recognizer
from fedocr.training.adversary import fgsm, pgd

QUERIES, AUTO_STEPS = 1000, 50


class Sample:
    """Of sticker i, the character in slot i modulo their number."""

    def __init__(self, model: ModelFile, lines: Lines, eps: float) -> None:
        self.model, self.spec, self.eps = model, model.spec, eps
        self.recognizer = Recognizer(model)
        self.pixels = np.stack([to_pixels(line, self.spec) for line in lines])
        self.targets = coding_for(self.spec).encode(lines.texts)
        self.slots = np.arange(len(lines)) % self.spec.steps
        self.classes = self.targets[np.arange(len(lines)), self.slots]

    def is_right(self, attacked: np.ndarray) -> np.ndarray:
        assert np.abs(attacked - self.pixels).max() <= self.eps + 1e-5
        pairs = zip(attacked, self.slots, strict=True)
        found = [self.recognizer.probabilities(image)[slot].argmax() for image, slot in pairs]
        return found == self.classes

    def ours(self) -> np.ndarray:
        aim = gradient_source(self.model), self.pixels, self.targets, self.eps
        rng = np.random.default_rng(0)
        tries = [self.pixels, fgsm(*aim), pgd(*aim, 40, rng), pgd(*aim, 40, rng)]
        return np.all([self.is_right(attacked) for attacked in tries], 0)

    def square(self) -> np.ndarray:
        return self.is_right(np.stack([self._squared(i) for i in range(len(self.pixels))]))

    def _squared(self, index: int) -> np.ndarray:
        line, slot = self.pixels[index].copy(), self.slots[index]
        width = self.spec.width // self.spec.steps
        cell = line[:, slot * width : (slot + 1) * width]
        clean = cell[None, :, :, None].copy()

        @lru_cache(maxsize=4)  # The attack asks for the same image three times.
        def logits(content: bytes) -> np.ndarray:
            cell[:] = np.frombuffer(content, np.float32).reshape(cell.shape)
            return np.log(self.recognizer.probabilities(line)[slot] + 1e-30)

        classifier = BlackBoxClassifierNeuralNetwork(
            lambda cells: np.stack([logits(np.float32(x).tobytes()) for x in cells]),
            clean.shape[1:],
            self.spec.classes,
            channels_first=False,
            clip_values=(0, 1),
        )
        attack = SquareAttack(classifier, max_iter=QUERIES, eps=self.eps, verbose=False)
        cell[:] = attack.generate(clean, self.classes[[index]])[0, :, :, 0]
        return line

    def auto_pgd(self) -> np.ndarray:
        network, attacked = KerasNetwork(self.spec), self.pixels.copy()
        for variable, value in zip(
            network.variables, self.model.layout.split(self.model.all_weights()), strict=True
        ):
            variable.assign(value)
        logits = tf.function(
            lambda x: network.model(2 * x - 1),
            input_signature=[tf.TensorSpec([None, self.spec.height, self.spec.width, 1])],
        )
        for slot in np.unique(self.slots):
            chosen = self.slots == slot
            clean = self.pixels[chosen, :, :, None]
            classifier = TensorFlowV2Classifier(
                lambda x, training=False, slot=slot: logits(x)[:, slot],
                self.spec.classes,
                clean.shape[1:],
                keras.losses.CategoricalCrossentropy(from_logits=True),
                clip_values=(0, 1),
            )
            attack = AutoProjectedGradientDescent(
                classifier,
                eps=self.eps,
                eps_step=2 * self.eps,
                max_iter=AUTO_STEPS,
                nb_random_init=1,
                loss_type="cross_entropy",
                verbose=False,
            )
            attacked[chosen] = attack.generate(clean, self.classes[chosen])[..., 0]
        return self.is_right(attacked)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("stickers", type=Path)
    parser.add_argument("eps", type=float)
    parser.add_argument("--characters", type=int, default=200)
    options = parser.parse_args()
    model = ModelFile.load(options.model)
    if model.spec.standardize or model.spec.coding != "slots":
        parser.error("MODEL must be a geotrnet-robust.")
    lines = Lines.load(read_labels(options.stickers), model.spec).sample(options.characters)
    sample = Sample(model, lines, options.eps)
    np.random.seed(0)  # The toolbox draws from NumPy's global generator.
    worst = sample.is_right(sample.pixels)
    print_row("clean", f"{worst.mean():.1%}")
    attacks = {"ours": sample.ours, "Auto-PGD": sample.auto_pgd, "Square Attack": sample.square}
    for name, attack in attacks.items():
        worst &= (right := attack())
        print_row(name, f"{right.mean():.1%}")
    print_row("worst of all", f"{worst.mean():.1%}")


if __name__ == "__main__":
    main()
