"""A codebook of one binary code for each class, and the search for the nearest code."""

from collections.abc import Mapping

import numpy as np

CODEBOOK = "classes/codebook"
"""Its name among the weights, and among a model file's arrays."""
SHARPNESS = 20.0
"""A class's logit is this times the cosine between its code and the network's."""
CLOSE_SHARE, MOST_CLOSE = 1 / 16, 8
"""Codes are close rivals of the nearest if they are at most this share of the bits further off."""
BITS_PER_WEIGHT = 16
"""The flat weights hold a codebook as whole numbers of this many bits, which float32 keeps."""


def to_weights(bits: np.ndarray) -> np.ndarray:
    """From [classes, code length] booleans."""
    return np.packbits(bits.ravel(), bitorder="little").view("<u2").astype(np.float32)


def packed(weights: np.ndarray, classes: int) -> np.ndarray:
    """From the weights' form to [classes, code length / 8] bytes, lowest bit first."""
    return weights.astype("<u2").view(np.uint8).reshape(classes, -1)


class Codebook:
    def __init__(self, codes: np.ndarray) -> None:
        """`codes` is [classes, code length / 8] bytes."""
        self.codes, self.length = codes, 8 * codes.shape[1]
        self._word = np.dtype("<u8" if self.length % 64 == 0 else "<u4")
        # [words, classes], so that each pass runs along all the classes on vector instructions
        self._words = np.ascontiguousarray(codes.view(self._word).T)
        cosines = 1 - 2 * np.arange(self.length + 1) / self.length
        self._odds = np.exp(SHARPNESS * (cosines - 1)).astype(np.float32)

    def signs(self, label: int | slice | np.ndarray) -> np.ndarray:
        """Codes as -1 and +1."""
        return np.unpackbits(self.codes[label], -1, bitorder="little").astype(np.float32) * 2 - 1

    def distances(self, projection: np.ndarray) -> np.ndarray:
        """The Hamming distance from the signs of [code length] values to each class's code."""
        code = np.packbits(projection > 0, bitorder="little").view(self._word)
        counts = np.empty(self._words.shape, np.uint8)
        for words, own, row in zip(self._words, code, counts, strict=True):
            np.bitwise_count(words ^ own, out=row)  # One row at a time stays in the cache.
        return counts.sum(0, dtype=np.uint16)

    def probabilities(self, projection: np.ndarray) -> np.ndarray:
        odds = self._odds.take(self.distances(projection))
        return odds / odds.sum()

    def settled(self, projection: np.ndarray) -> np.ndarray:
        """As `probabilities`, but among close rivals a bit counts by how sure the network is."""
        distances = self.distances(projection)
        odds = self._odds.take(distances, mode="clip")
        close = np.flatnonzero(distances <= distances.min() + int(CLOSE_SHARE * self.length))
        if len(close) > 1:
            close = close[np.argsort(distances[close], kind="stable")[:MOST_CLOSE]]
            soft = np.tanh(projection)
            cosines = self.signs(close) @ soft / (np.linalg.norm(soft) * self.length**0.5 + 1e-9)
            shares = np.exp(SHARPNESS * (cosines - cosines.max()))
            odds[close] = shares * (odds[close].sum() / shares.sum())
        odds *= 1 / odds.sum()
        return odds


def codebook_of(arrays: Mapping[str, np.ndarray], classes: int) -> Codebook | None:
    if CODEBOOK not in arrays:
        return None
    return Codebook(np.ascontiguousarray(arrays[CODEBOOK], np.uint8).reshape(classes, -1))
