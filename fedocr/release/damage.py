"""Everyday damage to uint8 lines at a model's scale, in steps of severity."""

from collections.abc import Callable, Iterator
from typing import Any

import cv2
import numpy as np

from fedocr.data.lines import Lines
from fedocr.runtime.metrics import accuracies
from fedocr.runtime.recognizer import Recognizer

Rng = np.random.Generator


def _blur(line: np.ndarray, sigma: float, rng: Rng) -> np.ndarray:
    return cv2.GaussianBlur(line, (0, 0), sigma)


def _noise(line: np.ndarray, deviation: float, rng: Rng) -> np.ndarray:
    return (line + rng.normal(0, 255 * deviation, line.shape)).round().clip(0, 255).astype(np.uint8)


def _jpeg(line: np.ndarray, quality: float, rng: Rng) -> np.ndarray:
    encoded = cv2.imencode(".jpg", line, [cv2.IMWRITE_JPEG_QUALITY, int(quality)])[1]
    return np.asarray(cv2.imdecode(encoded, cv2.IMREAD_GRAYSCALE))


def _dim(line: np.ndarray, light: float, rng: Rng) -> np.ndarray:
    """Less light, over the same sensor noise."""
    return _noise(line * light, 2 / 255, rng)


def _shift(line: np.ndarray, share: float, rng: Rng) -> np.ndarray:
    """By a share of the height, in any direction."""
    angle, distance = rng.uniform(0, 2 * np.pi), share * len(line)
    matrix = np.array([[1, 0, distance * np.cos(angle)], [0, 1, distance * np.sin(angle)]])
    return cv2.warpAffine(line, matrix, line.shape[::-1], borderMode=cv2.BORDER_REPLICATE)


DAMAGE: dict[str, tuple[Callable[[np.ndarray, float, Rng], np.ndarray], tuple[float, ...]]] = {
    "blur": (_blur, (0.75, 1.5, 2.5)),
    "noise": (_noise, (0.05, 0.1, 0.2)),
    "jpeg": (_jpeg, (50, 20, 5)),
    "dim": (_dim, (0.5, 0.2, 0.05)),
    "shift": (_shift, (0.05, 0.1, 0.2)),
}


def damage_sweep(recognizer: Recognizer, lines: Lines, seed: int) -> Iterator[dict[str, Any]]:
    rng = np.random.default_rng(seed)
    for name, (harm, levels) in DAMAGE.items():
        for level in levels:
            readings = [recognizer.read_line(harm(line, level, rng)) for line in lines]
            yield {"damage": name, "level": level} | accuracies(lines.texts, readings)
