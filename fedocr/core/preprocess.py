"""From a grey image to a network's input. Training and reading share these functions."""

from collections.abc import Iterable

import cv2
import numpy as np

from fedocr.core.margins import trimmed
from fedocr.core.spec import ModelSpec

NOISE_FLOOR = 0.02
"""Added to the deviation, so that the grain of a blank image is not blown up into strokes."""


def resize(image: np.ndarray, height: int, width: int) -> np.ndarray:
    # Halving first avoids aliasing, at a fraction of the cost of a general area filter.
    while True:
        rows, columns = image.shape
        half_rows = rows // 2 if rows >= 2 * height else rows
        half_columns = columns // 2 if columns >= 2 * width else columns
        if (half_rows, half_columns) == image.shape:
            return cv2.resize(image, (width, height), interpolation=cv2.INTER_LINEAR)
        image = cv2.resize(image, (half_columns, half_rows), interpolation=cv2.INTER_LINEAR)


def scale_line(image: np.ndarray, spec: ModelSpec) -> np.ndarray:
    """To the model's height and at most its width."""
    image = trimmed(image) if spec.trim else image
    return resize(image, spec.height, scaled_width(image.shape[0], image.shape[1], spec))


def scaled_width(rows: int, columns: int, spec: ModelSpec) -> int:
    if spec.stretch:
        return spec.width
    natural = round(columns * spec.height / rows * spec.widen)
    return min(max(natural, spec.height // 2), spec.width)


def to_unit(line: np.ndarray) -> np.ndarray:
    return np.multiply(line, 1 / 255, dtype=np.float32) if line.dtype == np.uint8 else line


def pad_line(line: np.ndarray, width: int) -> np.ndarray:
    if line.shape[1] == width:
        return line
    padded = np.full((line.shape[0], width), cv2.mean(line)[0], line.dtype)
    padded[:, : line.shape[1]] = line
    return padded


def to_pixels(line: np.ndarray, spec: ModelSpec) -> np.ndarray:
    """A scaled line as [height, width] on the 0-1 scale, where attacks are measured."""
    return pad_line(to_unit(line), spec.width)


def standardize(pixels: np.ndarray) -> np.ndarray:
    """Zero mean and about unit deviation, for one [height, width] image."""
    mean, deviation = cv2.meanStdDev(pixels)
    return (pixels - mean.item()) * (1 / (deviation.item() + NOISE_FLOOR))


def standardize_batch(pixels: np.ndarray) -> np.ndarray:
    """[lines, height, width] pixels to the network's [lines, height, width, 1] input."""
    return np.stack([standardize(image) for image in pixels])[..., None]


def to_input(pixels: np.ndarray, spec: ModelSpec) -> np.ndarray:
    """[height, width] pixels on the 0-1 scale, as this model's network takes them."""
    return standardize(pixels) if spec.standardize else 2 * pixels - 1


def to_inputs(pixels: np.ndarray, spec: ModelSpec) -> np.ndarray:
    """The same for [lines, height, width], giving [lines, height, width, 1]."""
    return np.stack([to_input(image, spec) for image in pixels])[..., None]


def inputs_of(lines: Iterable[np.ndarray], spec: ModelSpec) -> np.ndarray:
    """Scaled lines as the network's [lines, height, width, 1] input."""
    return np.stack([to_input(to_pixels(line, spec), spec) for line in lines])[..., None]
