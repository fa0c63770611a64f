"""Nearest-neighbour matching on cosine distance, its threshold, and its error rates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

BINS = 2000
"""Of a histogram over all cosine distances, from 0 to 2."""
FALSE_ACCEPT_COST = 3
"""The threshold weighs the false accept rate this many times the false reject rate."""


@dataclass(frozen=True, eq=False)
class Signatures:
    writers: Sequence[str]
    vectors: np.ndarray
    """[signatures, features], each of length 1."""

    def __add__(self, other: "Signatures") -> "Signatures":
        return Signatures([*self.writers, *other.writers], np.vstack([self.vectors, other.vectors]))

    def by(self, writer: str) -> "Signatures":
        own = self.vectors[[name == writer for name in self.writers]]
        return Signatures([writer] * len(own), own)

    def distances(self, vectors: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The writers, and each vector's distance to each one's nearest signature."""
        names, owners = np.unique(np.array(self.writers, object), return_inverse=True)
        nearest = [(vectors @ self.vectors[owners == i].T).max(1) for i in range(len(names))]
        return names.tolist(), (1 - np.stack(nearest, 1)).clip(0, 2)


def claims(enrolled: Signatures, queries: Signatures) -> tuple[np.ndarray, np.ndarray]:
    """Each query claims to be each enrolled writer: the distances, and which claims are true."""
    names, distances = enrolled.distances(queries.vectors)
    return distances, np.array(queries.writers, object)[:, None] == np.array(names, object)


def mistaken_share(enrolled: Signatures, threshold: float, most: int = 500) -> float:
    """How often an enrolled signature passes for another enrolled writer's."""
    stride = math.ceil(len(enrolled.writers) / most)
    some = Signatures(enrolled.writers[::stride], enrolled.vectors[::stride])
    distances, genuine = claims(enrolled, some)
    return _mean(distances[~genuine] <= threshold) or 0.0


def histograms(distances: np.ndarray, genuine: np.ndarray) -> np.ndarray:
    """[2, BINS]: the true claims and the false ones. Clients' histograms add up."""
    return np.stack([np.histogram(distances[m], BINS, (0, 2))[0] for m in (genuine, ~genuine)])


def calibrated_threshold(counts: np.ndarray) -> float:
    """Low in the range of thresholds that cost least, to within one true claim: training has
    pushed these writers apart, and others will come closer.
    """
    accepted = counts.cumsum(1) / counts.sum(1, keepdims=True)
    cost = 1 - accepted[0] + FALSE_ACCEPT_COST * accepted[1]
    best = np.flatnonzero(cost < cost.min() + min(1 / counts[0].sum(), 0.01))
    return float((3 * best[0] + best[-1]) / 4 + 1) * 2 / BINS


def error_rates(counts: np.ndarray, threshold: float) -> dict[str, float]:
    true, false = counts[:, : int(threshold * BINS / 2 + 1e-6)].sum(1) / counts.sum(1)
    return {"false_accept_rate": float(false), "false_reject_rate": float(1 - true)}


def equal_error_rate(distances: np.ndarray, genuine: np.ndarray) -> float | None:
    """Where the false reject rate meets the false accept rate. None without both kinds of claim."""
    true, false = np.sort(distances[genuine]), np.sort(distances[~genuine])
    if not len(true) or not len(false):
        return None
    thresholds = np.unique(np.append(distances, -1))
    rejected = 1 - np.searchsorted(true, thresholds, "right") / len(true)
    accepted = np.searchsorted(false, thresholds, "right") / len(false)
    return float(np.interp(0, accepted - rejected, accepted))


def score(distances: np.ndarray, genuine: np.ndarray, threshold: float) -> dict[str, Any]:
    """For [queries, writers] claims. A query by someone who is not enrolled should match nobody."""
    rows, nearest = np.arange(len(distances)), distances.argmin(1)
    right, accepted = genuine[rows, nearest], distances <= threshold
    known = genuine.sum(1) > 0
    return {
        "signatures": len(distances),
        "accuracy": _mean(right[known]),
        "f1": _f1((right & accepted[rows, nearest]).sum(), accepted[rows, nearest], known),
        "eer": equal_error_rate(distances, genuine),
        "claim_f1": _f1((accepted & genuine).sum(), accepted, genuine),
        "false_accept_rate": _mean(accepted[~genuine]),
        "false_reject_rate": _mean(~accepted[genuine]),
    }


def _f1(hits: int, found: np.ndarray, wanted: np.ndarray) -> float | None:
    return float(2 * hits / (found.sum() + wanted.sum())) if wanted.any() else None


def _mean(values: np.ndarray) -> float | None:
    return float(values.mean()) if len(values) else None
