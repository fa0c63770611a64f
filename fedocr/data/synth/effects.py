"""What printing, wear and light do to a generated line. Ink is uint8, images are 0-1 floats."""

from dataclasses import replace

import cv2
import numpy as np

from fedocr.data.synth.glyphs import Glyph


def slashed(zero: Glyph, rng: np.random.Generator) -> Glyph:
    ink, width, inset = zero.ink.copy(), zero.ink.shape[1], (zero.bottom - zero.top) // 6
    start, end = (width * 4 // 5, zero.top + inset), (width // 5, zero.bottom - inset)
    cv2.line(ink, start, end, 255, int(rng.integers(1, 3)), cv2.LINE_AA)
    return replace(zero, ink=ink)


def wear(ink: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """A dot-matrix head, a coarse bitmap font, or patchy ink."""
    rows, columns = ink.shape
    kind = rng.integers(3)
    if kind == 2:
        grain = rng.uniform(1.5, 5, 2)
        patches = rng.random((int(rows / grain[0]) + 2, int(columns / grain[1]) + 2), np.float32)
        kept = (cv2.resize(patches, (columns, rows)) * 2 + rng.uniform(-0.4, 0.3)).clip(0, 1)
        return (ink * kept).astype(np.uint8)
    pitch = size / rng.uniform(8, 14)
    grid = (max(round(columns / pitch * rng.uniform(1, 1.3)), 2), max(round(rows / pitch), 2))
    coarse = cv2.resize(ink, grid, interpolation=cv2.INTER_AREA)
    dots = (coarse > coarse.max() * rng.uniform(0.25, 0.45)) * np.uint8(255)
    ink = cv2.resize(dots, (columns, rows), interpolation=cv2.INTER_NEAREST_EXACT)
    if kind == 1:
        return ink
    across = np.abs(np.sin(np.pi * (np.arange(columns) + 0.5) * grid[0] / columns))
    down = np.abs(np.sin(np.pi * (np.arange(rows) + 0.5) * grid[1] / rows))
    return (ink * np.outer(down, across ** rng.uniform(0, 1))).astype(np.uint8)


def draw_frames(ink: np.ndarray, edges: list[int], size: int, rng: np.random.Generator) -> None:
    """Borders between the characters, as on a counter or a form, and rules along the edges."""
    shade, half = int(rng.integers(60, 256)), int(size * rng.uniform(0.02, 0.11))
    dash = int(rng.integers(3, 8)) if rng.random() < 0.2 else 0
    for edge in edges if rng.random() < 0.75 else [edges[0], edges[-1]][rng.integers(3) :]:
        strip = ink[:, max(edge - half, 0) : edge + half + 1]
        rows = np.arange(len(ink)) // dash % 2 == 0 if dash else slice(None)
        strip[rows] = np.maximum(strip[rows], shade)
    for rule in (ink[: rng.integers(4)], ink[len(ink) - rng.integers(4) :]):
        np.maximum(rule, shade, out=rule)


def _blob(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    rows, columns = shape
    down = (np.arange(rows) - rng.uniform(0, rows)) / (rows * rng.uniform(0.2, 0.9))
    across = (np.arange(columns) - rng.uniform(0, columns)) / (rows * rng.uniform(0.3, 1.5))
    return np.outer(np.exp(-(down**2)), np.exp(-(across**2))).astype(np.float32)


def shadow(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    patch = np.minimum(_blob(image.shape, rng) * rng.uniform(1, 6), 1)
    return image * (1 - rng.uniform(0.2, 0.6) * patch)


def burst(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return image + (1 - image) * _blob(image.shape, rng) * rng.uniform(0.3, 0.85)
