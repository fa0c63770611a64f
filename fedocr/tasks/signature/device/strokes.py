"""Made-up signatures: each writer has a pen path of their own, and never repeats it exactly."""

from collections.abc import Iterator

import cv2
import numpy as np

Rng = np.random.Generator
POINTS_A_LETTER = 4
SAMPLES_A_SEGMENT = 8
UNSTEADINESS = 0.11
"""How far a control point strays between two signatures, in heights of a small letter."""
LETTERS = np.random.default_rng(0).normal(0, [0.33, 0.42], (16, POINTS_A_LETTER, 2))
"""Shapes that all writers draw on, so that their signatures have parts in common."""


def signatures(writers: int, numbers: range, seed: int) -> Iterator[tuple[np.ndarray, str]]:
    """A grey scan and its writer, for each writer and number. Each seed has writers of its own."""
    for writer in range(writers):
        words = _hand(np.random.default_rng([seed, writer]))
        for number in numbers:
            rng = np.random.default_rng([seed, writer, 1 + number])
            yield _scanned(_signed(words, rng), rng), f"writer-{seed}-{writer + 1:03}"


def _hand(rng: Rng) -> list[np.ndarray]:
    """The control points of each word, which begins with a capital."""
    words, left, pitch, slant = [], 0.0, rng.uniform(0.5, 0.9), rng.uniform(-0.2, 0.6)
    for _ in range(rng.integers(1, 3, endpoint=True)):
        letters = LETTERS[rng.integers(len(LETTERS), size=rng.integers(2, 6))]
        letters = letters + rng.normal(0, 0.1, letters.shape)
        letters[0] *= rng.uniform(1.5, 2.5)
        letters[..., 0] += left + pitch * np.arange(len(letters))[:, None]
        points = letters.reshape(-1, 2)
        points[:, 0] -= slant * points[:, 1]
        words.append(points)
        left += pitch * len(letters) + rng.uniform(0.3, 1.0)
    return words


def _signed(words: list[np.ndarray], rng: Rng) -> list[np.ndarray]:
    turn, shear = rng.normal(0, [0.04, 0.12])
    posture = np.array([[rng.uniform(0.85, 1.15), turn], [shear - turn, 1]])
    strokes = []
    for points in words:
        drift = rng.normal(0, 0.04, points.shape).cumsum(0) + rng.normal(0, 0.1, 2)
        strokes.append(
            _spline(points + drift + rng.normal(0, UNSTEADINESS, points.shape)) @ posture
        )
    return strokes


def _spline(points: np.ndarray) -> np.ndarray:
    """A Catmull-Rom curve through the points."""
    p = np.pad(points, ((1, 1), (0, 0)), "edge")[:, None]
    a, b, c, d = p[:-3], p[1:-2], p[2:-1], p[3:]
    t = np.linspace(0, 1, SAMPLES_A_SEGMENT, endpoint=False)[:, None]
    curve = b + t * (c - a + t * (2 * a - 5 * b + 4 * c - d + t * (3 * (b - c) + d - a))) / 2
    return curve.reshape(-1, 2)


def _scanned(strokes: list[np.ndarray], rng: Rng) -> np.ndarray:
    """At any size and place, with any pen, on unevenly lit and grainy paper."""
    scale, everything = rng.uniform(18, 45), np.concatenate(strokes)
    corner = everything.min(0) - rng.uniform(0.3, 2, 2)
    width, height = ((everything.max(0) + rng.uniform(0.3, 2, 2) - corner) * scale).astype(int)
    ink, pen = np.zeros((height, width), np.uint8), max(round(scale * rng.uniform(0.04, 0.1)), 1)
    paths = [((stroke - corner) * scale * 16).astype(np.int32) for stroke in strokes]
    cv2.polylines(ink, paths, False, 255, pen, cv2.LINE_AA, shift=4)
    pressure = cv2.resize(rng.uniform(0.7, 1, (4, 12)), (width, height)) * rng.uniform(0.5, 0.95)
    paper = cv2.resize(rng.uniform(0.85, 1, (2, 3)), (width, height)) * rng.uniform(150, 255)
    scan = paper * (1 - pressure * ink / 255) + rng.normal(0, rng.uniform(0, 5), ink.shape)
    return scan.clip(0, 255).astype(np.uint8)
