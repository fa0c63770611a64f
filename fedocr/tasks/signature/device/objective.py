"""Telling writers apart, as a task of the round. Neither scans nor their vectors leave a site."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import cv2
import numpy as np

from fedocr.core.preprocess import standardize_batch, to_unit
from fedocr.core.sample import Sample
from fedocr.core.spec import ModelSpec
from fedocr.data.augment import augment
from fedocr.data.lines import Lines
from fedocr.runtime.network import Network
from fedocr.tasks.signature.device.matching import (
    BINS,
    Signatures,
    calibrated_threshold,
    claims,
    error_rates,
    histograms,
)
from fedocr.tasks.signature.device.scans import fitted, labelled_ink
from fedocr.training.objective import Batch, Objective, Tally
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


class SignatureObjective(Objective):
    """A line is a scan's ink at the model's size, and its text names the writer."""

    counts = {"lines": 1, "right": 1, "true_claims": BINS, "false_claims": BINS}

    def load(self, samples: Sequence[Sample], spec: ModelSpec, skip_bad: bool) -> Lines:
        scans = ((fitted(ink, spec), writer) for writer, ink in labelled_ink(samples, skip_bad))
        return Lines.of(scans, spec.height)

    def batches(
        self, lines: Lines, network: Network, weights: np.ndarray, settings: LocalSettings
    ) -> Iterator[Batch]:
        return writer_batches(lines, settings)

    def tally(self, network: Network, weights: np.ndarray, train: Lines, held_out: Lines) -> Tally:
        """Each held-out scan claims to be each writer that was trained on."""
        enrolled, queries = (_embedded(network, weights, part) for part in (train, held_out))
        distances, genuine = claims(enrolled, queries)
        right = genuine[np.arange(len(genuine)), distances.argmin(1)].sum()
        rows = np.array([len(held_out)]), np.array([right]), *histograms(distances, genuine)
        return dict(zip(self.counts, rows, strict=True))

    def scores(self, total: Tally) -> dict[str, Any]:
        counts = np.stack([total["true_claims"], total["false_claims"]])
        threshold = calibrated_threshold(counts)
        return super().scores(total) | {"threshold": threshold} | error_rates(counts, threshold)


def _embedded(network: Network, weights: np.ndarray, lines: Lines) -> Signatures:
    vectors = [
        network.forward(weights, standardize_batch(to_unit(np.stack(list(lines.select(part))))))
        for part in np.array_split(np.arange(len(lines)), math.ceil(len(lines) / 128))
    ]
    return Signatures(lines.texts, np.concatenate(vectors))


def writer_batches(lines: Lines, settings: LocalSettings) -> Iterator[Batch]:
    """A few scans by each of a few writers. The targets are numbers that tell them apart."""
    rng = np.random.default_rng(settings.seed)
    classes = [(own, mirror) for own in by_writer(lines).values() for mirror in MIRRORINGS]
    chances = np.array([3.0 if mirror is None else 1.0 for _, mirror in classes])
    count = settings.batch_size // SCANS_A_WRITER
    for _ in range(settings.steps):
        chosen = rng.choice(len(classes), count, count > len(classes), chances / chances.sum())
        pixels = []
        for own, mirror in (classes[index] for index in chosen):
            for index in np.resize(rng.permutation(own), SCANS_A_WRITER):
                scan = _spliced(lines.line(index), lines.line(rng.choice(own)), rng)
                scan = scan if mirror is None else cv2.flip(scan, mirror)
                pixels.append(augment(to_unit(scan), rng, AUGMENT))
        yield np.stack(pixels), np.repeat(chosen, SCANS_A_WRITER)[:, None].astype(np.int32)


def _spliced(left: np.ndarray, right: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    if rng.random() >= SPLICE:
        return left
    cut = rng.integers(left.shape[1])
    return np.hstack([left[:, :cut], right[:, cut:]])


def by_writer(lines: Lines) -> dict[str, list[int]]:
    """The positions of each writer's scans."""
    grouped = defaultdict(list)
    for position, writer in enumerate(lines.texts):
        grouped[writer].append(position)
    return dict(grouped)


def hold_out(lines: Lines, rng: np.random.Generator) -> tuple[Lines, Lines]:
    """A writer with two scans or more gives at least one to the calibration."""
    train, held_out = list[int](), list[int]()
    for own in map(rng.permutation, by_writer(lines).values()):
        count = max(round(HELD_OUT_SHARE * len(own)), len(own) > 1)
        train.extend(own[count:])
        held_out.extend(own[:count])
    return lines.select(train), lines.select(held_out)
