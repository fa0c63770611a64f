"""Hamming OCR's codebook: random projections of each class's features, and a majority vote."""

from dataclasses import dataclass
from itertools import chain, combinations

import numpy as np

from fedocr.runtime.codes import Codebook, packed, to_weights

SOFTMAX_VOTES = 12
"""What a class's softmax weights count for. They have seen far more lines than the vote has."""


@dataclass
class Votes:
    """For each class and bit, the votes for 1 less those for 0. Tallies of any sources add up."""

    projection: np.ndarray
    """[units, code length]."""
    centre: np.ndarray
    """The mean feature. Hyperplanes through it split the classes evenly."""
    tally: np.ndarray

    @classmethod
    def begin(cls, centre: np.ndarray, classes: int, length: int, seed: int = 0) -> "Votes":
        # Orthogonal directions repeat each other less than independent ones.
        rng, units = np.random.default_rng(seed), len(centre)
        bases = [
            np.linalg.qr(rng.standard_normal((units, units)))[0] for _ in range(0, length, units)
        ]
        projection = np.hstack(bases)[:, :length].astype(np.float32)
        return cls(projection, centre, np.zeros((classes, length), np.int32))

    def count(self, features: np.ndarray, labels: np.ndarray) -> None:
        np.add.at(
            self.tally, labels, np.where((features - self.centre) @ self.projection > 0, 1, -1)
        )

    def codes(self, class_vectors: np.ndarray) -> np.ndarray:
        """[classes, code length] booleans. The softmax's [classes, units] weights point to their
        classes' features, so they vote too, and speak for classes that were never seen.
        """
        leaning = (class_vectors - class_vectors.mean(0)) @ self.projection
        return distinct(self.tally + SOFTMAX_VOTES * leaning / (leaning.std() + 1e-9))


def grown(codebook: np.ndarray, old: int, classes: int) -> np.ndarray:
    """In the weights' form. The old classes keep their codes, and new ones get random ones."""
    signs = Codebook(packed(codebook, old)).signs(slice(None))
    fresh = np.random.default_rng(classes).uniform(-1, 1, (classes - old, signs.shape[1]))
    return to_weights(distinct(np.vstack([signs, fresh])))


def distinct(scores: np.ndarray) -> np.ndarray:
    """The signs of [classes, code length] scores. Where two classes would share a code, the less
    certain one gives way in its least certain bits.
    """
    bits, taken = scores > 0, set()
    for label in np.argsort(-np.abs(scores).sum(1), kind="stable"):
        if bits[label].tobytes() in taken:
            doubtful = np.argsort(np.abs(scores[label]), kind="stable").tolist()
            for flips in chain.from_iterable(combinations(doubtful, n) for n in range(1, 33)):
                changed = bits[label].copy()
                changed[list(flips)] ^= True
                if changed.tobytes() not in taken:
                    bits[label] = changed
                    break
        taken.add(bits[label].tobytes())
    return bits
