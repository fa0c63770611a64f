"""One holder's scans: training on most of them, and measuring distances on the rest."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from fedocr.core.preprocess import standardize_batch, to_unit
from fedocr.data.augment import augment
from fedocr.models.keras_network import KerasNetwork
from fedocr.tasks.signature.device.matching import Signatures, claims, histograms
from fedocr.tasks.text.device.batches import Batch
from fedocr.tasks.text.device.generated import prefetched
from fedocr.training.local import Learner
from fedocr.training.settings import LocalSettings

HELD_OUT_SHARE = 1 / 6
SCANS_A_WRITER = 4
"""In a batch."""
MIRRORINGS = (None, 0, 1, -1)
"""As OpenCV names them. A writer's mirror image stands for another writer."""
SPLICE = 0.3
"""The chance that a scan ends as another by the same writer does."""
AUGMENT = {"warp": 0.6, "tia": 0.6, "elastic": 0.9, "stroke": 0.2, "gamma": 0.2, "blur": 0.1}
AUGMENT |= dict.fromkeys(("shade", "invert", "scratch", "noise", "motion_blur"), 0.0)

ByWriter = dict[str, list[np.ndarray]]


@dataclass(frozen=True)
class Holder:
    network: KerasNetwork
    train: ByWriter
    held_out: ByWriter

    @property
    def examples(self) -> int:
        return sum(map(len, self.train.values()))

    def fit(self, weights: np.ndarray, settings: LocalSettings) -> tuple[np.ndarray, float]:
        learner = Learner(self.network, weights, settings)
        loss = learner.fit(prefetched(self._batches(settings)))
        return learner.weights, loss

    def distance_counts(self, weights: np.ndarray) -> np.ndarray:
        """Histograms of the held-out scans' distances to the writers that were trained on."""
        enrolled, queries = (self._embedded(weights, part) for part in (self.train, self.held_out))
        return histograms(*claims(enrolled, queries))

    def _embedded(self, weights: np.ndarray, scans: ByWriter) -> Signatures:
        vectors = [
            self.network.forward(weights, standardize_batch(to_unit(np.stack(own))))
            for own in scans.values()
        ]
        writers = [writer for writer, own in scans.items() for _ in own]
        return Signatures(writers, np.concatenate(vectors))

    def _batches(self, settings: LocalSettings) -> Iterator[Batch]:
        rng = np.random.default_rng(settings.seed)
        classes = [(own, mirror) for own in self.train.values() for mirror in MIRRORINGS]
        chances = np.array([3.0 if mirror is None else 1.0 for _, mirror in classes])
        count = settings.batch_size // SCANS_A_WRITER
        for _ in range(settings.steps):
            chosen = rng.choice(len(classes), count, count > len(classes), chances / chances.sum())
            pixels = []
            for own, mirror in (classes[index] for index in chosen):
                for index in np.resize(rng.permutation(len(own)), SCANS_A_WRITER):
                    scan = _spliced(own[index], own[rng.integers(len(own))], rng)
                    scan = scan if mirror is None else cv2.flip(scan, mirror)
                    pixels.append(augment(to_unit(scan), rng, AUGMENT))
            yield np.stack(pixels), np.repeat(chosen, SCANS_A_WRITER)[:, None].astype(np.int32)


def _spliced(left: np.ndarray, right: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if rng.random() >= SPLICE:
        return left
    cut = rng.integers(left.shape[1])
    return np.hstack([left[:, :cut], right[:, cut:]])


def by_writer(scans: Iterable[tuple[str, np.ndarray]]) -> ByWriter:
    grouped = defaultdict(list)
    for writer, scan in scans:
        grouped[writer].append(scan)
    return dict(grouped)


def hold_out(scans: ByWriter, rng: np.random.Generator) -> tuple[ByWriter, ByWriter]:
    """A writer with two scans or more gives at least one to the calibration."""
    train, held_out = {}, {}
    for writer, own in scans.items():
        shuffled = [own[index] for index in rng.permutation(len(own))]
        count = max(round(HELD_OUT_SHARE * len(own)), len(own) > 1)
        train[writer] = shuffled[count:]
        if count:
            held_out[writer] = shuffled[:count]
    return train, held_out
