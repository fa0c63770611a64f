"""A locator's training batches: such views of a frame as the search will show it, and worse."""

import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import NamedTuple

import cv2
import numpy as np

from fedocr.core.boxes import Corners, size_of
from fedocr.core.frames import Frame, View, angle_of, close_view, square_view, to_view
from fedocr.core.preprocess import to_unit
from fedocr.core.spec import ModelSpec
from fedocr.data.augment import clutter, gamma, invert, noise, shade, shapes
from fedocr.data.synth.scenery import scene_around, scribble, sign
from fedocr.runtime.box_coding import encode_box
from fedocr.training.objective import Batch
from fedocr.training.settings import LocalSettings

Rng = np.random.Generator

CLOSE, ELSEWHERE = 0.45, 0.12
"""Shares of the views: around the line, and around another place. The rest are wide."""
ANY_TILT = 0.25
HIDDEN, FOREIGN = 0.05, 0.03
"""Chances that the line is covered, and that the view is of something else altogether."""
DECOY, DECOY_USES = 0.14, 2


class Scene(NamedTuple):
    frame: Frame
    corners: Corners | None
    """Of its line, if it has one."""
    is_decoy: bool = False
    """Whether that line is to be looked at, but not found."""
    trust: float = 1.0
    """How much its corners teach, beside the place that they give."""


def view_batches(
    scenes: Iterator[Scene], spec: ModelSpec, settings: LocalSettings, rng: Rng
) -> Iterator[Batch]:
    while drawn := list(islice(scenes, settings.batch_size)):
        views, boxes = zip(*(training_view(x, spec.height, rng) for x in drawn), strict=True)
        pixels = [_relit(view, settings.augment, rng) for view in views]
        targets = [encode_box(box, scene.trust) for box, scene in zip(boxes, drawn, strict=True)]
        yield np.stack(pixels), np.stack(targets)


def with_decoys(scenes: Iterator[Scene], rng: Rng) -> Iterator[Scene]:
    """Among real frames, generated ones whose line is not the one that matters.

    The warm start finds any line in a window. These teach it to find only the task's.
    """
    decoys = _decoys(rng)
    return (next(decoys) if rng.random() < DECOY else scene for scene in scenes)


def _decoys(rng: Rng) -> Iterator[Scene]:
    while True:
        image, corners = scene_around(sign(rng), rng)
        yield from [Scene(Frame(image), corners, is_decoy=True)] * DECOY_USES


def training_view(scene: Scene, size: int, rng: Rng) -> tuple[np.ndarray, Corners | None]:
    """Pixels on the 0-1 scale, and the line's corners in the view if most of it is there."""
    frame, corners, is_decoy, _ = scene
    if rng.random() < FOREIGN:
        return _foreign(size, rng), None
    while True:
        view = _random_view(frame, corners, rng)
        seen = None if corners is None else to_view(corners, view)
        if seen is None or (distance := np.abs(seen.mean(0) - 0.5).max()) > 0.55:
            seen = None
            break
        if distance < 0.45 and size_of(seen)[0] < 1.1:  # Otherwise neither answer would be right.
            break
    image = to_unit(frame.show(view, size))
    if seen is not None and rng.random() < 2 * HIDDEN:
        # Patches lie beside lines too, or a patch itself would come to mean "no line".
        if rng.random() < 0.5:
            image, seen = _covered(image, seen, rng), None
        else:
            aside = (seen[3] - seen[0]) * rng.uniform(1.6, 4) * rng.choice((-1, 1))
            image = _covered(image, seen + aside, rng)
    return image, None if is_decoy else seen


def _random_view(frame: Frame, corners: Corners | None, rng: Rng) -> View:
    kind, longest = rng.random(), max(frame.width, frame.height)
    if corners is not None and kind < CLOSE:
        return close_view(_misplaced(corners, rng))
    width = max(size_of(corners)) if corners is not None else longest / rng.uniform(3, 10)
    angle = rng.uniform(-math.pi, math.pi) if rng.random() < ANY_TILT else rng.normal(0, 0.25)
    squeeze = math.exp(rng.normal(0, 0.08))
    if corners is None or kind < CLOSE + ELSEWHERE:
        side = math.exp(rng.uniform(*np.log(sorted((1.4 * width, longest)))))
        return square_view(rng.random(2) * (frame.width, frame.height), side, angle, squeeze)
    # From the whole frame down to a tile of it, as far as the line stays a few pixels long.
    widest = min(1.3 * longest, 14 * width)
    side = math.exp(rng.uniform(*np.log(sorted((max(0.4 * widest, 1.5 * width), widest)))))
    middle = corners.mean(0) + rng.uniform(-0.38, 0.38, 2) * side
    if side > 0.7 * longest and rng.random() < 0.5:
        middle = (0.5 + rng.normal(0, 0.08, 2)) * (frame.width, frame.height)
    return square_view(middle, side, angle, squeeze)


def _misplaced(corners: Corners, rng: Rng) -> Corners:
    """As an earlier look may have it: mostly near, sometimes far off or on its head."""
    error = 1.0 if rng.random() < 0.7 else 2.5
    along, across, scale, stretch, tilt = (error * rng.normal(0, 1, 5)).tolist()
    width, height = size_of(corners)
    middle = corners.mean(0) + np.array([along, across]) * 0.06 * max(width, height)
    angle = angle_of(corners) + 0.1 * tilt + math.pi * (rng.random() < 0.3)
    width, height = width * math.exp(0.11 * scale), height * math.exp(0.11 * scale + 0.05 * stretch)
    box = square_view(middle, width, angle, height / width)
    return (box @ [[0, 1, 1, 0], [0, 0, 1, 1], [1, 1, 1, 1]]).T


def _covered(image: np.ndarray, corners: Corners, rng: Rng) -> np.ndarray:
    """With a flat grey, or a piece of the view from further up or down."""
    size, middle = len(image), corners.mean(0)
    mask: np.ndarray = np.zeros(image.shape, np.float32)
    outline = (middle + (corners - middle) * rng.uniform(1.1, 1.3)) * size
    cv2.fillConvexPoly(mask, np.rint(outline).astype(np.int32), 1.0)
    mask = cv2.blur(mask, (3, 3))
    shift = (corners[3] - corners[0]) * size * rng.uniform(1.5, 3) * rng.choice((-1, 1))
    patch = np.roll(image, np.rint(shift[::-1]).astype(int), (0, 1))
    return image + mask * ((patch if rng.random() < 0.7 else np.float32(rng.random())) - image)


def _foreign(size: int, rng: Rng) -> np.ndarray:
    image = (shapes if rng.random() < 0.6 else clutter)((size, size), rng).clip(0, 1)
    marked = (image * 255).astype(np.uint8)
    for _ in range(rng.integers(4)):
        scribble(marked, rng.uniform(0.05, 0.25) * size, rng)
    return to_unit(marked)


def _relit(image: np.ndarray, chances: Mapping[str, float], rng: Rng) -> np.ndarray:
    """`chances` overrides a step's by its name, as it does for lines."""
    for (name, (step, chance)), draw in zip(_LIGHT.items(), rng.random(len(_LIGHT)), strict=True):
        if draw < chances.get(name, chance):
            image = step(image, rng)
    return image.clip(0, 1)


def _blur(image: np.ndarray, rng: Rng) -> np.ndarray:
    return cv2.GaussianBlur(image, (5, 5), rng.uniform(0.4, 1.2))


def _dim(image: np.ndarray, rng: Rng) -> np.ndarray:
    return image * np.float32(rng.uniform(0.2, 1))


_LIGHT = {
    "shade": (shade, 0.4),
    "gamma": (gamma, 0.4),
    "blur": (_blur, 0.25),
    "dim": (_dim, 0.2),
    "noise": (noise, 0.3),
    "invert": (invert, 0.05),
}
