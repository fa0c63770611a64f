"""From salience maps to characters with their boxes, from left to right."""

from dataclasses import dataclass

import cv2
import numpy as np

CORE_WIDTH, CORE_HEIGHT = 0.5, 0.6
"""The part of a character's box that the `core` masks mark."""
_FILTER = np.ones((2, 1), np.uint8)


@dataclass(frozen=True, slots=True)
class Detection:
    """A connected component of one class, in cells of the salience maps."""

    label: int
    x: int
    y: int
    width: int
    height: int
    mass: float
    """The sum of the class's probability over the component's box."""
    chances: np.ndarray
    """The mean probability of each class over that box."""


def extract(maps: np.ndarray, threshold: float) -> list[Detection]:
    """`maps` is [rows, columns, classes] probabilities, and class 0 is the background."""
    rows, columns, _ = maps.shape
    confident = maps >= threshold
    labels = np.flatnonzero(confident.reshape(rows * columns, -1).max(0)[1:]) + 1
    if not len(labels):
        return []
    # One tall image with an empty row under each class's map, so that OpenCV is called once.
    stack = np.zeros((len(labels), rows + 1, columns), np.uint8)
    stack[:, :rows] = confident.transpose(2, 0, 1)[labels]
    eroded = cv2.erode(stack.reshape(-1, columns), _FILTER, anchor=(0, 0))
    opened = cv2.dilate(eroded, _FILTER, anchor=(0, 1))
    found = []
    for x, top, width, height, _ in cv2.connectedComponentsWithStats(opened)[2][1:].tolist():
        label, y = int(labels[top // (rows + 1)]), top % (rows + 1)
        total = maps[y : y + height, x : x + width].sum((0, 1))
        found.append(Detection(label, x, y, width, height, total.item(label), total / total.sum()))
    return sorted(_without_overlaps(found), key=lambda d: 2 * d.x + d.width)


def vote(maps: np.ndarray, threshold: float) -> list[Detection]:
    """As `extract`, but each run of salient columns is one character, of its heaviest class.

    Bits give speckled maps, in which a character easily falls into components of several classes.
    But characters whose salience touches become one here.
    """
    salience = 1 - maps[..., 0]
    is_salient = np.minimum(salience[1:], salience[:-1]).max(0) >= threshold
    edges, found = np.flatnonzero(np.diff(is_salient, prepend=False, append=False)), []
    for x, end in edges.reshape(-1, 2).tolist():
        by_row = salience[:, x:end].sum(1)
        rows = np.flatnonzero(by_row >= by_row.max() / 2)
        y, height = int(rows[0]), int(rows[-1] - rows[0]) + 1
        total = maps[y : y + height, x:end].sum((0, 1))
        label = int(total[1:].argmax()) + 1
        found.append(
            Detection(label, x, y, end - x, height, total.item(label), total / total.sum())
        )
    return found


def _without_overlaps(found: list[Detection]) -> list[Detection]:
    """A line has one character in each column, so of two that share most, the heavier stays."""
    kept: list[Detection] = []
    for new in sorted(found, key=lambda d: -d.mass):
        if all(2 * _shared_columns(new, old) < min(new.width, old.width) for old in kept):
            kept.append(new)
    return kept


def _shared_columns(a: Detection, b: Detection) -> int:
    return min(a.x + a.width, b.x + b.width) - max(a.x, b.x)
