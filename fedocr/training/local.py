"""The one training loop: for clients, the warm start, centralized runs and adaptation."""

from collections.abc import Iterable
from functools import partial

import numpy as np

from fedocr.core.preprocess import to_inputs
from fedocr.core.seeds import Stream, random_stream
from fedocr.runtime.network import Gradient, Network
from fedocr.runtime.optimizers import OPTIMIZERS
from fedocr.runtime.rounding import rounded
from fedocr.training.adversary import for_pixels, pgd, reach
from fedocr.training.objective import Batch, Lesson
from fedocr.training.settings import LocalSettings


class Learner:
    """Holds weights and an optimizer. Only what `mask` keeps is trained; the rest stays 0."""

    def __init__(
        self,
        network: Network,
        weights: np.ndarray,
        settings: LocalSettings,
        mask: np.ndarray | None = None,
    ) -> None:
        self.network, self.settings, self.mask = network, settings, mask
        self.start, self.weights = weights, weights.copy()
        self.optimizer = OPTIMIZERS[settings.optimizer](network.layout)
        decayed = network.layout.mask("kernel", "latent", "edge")
        self._decay = np.float32(settings.weight_decay) * decayed
        self._rng = random_stream(settings.seed, Stream.ATTACK_START)
        self._statistics = np.flatnonzero(network.layout.mask("statistic"))

    @classmethod
    def of(
        cls, lesson: Lesson, weights: np.ndarray, settings: LocalSettings, mask: np.ndarray | None
    ) -> "Learner":
        """For the lesson's part of a task's weights and mask."""
        own = None if mask is None else mask[lesson.span]
        return cls(lesson.network, weights[lesson.span], settings, own)

    def step(self, batch: Batch, rate: float = 1.0) -> float:
        """Learn from a batch at `rate` times the learning rate, and give its loss."""
        pixels, targets = batch
        settings = self.settings
        weights = rounded(self.weights, self.network.layout, settings.quantize)
        if settings.adversarial:
            slope = for_pixels(partial(self.network.input_gradient, weights), self.network.spec)
            eps = reach(pixels, self.network.spec, settings.adversarial)
            pixels = pgd(slope, pixels, targets, eps, settings.adversarial_steps, self._rng)
        result = self._gradient(weights, to_inputs(pixels, self.network.spec), targets)
        gradient = result.flat
        if self.settings.proximal_mu:  # FedProx: mu / 2 * |w - w_global|^2
            gradient = gradient + self.settings.proximal_mu * (self.weights - self.start)
        if self.mask is not None:
            gradient = gradient * self.mask
        direction = self.optimizer.direction(gradient) + self._decay * self.weights
        self.weights -= np.float32(rate * self.settings.learning_rate) * direction
        if self.mask is not None:
            self.weights *= self.mask
        self.network.layout.clip_latent(self.weights)
        if result.statistics is not None:
            self.weights[self._statistics] = result.statistics[self._statistics]
        return result.loss

    def fit(self, stream: Iterable[Batch]) -> float:
        """One step for each batch, at the full learning rate. Gives the mean loss."""
        return float(np.mean([self.step(batch) for batch in stream]))

    def _gradient(self, weights: np.ndarray, inputs: np.ndarray, targets: np.ndarray) -> Gradient:
        result = self.network.gradient(weights, inputs, targets)
        if not self.settings.sam:
            return result
        # SAM (Foret et al., 2021): the gradient at the worst weights within a small radius.
        climb = result.flat * (self.settings.sam / (float(np.linalg.norm(result.flat)) + 1e-12))
        sharp = self.network.gradient(weights + climb, inputs, targets)
        return Gradient(result.loss, sharp.flat, result.statistics)


def learn(
    lessons: Iterable[Lesson], weights: np.ndarray, settings: LocalSettings, mask: np.ndarray | None
) -> tuple[np.ndarray, float]:
    """Gives the new weights, and the sum of the lessons' mean losses."""
    trained, loss = weights.copy(), 0.0
    for lesson in lessons:
        learner = Learner.of(lesson, weights, settings, mask)
        loss += learner.fit(lesson.batches)
        trained[lesson.span] = learner.weights
    return trained, loss
