"""Labelled frames: whether a set's boxes can teach a locator, and keeping its frames."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fedocr.core.boxes import corners_of, corners_within, size_of
from fedocr.core.errors import UserError
from fedocr.core.frames import load_frame
from fedocr.core.sample import Sample
from fedocr.core.terminal import note
from fedocr.data.lines import Lines, decoded

KEPT_SIDE = 1280
"""Frames to learn from are halved until they are at most this long."""
FRAME_HEIGHT = 3
"""In line heights: an image that is taller is not a line."""


def are_frames(samples: Sequence[Sample]) -> bool:
    """Whether they have boxes, and each image has one line that matters."""
    places = {(sample.path, sample.box) for sample in samples if sample.box and sample.path}
    if pages := [path for path, count in Counter(p for p, _ in places).items() if count > 1]:
        note(
            f"{len(pages):,} images have several boxes, such as {pages[0]}. A locator finds one "
            "line in a frame, so none is trained: the lines are cut out, and the model reads lines."
        )
    return not pages and any(sample.box for sample in samples)


def without_unboxed_frames(samples: Sequence[Sample]) -> list[Sample]:
    """For a run without a locator, where a frame without a box would be taken for a line."""
    sizes = [size_of(corners_of(sample.box)) for sample in samples if sample.box]
    if len(sizes) in (0, len(samples)):
        return list(samples)
    line_width, line_height = np.median(sizes, 0)

    def is_frame(sample: Sample) -> bool:
        with suppress(UserError):  # It is reported, with all the others, when they are decoded.
            width, height = load_frame(sample, 256)[1]
            is_squat = width / height < max(0.75 * line_width / line_height, 2)
            return bool(is_squat and height > FRAME_HEIGHT * line_height)
        return False

    kept = [sample for sample in samples if sample.box or not is_frame(sample)]
    if left_out := len(samples) - len(kept):
        note(f"Leaving out {left_out:,} frames that have no box: only a locator could use them.")
    return kept


def load_frames(samples: Iterable[Sample], skip_bad: bool) -> Lines:
    """Each "line" is a whole frame, and each box is in that frame's pixels."""

    def load(sample: Sample) -> tuple[Sample, np.ndarray]:
        frame, size = load_frame(sample, KEPT_SIDE)
        if sample.box:
            corners = corners_within(sample, *size) * (frame.width, frame.height) / size
            sample = replace(sample, box=tuple(corners.ravel().tolist()))
        return sample, frame.image

    frames = Lines.keeping(kept for _, kept in decoded(samples, skip_bad, load))
    frames.store.digest.update(repr([sample.box for sample in frames.samples]).encode())
    return frames


def load_test_frames(samples: Iterable[Sample], skip_bad: bool) -> Lines:
    """As `read` would decode them, and without their boxes: a locator finds the lines itself."""
    return Lines.keeping(decoded_frames((replace(s, box=None) for s in samples), skip_bad))


def decoded_frames(
    samples: Iterable[Sample], skip_bad: bool
) -> Iterator[tuple[Sample, np.ndarray]]:
    """As `decoded`, but whole, whatever their boxes say."""
    return decoded(samples, skip_bad, lambda sample: load_frame(sample)[0].image)
