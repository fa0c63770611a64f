"""Where a line lies in its image: four corners, clockwise from the text's top left."""

import math
import re
from collections.abc import Sequence

import numpy as np

from fedocr.core.errors import UserError

Box = tuple[float, ...]
_CURE = "Write x1 y1 x2 y2 x3 y3 x4 y4, clockwise from the text's top left, or x y w h."


def upright(left: float, top: float, width: float, height: float) -> Box:
    right, bottom = left + width, top + height
    return (left, top, right, top, right, bottom, left, bottom)


def between(left: float, top: float, right: float, bottom: float) -> Box:
    return upright(min(left, right), min(top, bottom), abs(right - left), abs(bottom - top))


def turned(box: Box, degrees: float, about: tuple[float, float]) -> Box:
    """Clockwise on the screen."""
    if not degrees:
        return box
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    corners = (np.reshape(box, (4, 2)) - about) @ np.array([[cos, sin], [-sin, cos]]) + about
    return tuple(corners.round(2).ravel().tolist())


def around(points: object, ordered: bool = False) -> Box:
    """The box of a polygon. Only if it is `ordered` does its first corner say which way is up."""
    corners = np.asarray(points, float).reshape(-1, 2)
    if len(corners) < 2 or not (np.abs(corners) < 1e9).all():
        raise ValueError("a box needs at least two points")
    if len(corners) == 2:
        return between(*corners.ravel().tolist())
    if len(corners) == 4 and is_clockwise(corners.ravel().tolist()):
        if ordered:
            return tuple(corners.ravel().tolist())
    elif len(corners) == 4 and is_clockwise(corners[::-1].ravel().tolist()):
        corners = corners[::-1]
    else:
        import cv2

        corners = cv2.boxPoints(cv2.minAreaRect(corners.astype(np.float32))).astype(float).round(2)
        corners = corners if is_clockwise(corners.ravel().tolist()) else corners[::-1]
    edges = np.roll(corners, -1, axis=0) - corners
    top = np.argmax(edges[:, 0] / np.maximum(np.hypot(*edges.T), 1e-9))
    return tuple(np.roll(corners, -top, axis=0).ravel().tolist())


def bounds(box: Box) -> tuple[float, float, float, float]:
    """Left, top, right and bottom."""
    return min(box[::2]), min(box[1::2]), max(box[::2]), max(box[1::2])


def numbers_in(text: str) -> list[float]:
    return [float(part) for part in _parts(text)]


def looks_like_box(cell: str) -> bool:
    """False for a `box` column that means something else, such as a carton's number."""
    return len(re.findall(r"\d+(?:\.\d+)?", cell)) >= 3 and len(_parts(cell)) >= 3


def parse_box(cell: str, where: str) -> Box | None:
    if not (parts := _parts(cell)):
        return None
    try:
        numbers = [float(part) for part in parts]
    except ValueError:
        numbers = []
    if len(numbers) not in (4, 8) or not all(map(math.isfinite, numbers)):
        raise UserError(f"{where}: the box {cell[:80]!r} is not 4 or 8 numbers. {_CURE}")
    box = tuple(numbers) if len(numbers) == 8 else upright(*numbers)
    if not is_clockwise(box) or (len(numbers) == 4 and numbers[2] < 0):
        raise UserError(
            f"{where}: the box {cell[:80]!r} is empty, crossed or anticlockwise. {_CURE}"
        )
    return box


def format_box(box: Box) -> str:
    return " ".join(repr(float(number)).removesuffix(".0") for number in box)


def is_clockwise(box: Sequence[float]) -> bool:
    """As seen on a screen, where y points down. One dent is allowed; a crossing makes two."""
    corners = list(zip(box[::2], box[1::2], strict=True))
    turns = 0
    for index, (x, y) in enumerate(corners):
        (before_x, before_y), (after_x, after_y) = corners[index - 1], corners[(index + 1) % 4]
        turns += (x - before_x) * (after_y - y) > (y - before_y) * (after_x - x)
    return turns >= 3


def _parts(cell: str) -> list[str]:
    return re.findall(r"[^\s,;()\[\]'\"]+", cell)
