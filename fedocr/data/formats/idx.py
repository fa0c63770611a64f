"""MNIST's IDX files, plain or gzipped, with writers as groups if a `writers.csv` is there."""

import csv
import gzip
import io
import math
import re
import struct
import zlib
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from fedocr.core.encoding import decode
from fedocr.core.errors import UserError
from fedocr.core.sample import Sample

_MAX_BYTES = 1 << 31


def idx_dimensions(file: Path) -> int | None:
    """3 for a file of images, 1 for a file of labels, None for any other file."""
    try:
        with _open(file) as stream:
            return {b"\0\0\x08\x03": 3, b"\0\0\x08\x01": 1}.get(stream.read(4))
    except (OSError, EOFError, zlib.error):
        return None


def read_idx(file: Path) -> list[Sample]:
    if idx_dimensions(file) == 3:
        images, labels = file, _partner(file, "images", "labels", 1)
    else:
        images, labels = _partner(file, "labels", "images", 3), file
    images = images.absolute()
    classes, count = _array(labels).tolist(), len(_array(images))
    if len(classes) != count:
        raise UserError(
            f"{images} has {count} images, but {labels} has {len(classes)} labels. "
            "Use the two files of one part."
        )
    writers = _writers(images, count)
    return [
        Sample(f"{images}#{i}", str(label), writers.get(i), f"{labels}", partial(_image, images, i))
        for i, label in enumerate(classes)
    ]


def _open(file: Path) -> io.BufferedIOBase:
    with file.open("rb") as stream:
        zipped = stream.read(2) == b"\x1f\x8b"
    return gzip.open(file) if zipped else file.open("rb")


def _partner(file: Path, own: str, other: str, dimensions: int) -> Path:
    name = re.sub(r"idx\d", f"idx{dimensions}", file.name.replace(own, other)).removesuffix(".gz")
    for candidate in (file.with_name(name), file.with_name(f"{name}.gz")):
        if idx_dimensions(candidate) == dimensions:
            return candidate
    raise UserError(
        f"{file} needs its {other} beside it, as an IDX file named {name} or {name}.gz."
    )


def _image(file: Path, index: int) -> np.ndarray:
    return _array(file)[index].copy()


def _array(file: Path) -> np.ndarray:
    status = file.stat()
    return _load(file, (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=4)
def _load(file: Path, version: tuple[int, int]) -> np.ndarray:
    try:
        with _open(file) as stream:
            dimensions = stream.read(4)[3]
            shape = struct.unpack(f">{dimensions}I", stream.read(4 * dimensions))
            if math.prod(shape) > _MAX_BYTES:
                raise UserError(f"{file} declares {shape} values, over the limit of 2 GB.")
            return np.frombuffer(stream.read(math.prod(shape)), np.uint8).reshape(shape)
    except (gzip.BadGzipFile, EOFError, zlib.error, struct.error, ValueError):
        raise UserError(f"{file} is truncated or damaged. Fetch it again.") from None


def _writers(images: Path, count: int) -> dict[int, str]:
    file = images.with_name("writers.csv")
    if not file.is_file():
        return {}
    part = "test" if re.search("t10k|test", images.name) else "train"
    rows = csv.DictReader(io.StringIO(decode(file.read_bytes(), file), newline=""))
    try:
        rows.fieldnames = [name.strip().lower() for name in rows.fieldnames or ()]
        writers = {int(r["index"]): r["writer"] for r in rows if r.get("split", part) == part}
    except (KeyError, ValueError, TypeError, csv.Error):
        raise UserError(
            f"{file}:{rows.line_num}: expected the columns split, index and writer."
        ) from None
    if writers and not all(writers.get(index) for index in range(count)):
        raise UserError(f"{file} lacks the writer of some {part} images. Complete or remove it.")
    return writers
