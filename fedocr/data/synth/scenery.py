"""What surrounds a line in a generated frame. It needs no fonts, so devices can draw it too."""

import string

import cv2
import numpy as np

from fedocr.core.boxes import Corners, rectangle

Rng = np.random.Generator
_CHARACTERS = string.ascii_uppercase + string.ascii_lowercase + string.digits + " -./:"
_FONTS = (cv2.FONT_HERSHEY_SIMPLEX, cv2.FONT_HERSHEY_DUPLEX, cv2.FONT_HERSHEY_COMPLEX)


def scene_around(line: np.ndarray, rng: Rng, is_shown: bool = True) -> tuple[np.ndarray, Corners]:
    """A grey frame, and the line's corners in it."""
    aspect = line.shape[1] / len(line) * float(np.exp(rng.uniform(-0.3, 0.3)))
    height = rng.uniform(20, 30) * min(6 / aspect, 1) ** 0.5
    width = height * aspect
    longest = min(max(width, 2 * height) * float(np.exp(rng.uniform(0.6, 2.1))), 640)
    shape = np.rint(rng.permutation([longest, longest * rng.uniform(0.55, 1)])).astype(int)
    image = _backdrop(shape[0], shape[1], rng)
    free = np.maximum(shape[::-1] - (width, height), 0)
    middle = shape[::-1] / 2 + free * rng.uniform(-0.4, 0.4, 2)
    _draw_housing(image, middle, width, height, rng)
    corners = rectangle(width, height) - (width / 2, height / 2)
    corners[:, 0] += corners[:, 1] * rng.normal(0, 0.08)
    corners[:, 1] += corners[:, 0] * rng.normal(0, 0.03)
    corners = (corners + middle + rng.normal(0, 0.03 * height, (4, 2))).astype(np.float32)
    if is_shown:
        _paste(image, line, corners, rng)
    return image, corners


def sign(rng: Rng) -> np.ndarray:
    """Some other line of print, on a ground of its own."""
    characters = string.digits if rng.random() < 0.6 else _CHARACTERS
    text, gap = _any_text(characters, rng), int(rng.integers(12))
    paper, ink = rng.permutation([rng.integers(90), rng.integers(130, 256)]).tolist()
    font, thickness, pitch = _FONTS[rng.integers(len(_FONTS))], int(rng.integers(1, 4)), 20 + gap
    line = np.full((int(rng.integers(28, 40)), pitch * len(text) + 4), paper, np.uint8)
    for place, character in enumerate(text):
        corner = 2 + gap // 2 + pitch * place, len(line) // 2 + 10
        cv2.putText(line, character, corner, font, 1, ink, thickness, cv2.LINE_AA)
    if rng.random() < 0.5:
        line[:, 1::pitch] = line[:, 2::pitch] = rng.integers(256)
    return line


def _any_text(characters: str, rng: Rng) -> str:
    return "".join(characters[i] for i in rng.integers(len(characters), size=rng.integers(2, 12)))


def _backdrop(height: int, width: int, rng: Rng) -> np.ndarray:
    """Uneven light, under discs, panels, cables and grilles of all sizes. Grey uint8."""
    coarse = rng.integers(256, size=rng.integers(2, 12, 2), dtype=np.uint8)
    image = cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC)
    for size in np.sort(rng.random(rng.integers(5, 40)))[::-1]:
        _thing(image, max(height, width) * (0.015 + 0.4 * size**3), rng)
    return image


def _thing(image: np.ndarray, size: float, rng: Rng, middle: np.ndarray | None = None) -> None:
    """In place. `size` is about its radius."""
    x, y = (rng.random(2) * image.shape[::-1] if middle is None else middle).tolist()
    kind, ratio, angle, line = rng.random(4).tolist()
    shade, thickness = int(rng.integers(256)), 1 + int(line**2 * size / 6)
    across, degrees = size * (0.15 + 0.85 * ratio), 180 * angle if rng.random() < 0.5 else 0
    if kind < 0.35:
        axes = round(size), round(size if kind < 0.2 else across)
        filled = -1 if rng.random() < 0.5 else thickness
        cv2.ellipse(image, (round(x), round(y)), axes, degrees, 0, 360, shade, filled)
        return
    outline = cv2.boxPoints(((x, y), (2 * size, 2 * across), degrees))
    if kind < 0.6:
        cv2.fillConvexPoly(image, outline.astype(np.int32), shade)
    elif kind < 0.85:
        points = outline[: 4 if kind < 0.72 else 2].astype(np.int32)
        cv2.polylines(image, [points], True, shade, thickness)
    else:
        places = np.linspace(0, 1, rng.integers(4, 20))[:, None, None]
        bars = outline[[1, 0]] * (1 - places) + outline[[2, 3]] * places
        cv2.polylines(image, list(bars.astype(np.int32)), False, shade, 1 + thickness // 3)


def scribble(image: np.ndarray, height: float, rng: Rng, middle: np.ndarray | None = None) -> None:
    """In place: a level line of print that does not matter, such as a maker's name."""
    text = _any_text(_CHARACTERS, rng)
    x, y = (rng.random(2) * image.shape[::-1] if middle is None else middle).tolist()
    font, scale = _FONTS[rng.integers(len(_FONTS))], height / 22
    thickness = 1 + int(rng.random() * height / 8)
    (width, _), _ = cv2.getTextSize(text, font, scale, thickness)
    ground = image[int(np.clip(y, 0, len(image) - 1)), int(np.clip(x, 0, image.shape[1] - 1))]
    ink = int(rng.integers(70) if ground > 110 else rng.integers(170, 256))
    corner = round(x - width / 2), round(y + height / 2)
    cv2.putText(image, text, corner, font, scale, ink, thickness, cv2.LINE_AA)


def _draw_housing(
    image: np.ndarray, middle: np.ndarray, width: float, height: float, rng: Rng
) -> None:
    """A face around the line, with smaller print and parts on it."""
    reach = np.array([max(width, 2 * height), max(0.8 * width, 2 * height)])
    if rng.random() < 0.7:
        x, y = (middle + rng.normal(0, 0.15, 2) * reach).astype(int).tolist()
        across, down = (reach * rng.uniform(0.7, 1.5, 2)).astype(int).tolist()
        is_round = rng.random() < 0.4
        for thickness in (-1, int(rng.integers(1, 9))):
            shade = int(rng.integers(256))
            if is_round:
                cv2.circle(image, (x, y), across, shade, thickness)
            else:
                cv2.rectangle(
                    image, (x - across, y - down), (x + across, y + down), shade, thickness
                )
    for _ in range(rng.integers(7)):
        _thing(image, height * rng.uniform(0.3, 1.5), rng, middle + rng.uniform(-1, 1, 2) * reach)
    for _ in range(rng.integers(8)):
        place = middle + rng.uniform(-1, 1, 2) * reach if rng.random() < 0.7 else None
        scribble(image, height * rng.uniform(0.2, 0.6), rng, place)


def _paste(image: np.ndarray, line: np.ndarray, corners: Corners, rng: Rng) -> None:
    """In place, often with a rim of paper or a bezel, which the box leaves out."""
    rows, columns = line.shape
    rim, bezel = (int(rng.integers(1, rows // 4 + 2)) * (rng.random() < 0.5) for _ in range(2))
    plate = np.pad(line, rim, constant_values=int(np.median(line)))
    plate = np.pad(plate, bezel, constant_values=int(rng.integers(256)))
    plate = cv2.convertScaleAbs(plate, alpha=rng.uniform(0.5, 1))
    matrix = cv2.getPerspectiveTransform(rectangle(columns, rows) + (rim + bezel), corners)
    cv2.warpPerspective(
        plate, matrix, image.shape[::-1], image, cv2.INTER_LINEAR, cv2.BORDER_TRANSPARENT
    )
