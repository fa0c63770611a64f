"""From a scan of any size and paper tone to the ink alone, cropped and at a model's scale."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import cv2
import numpy as np

from fedocr.core.boxes import load_line
from fedocr.core.errors import UserError
from fedocr.core.images import find_images
from fedocr.core.preprocess import resize
from fedocr.core.sample import Sample
from fedocr.core.spec import ModelSpec
from fedocr.data.lines import decoded

WORKING_PIXELS = 400_000
"""A larger scan is shrunk before anything else."""
LEAST_CONTRAST = 12
"""Grey levels between the ink and the paper."""
LEAST_INK_PIXELS = 12
SPECK_SHARE = 0.02
"""A patch of ink with less than this share of it all does not widen the crop."""
MARGIN = 0.08


def ink_of(grey: np.ndarray) -> np.ndarray:
    """uint8, 0 for paper and 255 for a full stroke, cropped to the writing."""
    if (scale := (WORKING_PIXELS / grey.size) ** 0.5) < 1:
        rows, columns = (max(round(side * scale), 1) for side in grey.shape)
        grey = resize(grey, rows, columns)
    difference = grey.astype(np.float32) - _paper(grey)
    ink = difference if (difference * difference * difference).sum() > 0 else -difference
    grain = 1.5 * float(np.median(np.abs(difference)))  # a deviation that ignores the strokes
    marked = ink > max(4 * grain, LEAST_CONTRAST)
    if marked.sum() < LEAST_INK_PIXELS:
        raise UserError("there is no writing on this scan")
    full = float(np.quantile(ink[marked], 0.9))
    floor = min(max(2.5 * grain, 0.1 * full), 0.5 * full)
    ink = ((ink - floor) / (full - floor)).clip(0, 1)
    return (255 * _cropped(ink)).astype(np.uint8)


def _paper(grey: np.ndarray) -> np.ndarray:
    """The local median over a window far wider than a stroke, which follows uneven light."""
    shrink = max(round(grey.size**0.5 / 64), 1)
    coarse = np.ascontiguousarray(grey[::shrink, ::shrink])
    border = cv2.copyMakeBorder(coarse, 15, 15, 15, 15, cv2.BORDER_REFLECT)
    return cv2.resize(cv2.medianBlur(border, 31)[15:-15, 15:-15], grey.shape[::-1])


def _cropped(ink: np.ndarray) -> np.ndarray:
    strokes = (ink > 0.3).astype(np.uint8)
    reach = 1 + 2 * max(round(ink.size**0.5 / 120), 1)  # joins the parts of a broken stroke
    _, patches = cv2.connectedComponents(cv2.dilate(strokes, np.ones((reach, reach), np.uint8)))
    sizes = np.bincount(patches[strokes > 0])
    kept = np.flatnonzero(sizes >= min(SPECK_SHARE * sizes.sum(), sizes.max()))
    x, y, width, height = cv2.boundingRect(strokes * np.isin(patches, kept))
    return ink[y : y + height, x : x + width]


def fitted(ink: np.ndarray, spec: ModelSpec) -> np.ndarray:
    """Stretched to the model's input, within a margin, with its strongest strokes at 255."""
    margin = round(MARGIN * spec.height)
    small = resize(ink, spec.height - 2 * margin, spec.width - 2 * margin)
    small = cv2.convertScaleAbs(small, alpha=255 / max(int(small.max()), 1))
    return np.pad(small, margin)


def load_ink(sample: Sample) -> np.ndarray:
    grey = load_line(sample)
    try:
        return ink_of(grey)
    except UserError as error:
        place = f"{sample.origin}: {sample.path}" if sample.origin else sample.path
        raise UserError(f"{place}: {error}.") from error


def scans_in(paths: list[Path] | None, writer: str) -> list[Sample]:
    if samples := [Sample(str(path), writer) for path in find_images(paths or [])]:
        return samples
    raise UserError(f"there are no images in {', '.join(map(str, paths or []))}.")


def labelled_ink(samples: Iterable[Sample], skip_bad: bool) -> Iterator[tuple[str, np.ndarray]]:
    """Each scan's writer and ink. Unreadable and blank ones are an error unless `skip_bad`."""

    def load(sample: Sample) -> np.ndarray:
        if not sample.text.strip():
            raise UserError(f"{sample.origin or sample.path}: `text` must name the writer.")
        return load_ink(sample)

    return ((sample.text, ink) for sample, ink in decoded(samples, skip_bad, load))
