"""From a network's probability to the share of such readings that were right on held-out lines.

This is histogram binning (Zadrozny and Elkan, 2001), made to rise by pooling. It needs only two
counts for each band of confidence, and counts add up over clients.
"""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from fedocr.runtime.reading import Reading

BANDS = (0.0, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.999, 1.0)
"""The edges. They are part of the wire's format."""
COUNTS = {"lines": 1, "right": 1, "band_lines": len(BANDS) - 1, "band_right": len(BANDS) - 1}
PRIOR_LINES = 20
"""In each band, what was believed before counts as much as this many lines."""
OWN_SHARE = 0.01
"""Of the network's probability, so that pooled bands still keep their readings in order."""
MAX_POINTS = 100


@dataclass(frozen=True)
class Calibration:
    """A rising curve through 0, as straight lines between points."""

    raw: tuple[float, ...]
    calibrated: tuple[float, ...]

    def __post_init__(self) -> None:
        raw, calibrated = self.raw, self.calibrated
        if not (
            2 <= len(raw) == len(calibrated) <= MAX_POINTS
            and (raw[0], raw[-1], calibrated[0]) == (0, 1, 0)
            and all(low < high for low, high in pairwise(raw))
            and all(low <= high <= 1 for low, high in pairwise(calibrated))
        ):
            raise ValueError("its calibration is not a rising curve from 0 to at most 1")

    def __call__(self, confidence: float) -> float:
        at = bisect_left(self.raw, confidence, 1, len(self.raw) - 1)
        (left, right), (low, high) = self.raw[at - 1 : at + 1], self.calibrated[at - 1 : at + 1]
        return min(low + (high - low) * (confidence - left) / (right - left), high)

    @classmethod
    def fit(
        cls, counts: Mapping[str, np.ndarray], prior: "Calibration | None" = None
    ) -> "Calibration":
        """It only ever lowers a confidence. Held-out lines are well cropped, so they cannot show
        that a doubt was needless.
        """
        centres = np.convolve(BANDS, (0.5, 0.5), "valid")
        expected = np.array([prior(centre) for centre in centres]) if prior else centres
        lines = counts["band_lines"] + PRIOR_LINES
        right = np.minimum(counts["band_right"], counts["band_lines"]) + PRIOR_LINES * expected
        shares = np.minimum(_rising(right, lines), centres)
        shares += OWN_SHARE * (centres - shares)
        raw, calibrated = [0, *centres, 1], [0, *shares, shares[-1] / centres[-1]]
        return cls(*(tuple(np.round(row, 7).tolist()) for row in (raw, calibrated)))


def _rising(right: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """Each band's share, pooled with its neighbours wherever the shares would fall."""
    pools: list[np.ndarray] = []  # right, lines, bands
    for pool in np.stack([right, lines, np.ones(len(lines))], 1):
        while pools and pools[-1][0] / pools[-1][1] > pool[0] / pool[1]:
            pool = pool + pools.pop()
        pools.append(pool)
    return np.repeat([pool[0] / pool[1] for pool in pools], [int(pool[2]) for pool in pools])


def band_of(readings: Sequence[Reading], edges: Sequence[float] = BANDS) -> np.ndarray:
    return np.searchsorted(edges[1:-1], [reading.confidence for reading in readings], "right")


def band_counts(labels: Sequence[str], readings: Sequence[Reading]) -> dict[str, np.ndarray]:
    """As `COUNTS` lists them, from readings that are not calibrated yet."""
    right = np.array([a == b.text for a, b in zip(labels, readings, strict=True)], bool)
    bands = band_of(readings)
    return {
        "lines": np.array([len(right)]),
        "right": np.array([right.sum()]),
        "band_lines": np.bincount(bands, minlength=len(BANDS) - 1),
        "band_right": np.bincount(bands[right], minlength=len(BANDS) - 1),
    }


@dataclass(frozen=True)
class Doubt:
    """What a model does beyond taking its network's word. By default, nothing."""

    closer_look: bool = False
    """Whether it was trained on careless crops, and reads a doubtful line again, trimmed."""
    calibration: Calibration | None = None

    def to_fields(self) -> dict[str, Any]:
        """Flat, for a manifest and for the wire alike. Empty for the default."""
        fields: dict[str, Any] = {"closer_look": True} if self.closer_look else {}
        if self.calibration:
            fields["calibration"] = [*self.calibration.raw, *self.calibration.calibrated]
        return fields

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> "Doubt":
        """Raises ValueError."""
        closer_look, points = fields.get("closer_look", False), fields.get("calibration")
        if not isinstance(closer_look, bool):
            raise ValueError("its closer_look is neither true nor false")
        if points is None:
            return cls(closer_look)
        if not isinstance(points, list) or not all(type(p) in (int, float) for p in points):
            raise ValueError("its calibration is not a list of numbers")
        half = len(points) // 2
        return cls(closer_look, Calibration(tuple(points[:half]), tuple(points[half:])))
