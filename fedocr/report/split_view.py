"""A split, as the report shows it. It is made before training, so without matplotlib."""

from dataclasses import dataclass

import numpy as np

MAX_CHARACTERS = 48


@dataclass(frozen=True)
class SplitView:
    kind: str
    names: list[str]
    lines: list[int]
    alphabet: str
    counts: np.ndarray
    """[clients, characters], for the commonest characters."""
    skew: float

    def commonest(self, client: int) -> str:
        counts = self.counts[client]
        top = [index for index in np.argsort(-counts, kind="stable")[:4] if counts[index]]
        return "  ".join(f"{self.alphabet[i]!r} {counts[i] / counts.sum():.0%}" for i in top)
