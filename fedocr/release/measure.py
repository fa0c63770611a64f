"""A model file's figures, taken from the file as written."""

import time
from pathlib import Path
from typing import Any

import numpy as np

from fedocr.data.lines import Lines
from fedocr.runtime.metrics import accuracies
from fedocr.runtime.recognizer import Recognizer

CONFIDENCE_LINES = 100


def measure(path: Path, lines: Lines, whole: bool = True) -> dict[str, Any]:
    """Unless they are `whole` examples, the lines go past any locator."""
    recognizer = Recognizer.load(path)
    read = recognizer.read_example if whole else recognizer.read_line
    readings, seconds = [], []
    for line in lines:
        began = time.perf_counter()
        readings.append(read(line))
        seconds.append(time.perf_counter() - began)
    return {
        "precision": recognizer.model.precision,
        "bytes": path.stat().st_size,
        "sparsity": recognizer.model.sparsity(),
        "latency_ms": float(np.median(seconds) * 1000),
    } | accuracies(lines.texts, readings)


def median_confidence(path: Path, lines: Lines) -> float:
    read = Recognizer.load(path).read_line
    return float(np.median([read(line).confidence for line in lines.sample(CONFIDENCE_LINES)]))
