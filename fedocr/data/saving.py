"""Writing made-up lines as a labelled folder."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import cv2
import numpy as np

from fedocr.core.sample import Sample
from fedocr.data.labels import write_labels


def png(image: np.ndarray) -> bytes:
    return cv2.imencode(".png", image)[1].tobytes()


def image_name(number: int) -> str:
    return f"{number:06d}.png"


def save_lines(out: Path, lines: Iterable[tuple[np.ndarray, str, str | None]]) -> Path:
    """Stream images, texts and groups to `images/` and `labels.csv`, and give the latter's path."""

    def saved() -> Iterator[Sample]:
        for number, (image, text, group) in enumerate(lines):
            file = out / "images" / image_name(number)
            file.write_bytes(png(image))
            yield Sample(str(file), text, group)

    (out / "images").mkdir(parents=True, exist_ok=True)
    # The labels appear last and at once, so an interrupted run leaves none that could be wrong.
    (out / "labels.csv").unlink(missing_ok=True)
    write_labels(out / "labels.csv", saved())
    return out / "labels.csv"
