"""Lossy codings of an update, for metered links. A decoder checks sizes before it allocates.

Stochastic rounding follows QSGD (Alistarh et al., 2017), top-k follows Stich et al. (2018), and the
scale of the signs is that of DRIVE (Vargaftik et al., 2021).
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from fedocr.federation.wire.invalid import Invalid

BLOCK = 512
"""Values that share one float32 scale."""
LEVELS, LONGEST_GAP = 127, 255


class Codec(Protocol):
    name: ClassVar[str]

    def encode(self, values: np.ndarray, rng: np.random.Generator) -> bytes: ...

    def decode(self, packed: bytes, size: int) -> np.ndarray:
        """Exactly `size` float32 values. Raises Invalid."""


@dataclass(frozen=True)
class Int8:
    """Each value is rounded up or down at random, so that it is right on average."""

    name: ClassVar[str] = "int8"

    def encode(self, values: np.ndarray, rng: np.random.Generator) -> bytes:
        blocks = _in_blocks(values)
        scales = (np.abs(blocks).max(1) / LEVELS).astype("<f4")
        with np.errstate(invalid="ignore"):  # A NaN shows in its scale, and the server rejects it.
            levels = blocks / np.where(scales > 0, scales, 1)[:, None] + rng.random(blocks.shape)
            rounded = np.floor(levels).clip(-LEVELS, LEVELS).astype(np.int8)
        return scales.tobytes() + rounded.ravel()[: len(values)].tobytes()

    def decode(self, packed: bytes, size: int) -> np.ndarray:
        scales, levels = _scales_and_rest(packed, size, size)
        return scales * np.frombuffer(levels, np.int8)

    def length(self, size: int) -> int:
        return 4 * math.ceil(size / BLOCK) + size


@dataclass(frozen=True)
class Signs:
    """One bit a value. The scale keeps the step along the true update at its full length."""

    name: ClassVar[str] = "sign"

    def encode(self, values: np.ndarray, rng: np.random.Generator) -> bytes:
        sizes = np.abs(_in_blocks(values))
        with np.errstate(invalid="ignore"):
            scales = (sizes**2).sum(1) / np.maximum(sizes.sum(1), 1e-300)
        positive, still = values > 0, values == 0
        positive[still] = rng.random(int(still.sum())) < 0.5  # So that these cancel in the mean.
        return scales.astype("<f4").tobytes() + np.packbits(positive).tobytes()

    def decode(self, packed: bytes, size: int) -> np.ndarray:
        scales, bits = _scales_and_rest(packed, size, math.ceil(size / 8))
        return scales * (
            2 * np.unpackbits(np.frombuffer(bits, np.uint8), count=size).view("i1") - 1
        )


@dataclass(frozen=True)
class TopK:
    """The largest values as int8, and then a byte for the gap to each. A 0 only skips 255 places.

    Gaps cannot repeat an index or point backwards.
    """

    share: float
    name: ClassVar[str] = "topk"

    def kept(self, size: int) -> int:
        return min(math.ceil(self.share * size), size)

    def encode(self, values: np.ndarray, rng: np.random.Generator) -> bytes:
        if not (kept := self.kept(len(values))):
            return b""
        places = np.sort(np.argpartition(np.abs(values), -kept)[-kept:])
        skips, rests = np.divmod(np.diff(places, prepend=-1) - 1, LONGEST_GAP)
        gaps = np.zeros(kept + skips.sum(), np.uint8)
        gaps[np.cumsum(skips + 1) - 1] = rests + 1
        return Int8().encode(values[places], rng) + gaps.tobytes()

    def decode(self, packed: bytes, size: int) -> np.ndarray:
        kept = self.kept(size)
        start = Int8().length(kept)
        if not kept <= len(packed) - start <= kept + size // LONGEST_GAP:
            raise Invalid(f"it has the wrong size for {kept} values and their places")
        gaps = np.frombuffer(packed[start:], np.uint8)
        places = np.cumsum(np.where(gaps, gaps, LONGEST_GAP), dtype=np.int64)[gaps > 0] - 1
        if len(places) != kept or (kept and places[-1] >= size):
            raise Invalid(f"it does not give {kept} places within the model's {size}")
        values = np.zeros(size, np.float32)
        values[places] = Int8().decode(packed[:start], kept)
        return values


def _in_blocks(values: np.ndarray) -> np.ndarray:
    return np.pad(values.astype(np.float64), (0, -len(values) % BLOCK)).reshape(-1, BLOCK)


def _scales_and_rest(packed: bytes, size: int, rest: int) -> tuple[np.ndarray, bytes]:
    """Each value's scale, and the `rest` bytes that follow the scales."""
    start = 4 * math.ceil(size / BLOCK)
    if len(packed) != start + rest:
        raise Invalid(f"it has the wrong size: {start + rest} bytes were expected")
    scales = np.frombuffer(packed[:start], "<f4")
    if not ((scales >= 0) & (scales < 1e30)).all():
        raise Invalid("it holds NaN, infinite or negative scales")
    return scales.repeat(BLOCK)[:size], packed[start:]
