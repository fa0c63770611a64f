"""Real vectors as integers modulo a power of two, scaled so that their sum cannot wrap."""

import math
from dataclasses import dataclass

import numpy as np

from fedocr.federation.wire.messages import Invalid


@dataclass(frozen=True)
class FixedPoint:
    size: int
    bound: float
    """No value is larger than this."""
    bits: int
    clients: int = 1

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(f"<u{self.bits // 8}")

    @property
    def scale(self) -> float:
        """A power of two, so that whole numbers stay exact."""
        return 2.0 ** (self.bits - 2 - math.ceil(math.log2(self.bound * self.clients)))

    @property
    def words(self) -> int:
        """The last word is 0. If it is not 0 in the sum, a mask has failed to cancel."""
        return self.size + 1

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Rounds towards zero, which never lengthens a clipped vector."""
        if not (np.abs(values) <= self.bound).all():
            raise Invalid("the update is not finite, or too large to be summed")
        scaled = np.append(values.astype(np.float64) * self.scale, 0)
        return scaled.astype(f"<i{self.bits // 8}").view(self.dtype)

    def decode(self, total: np.ndarray, summed: int) -> np.ndarray:
        values = total[:-1].view(f"<i{self.bits // 8}") / self.scale
        if total[-1] or (np.abs(values) > self.bound * summed).any():
            raise Invalid("the masks did not cancel, so a client broke the protocol")
        return values
