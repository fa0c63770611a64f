"""What a round adds up: each client's summand, and what the total stands for."""

from dataclasses import dataclass

import numpy as np

from fedocr.federation.wire.messages import MAX_CHANGE, MAX_EXAMPLES, Invalid, Update
from fedocr.privacy.clipping import clipped, norm, vote


@dataclass(frozen=True)
class WeightedSum:
    """Of the changes times their examples, and last of the examples."""

    shared: np.ndarray
    """Which weights clients have a say in."""

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.shared)) + 1

    @property
    def limits(self) -> tuple[float, int]:
        """A summand's greatest value, and the bits that hold a sum of those under masks."""
        return MAX_CHANGE * MAX_EXAMPLES, 64

    def summand(self, update: Update, precision: type = np.float64) -> np.ndarray:
        change = update.change if self.shared.all() else update.change[self.shared]
        if not np.abs(change).max(initial=0) <= MAX_CHANGE:
            raise Invalid("the update is not finite, or too large to be summed")
        return np.append(change, np.ones(1, precision)) * min(update.examples, MAX_EXAMPLES)

    def is_possible(self, total: np.ndarray, clients: int) -> bool:
        """The server cannot validate masked updates, only their sum."""
        plausible = clients <= total[-1] <= clients * MAX_EXAMPLES
        return bool(plausible and np.abs(total[:-1]).max() <= MAX_CHANGE * total[-1])

    def updates(self, total: np.ndarray) -> list[Update]:
        """What an aggregator may be shown of the total."""
        return [Update(self.spread(total[:-1] / total[-1]), 1)]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A change to all the weights, from one to the shared ones."""
        change = np.zeros(len(self.shared), np.float32)
        change[self.shared] = values
        return change


@dataclass(frozen=True)
class ClippedSum(WeightedSum):
    """Of clipped changes that all weigh the same, and last of their votes on the clip norm."""

    clip: float

    @property
    def limits(self) -> tuple[float, int]:
        return self.clip, 32

    def summand(self, update: Update, precision: type = np.float64) -> np.ndarray:
        # Clipped once more, so that the bound holds whatever any step has done since.
        change = clipped(update.change[self.shared], self.clip).astype(np.float64)
        return np.append(change, vote(change, self.clip))

    def is_possible(self, total: np.ndarray, clients: int) -> bool:
        return norm(total[:-1]) <= clients * self.clip

    def updates(self, total: np.ndarray) -> list[Update]:
        """Nothing, until it has its noise."""
        return []
