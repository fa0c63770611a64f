"""Labelled lines, decoded once and kept at a model's scale in bounded memory."""

import hashlib
import math
import os
import threading
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from tempfile import SpooledTemporaryFile
from typing import Any

import numpy as np

from fedocr.core.boxes import LineLoader
from fedocr.core.errors import UserError
from fedocr.core.preprocess import scale_line
from fedocr.core.sample import Sample
from fedocr.core.spec import ModelSpec
from fedocr.core.terminal import note

MEMORY_BYTES = 48 * 2**20
"""Pixels beyond this go to an unnamed temporary file."""
FAULTS_SHOWN = 10


class _Store:
    def __init__(self) -> None:
        self._heights = array("I")
        self.samples: list[Sample] = []
        self.has_unlabelled = False
        self.anchors: dict[int, str] = {}
        """By index, the hints that a run's starting weights gave to pictures without one."""
        self.digest = hashlib.sha256()
        self._ends = [0]
        self._pixels = SpooledTemporaryFile(MEMORY_BYTES)  # noqa: SIM115
        self._lock = threading.Lock()

    def __del__(self) -> None:
        self._pixels.close()

    def append(self, sample: Sample, line: np.ndarray) -> None:
        self.samples.append(sample)
        self._pixels.write(line.tobytes())
        self._pixels.flush()
        self._heights.append(len(line))
        self._ends.append(self._ends[-1] + line.size)
        self.digest.update(repr((sample.text, sample.group)).encode() + line.tobytes())
        if not sample.labelled:
            self.has_unlabelled = True
            self.digest.update(f"unlabelled {sample.hint}".encode())

    def line(self, index: int) -> np.ndarray:
        start, end = self._ends[index : index + 2]
        if self._ends[-1] > MEMORY_BYTES and hasattr(os, "pread"):  # Forks share a file's position.
            pixels = os.pread(self._pixels.fileno(), end - start, start)
        else:
            with self._lock:
                self._pixels.seek(start)
                pixels = self._pixels.read(end - start)
        return np.frombuffer(pixels, np.uint8).reshape(self._heights[index], -1)


@dataclass(frozen=True, eq=False)
class Lines:
    """A selection from a store of uint8 lines. Selections share their pixels."""

    store: _Store
    indices: np.ndarray
    camera: Callable[[np.ndarray, int], np.ndarray] | None = None
    """Changes each line, given its index in the store, as a simulated client's camera would."""
    own: Mapping[int, str] = field(default_factory=dict, kw_only=True)
    """By index in the store, the labels that a site has given its pictures for one turn."""

    @classmethod
    def load(cls, samples: Iterable[Sample], spec: ModelSpec, skip_bad: bool = False) -> "Lines":
        lines = decoded(samples, skip_bad, LineLoader(spec.grey))
        return cls.keeping((sample, scale_line(image, spec)) for sample, image in lines)

    @classmethod
    def of(cls, lines: Iterable[tuple[np.ndarray, str]], height: int) -> "Lines":
        """From lines that are already scaled, with their texts."""
        return cls.keeping((Sample("", text), line.reshape(height, -1)) for line, text in lines)

    @classmethod
    def keeping(cls, images: Iterable[tuple[Sample, np.ndarray]]) -> "Lines":
        """From grey images of any size, such as whole frames."""
        store = _Store()
        for sample, image in images:
            store.append(sample, image)
        return cls(store, np.arange(len(store.samples)))

    def __len__(self) -> int:
        return len(self.indices)

    def __iter__(self) -> Iterator[np.ndarray]:
        return map(self.line, range(len(self)))

    def line(self, position: int) -> np.ndarray:
        index = int(self.indices[position])
        line = self.store.line(index)
        return self.camera(line, index) if self.camera else line

    def text(self, position: int) -> str:
        index = int(self.indices[position])
        return self.own.get(index, self.store.samples[index].text)

    def hint(self, position: int) -> str:
        index = int(self.indices[position])
        return self.store.samples[index].hint or self.store.anchors.get(index, "")

    def box(self, position: int) -> tuple[float, ...] | None:
        return self.store.samples[self.indices[position]].box

    @property
    def samples(self) -> list[Sample]:
        return [self.store.samples[index] for index in self.indices]

    @property
    def texts(self) -> list[str]:
        return [self.own.get(i, self.store.samples[i].text) for i in self.indices.tolist()]

    @property
    def has_unlabelled(self) -> bool:
        return self.store.has_unlabelled and len(self.unlabelled()) > 0

    def labelled(self) -> "Lines":
        """Those with a real label."""
        return self.select(np.flatnonzero(self._are_labelled()))

    def unlabelled(self) -> "Lines":
        return self.select(np.flatnonzero(~self._are_labelled()))

    def _are_labelled(self) -> np.ndarray:
        return np.array([sample.labelled for sample in self.samples], bool)

    def select(self, positions: Sequence[int] | np.ndarray) -> "Lines":
        return replace(self, indices=self.indices[np.asarray(positions, int)])

    def sample(self, count: int) -> "Lines":
        """At most `count` lines, the same each time."""
        return self.select(np.sort(np.random.default_rng(0).permutation(len(self))[:count]))

    def hold_out(self, share: float, rng: np.random.Generator) -> tuple["Lines", "Lines"]:
        """The lines to train on, and a random `share` of the labelled ones, rounded down."""
        labelled = np.flatnonzero(self._are_labelled())
        aside = np.sort(rng.permutation(labelled)[: int(share * len(labelled) + 1e-9)])
        return self.select(np.setdiff1d(np.arange(len(self)), aside)), self.select(aside)


def usual_aspect(
    samples: Sequence[Sample], load: Callable[[Sample], np.ndarray] | None = None
) -> float:
    return float(np.median(aspects_of(samples, load) or [1]))


def aspects_of(
    samples: Sequence[Sample], load: Callable[[Sample], np.ndarray] | None = None
) -> list[float]:
    """The width over the height, of up to 300 of the lines."""
    aspects, load = [], load or LineLoader()
    for sample in samples[:: math.ceil(len(samples) / 300) or 1]:
        try:
            height, width = load(sample).shape
        except UserError:  # It is reported, with all the others, when they are decoded.
            continue
        aspects.append(width / height)
    return aspects


def decoded(
    samples: Iterable[Sample], skip_bad: bool, load: Callable[[Sample], Any] | None = None
) -> Iterator[tuple[Sample, Any]]:
    """Each sample with its grey line, or what `load` gives. Only `skip_bad` excuses a bad one."""
    faults: list[str] = []
    good, load = 0, load or LineLoader()
    for sample in samples:
        try:
            image = load(sample)
        except UserError as error:
            faults.append(str(error))
            if skip_bad:
                note(f"skipped: {error}")
            elif len(faults) == FAULTS_SHOWN:
                break
            continue
        good += 1
        yield sample, image
    if faults and not skip_bad:
        raise UserError(
            "\n".join([*faults, "Mend these lines, or leave them out with --skip-bad."])
        )
    if faults and not good:
        raise UserError("none of the images could be read.")
