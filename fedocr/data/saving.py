"""Writing made-up lines as a labelled folder."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import cv2
import numpy as np

from fedocr.core.files import holds, write_atomic
from fedocr.core.sample import Sample
from fedocr.core.written import Outputs
from fedocr.data.labels import write_labels

# 8-bit grey, no metadata, and zlib's fastest level.
_OWN_PNG = re.compile(rb"\x89PNG.{8}IHDR.{8}\x08\0\0\0\0.{8}IDAT.[\0-\x3f]", re.DOTALL)
_OWN_LABELS = re.compile(rb"path,text(,group)?\nimages/000000\.png,")


def png(image: np.ndarray) -> bytes:
    return cv2.imencode(".png", image)[1].tobytes()


def image_name(number: int) -> str:
    return f"{number:06d}.png"


def is_own_png(path: Path) -> bool:
    """Whether `png` could have made it. Cameras and image editors write other headers."""
    return holds(path, _OWN_PNG.match)


def save_lines(out: Path, lines: Iterable[tuple[np.ndarray, str, str | None]]) -> Path:
    """Stream images, texts and groups to `images/` and `labels.csv`, and give the latter's path."""

    def saved() -> Iterator[Sample]:
        for number, (image, text, group) in enumerate(lines):
            file = out / "images" / image_name(number)
            write_atomic(file, png(image), sync=False)
            yield Sample(str(file), text, group)

    # The labels appear last and at once, so an interrupted run leaves none that could be wrong.
    write_labels(out / "labels.csv", saved())
    return out / "labels.csv"


def _saved_lines(out: Path) -> Iterator[Path]:
    """What `save_lines` and its callers wrote, unless rows or images have been added since."""
    labels = out / "labels.csv"
    if not holds(labels, _OWN_LABELS.match):
        return
    rows = labels.read_bytes().splitlines()[1:]
    names = [f"images/{image_name(number)}" for number in range(len(rows))]
    for row, name in zip(rows, names, strict=True):
        if not row.startswith(f"{name},".encode()) or not is_own_png(out / name):
            return
    for folder in ("images", "masks"):
        yield from filter(is_own_png, sorted((out / folder).glob("[0-9]" * 6 + ".png")))
    if holds(out / "coco.json", lambda head: head.startswith(b'{"categories": [{"id": 1, "name"')):
        yield out / "coco.json"
    yield labels


LINES = Outputs("lines", _saved_lines)
SCANS = Outputs("scans", lambda out: (*_saved_lines(out / "train"), *_saved_lines(out / "test")))
