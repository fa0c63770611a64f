"""Careless crops, made from well-cropped uint8 lines: loose and tilted ones, which can be read,
and ones with a character cut off, missing or extra, which cannot.
"""

import string
from dataclasses import dataclass, replace

import cv2
import numpy as np

from fedocr.data.augment import Rng, clutter

MAX_MARGIN = 0.5
"""Above and below, in units of the line's height."""
MAX_SIDE_MARGIN = 0.45
MAX_TILT, MAX_RISE = np.radians(12), 0.7
"""A line's end is never more than `MAX_RISE` heights above its start."""
MARKS = "mVWMkKxXhHwNRE#%*+=<>"
"""Units and signs that stand beside a line, and that look like no digit."""
FACE = cv2.FONT_HERSHEY_SIMPLEX
"""OpenCV's own typeface, as a device has no others."""
SMALL_PRINT = string.digits * 3 + string.ascii_letters + " " * 8


@dataclass(frozen=True)
class Crop:
    """Margins in the line's pixels, of which a negative one cuts, and an angle in radians."""

    left: float = 0.0
    right: float = 0.0
    top: float = 0.0
    bottom: float = 0.0
    tilt: float = 0.0


def loose_crop(shape: tuple[int, ...], rng: Rng) -> Crop:
    height, width = shape
    across, down, left, right, top, bottom, tilt = rng.random(7).tolist()
    across *= min(MAX_SIDE_MARGIN * height, 0.3 * width)
    down *= MAX_MARGIN * height
    # Mostly about even on both sides, as a margin is, and at times all on one.
    left, right = (across * (1 - 0.9 * side**3) for side in (left, right))
    top, bottom = (down * (1 - 0.7 * side**3) for side in (top, bottom))
    tilt = (2 * tilt - 1) * abs(2 * tilt - 1) * min(MAX_TILT, MAX_RISE * height / width)
    rise = abs(tilt) * width / 2
    return Crop(left, right, max(top, rise), max(bottom, rise), tilt)


def cutting(crop: Crop, line: np.ndarray, length: int, at_start: bool, rng: Rng) -> Crop:
    """The crop, shifted or narrowed until most or all of the first or last character is gone."""
    borders = _borders(line, length)
    pitch = (borders[-1] - borders[0]) / length
    cut, gained = rng.uniform(0.5, 1.15) * pitch, 0.0
    if rng.random() < 0.75:  # A shift adds on one side all that the other loses, margin included.
        cut = rng.uniform(0.3, 1.15) * pitch
        gained = cut + (crop.left if at_start else crop.right)
    if at_start:
        return replace(crop, left=-borders[0] - cut, right=crop.right + gained)
    return replace(crop, right=borders[-1] - line.shape[1] - cut, left=crop.left + gained)


def halving(line: np.ndarray, length: int, at_start: bool, at_end: bool, rng: Rng) -> Crop:
    """A crop through about the middle of the first character, the last, or both."""
    borders = _borders(line, length)
    left, right = (rng.uniform(0.3, 0.65, 2) * (borders[-1] - borders[0]) / length).tolist()
    return Crop((-borders[0] - left) * at_start, (borders[-1] - line.shape[1] - right) * at_end)


def miscounted(line: np.ndarray, length: int, rng: Rng) -> tuple[np.ndarray, int]:
    """The line with one or two of its characters left out or repeated, and its new length."""
    start, *cells, end = np.split(line, _borders(line, length), axis=1)
    is_longer = rng.random() < 0.5
    for _ in range(1 + (length > 3 and rng.random() < 0.3)):
        if is_longer:
            cells.insert(rng.integers(len(cells) + 1), cells[rng.integers(len(cells))])
        else:
            del cells[rng.integers(len(cells))]
    return np.hstack([start, *cells, end]), len(cells)


def with_point(line: np.ndarray, length: int, place: int, rng: Rng) -> np.ndarray:
    """The line with a point or a comma before the character at `place`."""
    borders, (top, bottom), (paper, ink) = (
        _borders(line, length),
        _inked(line.std(1)),
        _shades(line),
    )
    width = round((borders[-1] - borders[0]) / length * rng.uniform(0.3, 0.6)) + 1
    cell = np.full((len(line), width), paper, np.uint8)
    side = max(round((bottom - top) * rng.uniform(0.1, 0.2)), 1)
    left, tail = max(width - side, 0) // 2, side * (rng.random() < 0.3)
    cell[max(bottom - side, 0) : bottom + tail, left : left + side] = ink
    return np.hstack([line[:, : borders[place]], cell, line[:, borders[place] :]])


def with_mark(line: np.ndarray, length: int, at_start: bool, alphabet: str, rng: Rng) -> np.ndarray:
    """The line as if shifted by one character: a unit, a sign or nothing is in an end's place."""
    (top, bottom), (paper, ink), rows = _inked(line.std(1)), _shades(line), len(line)
    borders, marks = _borders(line, length), _marks(alphabet)
    columns = max(borders[1] if at_start else line.shape[1] - borders[-2], 1)
    cover = np.zeros((rows, columns), np.float32)
    if marks and rng.random() < 0.9:
        drawn: np.ndarray = np.zeros((64, 64), np.uint8)
        cv2.putText(drawn, marks[rng.integers(len(marks))], (8, 48), FACE, 1.4, 255, 2)
        drawn = cv2.dilate(drawn, np.ones((rng.integers(1, 4),) * 2, np.uint8))
        left, upper, wide, tall = cv2.boundingRect(drawn)
        pitch = (borders[-1] - borders[0]) / length
        width, height = pitch * rng.uniform(0.45, 1.2), (bottom - top) * rng.uniform(0.45, 0.9)
        gap = pitch * rng.uniform(0.1, 0.45)
        x = columns - gap - width if at_start else gap
        y = (top + bottom - height) / 2 + rows * rng.uniform(-0.1, 0.1)
        across, down = width / wide, height / tall
        matrix = np.array([[across, 0, x - left * across], [0, down, y - upper * down]])
        cover = cv2.warpAffine(cv2.blur(drawn, (3, 3)), matrix, (columns, rows)) / np.float32(255)
    shade = paper + rng.uniform(-0.2, 0.4) * (paper - ink)
    cell = (shade + cover * rng.uniform(0.6, 1.1) * (ink - shade)).clip(0, 255).astype(np.uint8)
    return np.hstack([cell, line[:, columns:]] if at_start else [line[:, :-columns], cell])


def _marks(alphabet: str) -> list[str]:
    return [mark for mark in MARKS if mark.lower() not in alphabet and mark.upper() not in alphabet]


def half_rolled(line: np.ndarray, text: str, rng: Rng) -> np.ndarray:
    """The last digit on its way to the next or the one before, if the line shows that elsewhere."""
    step = 1 if rng.random() < 0.5 else -1
    if text[-1] not in string.digits or (other := text.find(str((int(text[-1]) + step) % 10))) < 0:
        return line
    borders, (top, bottom) = _borders(line, len(text)), _inked(line.std(1))
    cells = np.split(line := line.copy(), borders, axis=1)[1:-1]  # views
    if not (cells[-1].size and cells[other].size):
        return line
    pitch = round((bottom - top) * rng.uniform(1.1, 1.5))
    wheel = np.full((len(line) + 4 * pitch, cells[-1].shape[1]), _shades(line)[0], np.uint8)
    for cell, row in ((cells[-1], 2 * pitch), (cells[other], (2 + step) * pitch)):
        wheel[row + top : row + bottom] = cv2.resize(
            cell[top:bottom], (wheel.shape[1], bottom - top)
        )
    first = 2 * pitch + step * round(pitch * rng.uniform(0.3, 0.5))
    cells[-1][:] = wheel[first : first + len(line)]
    return line


def _inked(contrast: np.ndarray) -> tuple[int, int]:
    """The first and past-the-last of the rows or columns that hold text."""
    inked = np.flatnonzero(contrast >= contrast.min() + 0.3 * np.ptp(contrast))
    return int(inked[0]), int(inked[-1]) + 1


def _shades(line: np.ndarray) -> tuple[float, float]:
    """Of the paper, and of the ink."""
    shades = np.sort(line[::2, ::2], axis=None)
    darkest, paper, lightest = (float(shades[i]) for i in (0, len(shades) // 2, -1))
    return paper, darkest if paper - darkest > lightest - paper else lightest


def _borders(line: np.ndarray, length: int) -> list[int]:
    """Where characters of about equal width begin and end: labels do not say."""
    ink = cv2.blur(line, (3, 3)).std(0)
    first, last = _inked(ink)
    if last - first < line.shape[1] / 2:  # A glare or a blot has outshone the text.
        first, last = 0, line.shape[1]
    pitch = (last - first) / length
    reach, borders = int(0.3 * pitch), [first]
    for place in range(1, length):
        start = int(first + place * pitch) - reach
        borders.append(start + int(ink[start : start + 2 * reach + 1].argmin()))
    return [*borders, last]


def cropped(line: np.ndarray, crop: Crop, width: int | None, alphabet: str, rng: Rng) -> np.ndarray:
    """The line in made-up surroundings, at its own height. Without a `width` it keeps its shape."""
    rows, columns = line.shape
    wide, tall = max(columns + crop.left + crop.right, 1), rows + crop.top + crop.bottom
    x, y = (round(max(*pair, 0)) + 2 for pair in ((crop.left, crop.right), (crop.top, crop.bottom)))
    scene = _surrounded(line, x, y, alphabet, rng)
    width = width or max(round(wide * rows / tall), rows // 2)
    centre = (x + (columns - 1) / 2, y + (rows - 1) / 2)
    matrix = cv2.getRotationMatrix2D(centre, np.degrees(crop.tilt), 1)
    matrix = (matrix - [[0, 0, x - crop.left], [0, 0, y - crop.top]]) * [
        [width / wide],
        [rows / tall],
    ]
    return cv2.warpAffine(scene, matrix, (width, rows), borderMode=cv2.BORDER_REPLICATE)


def _surrounded(line: np.ndarray, x: int, y: int, alphabet: str, rng: Rng) -> np.ndarray:
    """With `x` columns and `y` rows on each side: paper or a housing, a window, other print."""
    rows, columns = line.shape
    paper, ink = _shades(line)
    kind, window, *printed = rng.random(6).tolist()
    scene = cv2.copyMakeBorder(line, y, y, x, x, cv2.BORDER_REPLICATE)
    if kind > 0.8:
        scene = (clutter(scene.shape, rng).clip(0, 1) * 255).astype(np.uint8)
    elif kind > 0.15:
        scene[:] = np.clip(paper + (kind > 0.35) * rng.uniform(-0.6, 0.6) * (paper - ink), 0, 255)
    if window < 0.3:
        gap, thickness = rng.integers(1, 2 + rows // 5, 2).tolist()
        corners = (x - gap, y - gap), (x + columns + gap, y + rows + gap)
        cv2.rectangle(scene, *corners, paper + rng.uniform(0, 1) * (ink - paper), thickness)
    for is_above, draw in zip((True, False), printed[:2], strict=True):
        if draw < 0.4:
            size, gap = rows * rng.uniform(0.2, 0.55), rows * rng.uniform(0.05, 0.3)
            text = "".join(SMALL_PRINT[i] for i in rng.integers(len(SMALL_PRINT), size=14))
            baseline = y - gap if is_above else y + rows + gap + size
            _write(scene, text, rng.uniform(-0.2, 0.6) * columns, baseline, size, ink, rng)
    marks = _marks(alphabet)
    for is_left, draw in zip((True, False), printed[2:], strict=True):
        if marks and draw < 0.35:
            size, gap = rows * rng.uniform(0.35, 0.7), rows * rng.uniform(0.08, 0.5)
            start = x - gap - size if is_left else x + columns + gap
            baseline = y + (rows + size) / 2 + rows * rng.uniform(-0.15, 0.15)
            _write(scene, marks[rng.integers(len(marks))], start, baseline, size, ink, rng)
    scene[y : y + rows, x : x + columns] = line
    return scene


def _write(
    scene: np.ndarray, text: str, x: float, baseline: float, size: float, ink: float, rng: Rng
) -> None:
    thickness = int(rng.integers(1, 3))
    cv2.putText(scene, text, (round(x), round(baseline)), FACE, size / 22, ink, thickness)
