"""What a model reads, and how its weights lie in one flat vector."""

import math
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal

import numpy as np

Grey = Literal["luma", "contrast"]
"""How colour becomes grey: by brightness alone, or so that ink of the paper's brightness shows."""
Direction = Literal["visual", "rtl", "ltr"]
"""A network always reads from the left. With `visual`, texts are in that order too. Otherwise they
are in logical order, and this is the direction of a line that has right-to-left letters.
"""
_UNWRITTEN = (
    *(("grey", "luma"), ("direction", "visual")),
    *(("trim", False), ("widen", 1), ("standardize", True)),
)


def guessed_aspect(shortest: int, longest: int) -> float:
    """A line's width over its height, where none can be measured."""
    return 0.6 * (shortest + longest) / 2 + 0.2


@dataclass(frozen=True)
class Task:
    """All that a server knows of its clients' lines."""

    alphabet: str
    min_length: int
    max_length: int
    aspect: float
    """A typical line's width over its height."""

    @property
    def is_even(self) -> bool:
        """Whether the lengths differ less than typefaces do, so that stretching evens lines out."""
        return self.max_length <= 1.75 * self.min_length


@dataclass(frozen=True, repr=False)
class ModelSpec:
    """Enough to rebuild a network, and to prepare its input and decode its output."""

    model: str
    alphabet: str
    min_length: int
    max_length: int
    height: int
    width: int
    stretch: bool
    """Whether every line is stretched to the full width, or keeps its shape and is padded."""
    coding: str
    steps: int
    """Rows of the output: time steps for CTC, characters for slots."""
    options: dict[str, Any] = field(default_factory=dict, hash=False)
    grey: Grey = "luma"
    direction: Direction = "visual"
    trim: bool = False
    """Whether a line's empty margins are cut off first."""
    widen: float = 1.0
    """How much wider than its own shape a line is made, if it is not stretched."""
    standardize: bool = True
    """Whether each image's own mean and deviation are taken out. If not, black is always -1 and
    white 1, so that a network can learn a fixed threshold, which an attack cannot move.
    """

    @property
    def is_plain(self) -> bool:
        """Whether format 1 of a model file describes it."""
        return all(getattr(self, name) == value for name, value in _UNWRITTEN)

    def to_json(self) -> dict[str, Any]:
        """Without the release's values, so that older files and their hashes stay as they are."""
        return {name: x for name, x in asdict(self).items() if (name, x) not in _UNWRITTEN}

    def __repr__(self) -> str:
        """A checkpoint's fingerprint is made of this."""
        return f"ModelSpec({', '.join(f'{name}={x!r}' for name, x in self.to_json().items())})"

    @property
    def classes(self) -> int:
        """Class 0 is the blank or the pad, so that it can never be a character."""
        return len(self.alphabet) + 1


Role = Literal["kernel", "latent", "edge", "vector", "statistic", "fixed"]


@dataclass(frozen=True)
class Tensor:
    name: str
    shape: tuple[int, ...]
    role: Role
    """An edge is the first or a final kernel. A latent kernel stays within -1 and 1, and only its
    signs are used. A statistic is a running mean. What is fixed was settled before the rounds.
    """

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Layout:
    tensors: tuple[Tensor, ...]

    @cached_property
    def size(self) -> int:
        return sum(tensor.size for tensor in self.tensors)

    def split(self, flat: np.ndarray) -> list[np.ndarray]:
        """Views into `flat`, one for each tensor."""
        ends = accumulate(tensor.size for tensor in self.tensors)
        return [
            flat[end - tensor.size : end].reshape(tensor.shape)
            for tensor, end in zip(self.tensors, ends, strict=True)
        ]

    def mask(self, *roles: str) -> np.ndarray:
        return np.concatenate([np.full(t.size, t.role in roles) for t in self.tensors])

    def named(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        return {t.name: view for t, view in zip(self.tensors, self.split(flat), strict=True)}

    def clip_latent(self, flat: np.ndarray) -> None:
        """In place. Beyond -1 and 1 a weight would only take longer to change its sign."""
        for start, end in self._latent_spans:
            np.clip(flat[start:end], -1, 1, out=flat[start:end])

    @cached_property
    def _latent_spans(self) -> list[tuple[int, int]]:
        ends = accumulate(tensor.size for tensor in self.tensors)
        pairs = zip(self.tensors, ends, strict=True)
        return [(end - tensor.size, end) for tensor, end in pairs if tensor.role == "latent"]

    def to_json(self) -> list[dict[str, Any]]:
        return [{"name": t.name, "shape": list(t.shape), "role": t.role} for t in self.tensors]

    @classmethod
    def from_json(cls, rows: list[dict[str, Any]]) -> "Layout":
        return cls(tuple(Tensor(row["name"], tuple(row["shape"]), row["role"]) for row in rows))
