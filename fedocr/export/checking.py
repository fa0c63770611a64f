"""Holding an export to its model, on images that are drawn here: there are no others to hand."""

import cv2
import numpy as np

from fedocr.core.errors import RunError
from fedocr.core.spec import ModelSpec

SAMPLE_LINES = 12


def sample_lines(spec: ModelSpec, count: int = SAMPLE_LINES) -> list[np.ndarray]:
    """Grey uint8, the same each time, from half the model's height to five times it."""
    rng = np.random.default_rng(0)
    drawable = [char for char in spec.alphabet if "!" <= char <= "~"] or list("0123456789")
    lines = []
    for index, zoom in enumerate(np.geomspace(0.5, 5, count)):
        length = rng.integers(max(spec.min_length, 1), max(spec.max_length, 1) + 1)
        text, font = "".join(rng.choice(drawable, length)), cv2.FONT_HERSHEY_SIMPLEX
        (width, height), _ = cv2.getTextSize(text, font, 2, 4)
        margin = int(rng.integers(4, 20))
        line: np.ndarray = np.full((height + 2 * margin, width + 2 * margin), 215, np.uint8)
        cv2.putText(line, text, (margin, margin + height), font, 2, (40,), 4, cv2.LINE_AA)
        scale = zoom * spec.height / len(line)
        size = [max(round(side * scale), 1) for side in line.shape[::-1]]
        line = cv2.resize(line, size, interpolation=cv2.INTER_AREA)
        line = (line + rng.normal(0, 3, line.shape)).clip(0, 255).astype(np.uint8)
        lines.append(255 - line if index % 3 == 2 else line)
    return lines


def sample_frames(spec: ModelSpec, count: int = 7) -> list[np.ndarray]:
    """Those lines, each a little tilted on a larger picture."""
    rng, frames = np.random.default_rng(0), []
    for line in sample_lines(spec, count):
        rows, columns = line.shape
        width = int(rng.integers(300, 700))
        middle, height = (columns / 2, rows / 2), width * 3 // 4
        matrix = cv2.getRotationMatrix2D(middle, rng.uniform(-8, 8), 0.4 * width / max(line.shape))
        matrix[:, 2] += rng.uniform(0.4, 0.6, 2) * (width, height) - middle
        frames.append(cv2.warpAffine(line, matrix, (width, height), borderValue=(150,)))
    return frames


def require_close(difference: float, tolerance: float, what: str) -> None:
    if not difference <= tolerance:
        raise RunError(
            f"the export differs from the model by {difference:.2g} in {what}, where {tolerance:g} "
            "is allowed, so nothing was written. Try another precision, or another kind of export."
        )
