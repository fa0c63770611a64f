"""Six cameras, each with a flaw that the bases' generator does not draw. Frames are on 0-255."""

from collections.abc import Callable

import cv2
import numpy as np

Rng = np.random.Generator


def _places(frame: np.ndarray) -> np.ndarray:
    """The row and the column of each pixel."""
    return np.indices(frame.shape, np.float32)


def _mesh(frame: np.ndarray, rng: Rng) -> np.ndarray:
    """Behind a wire guard."""
    y, x = _places(frame) + rng.uniform(0, 17, (2, 1, 1))
    return np.where(((x + y) % 17 < 1.5) | ((x - y) % 17 < 1.5), 0.4 * frame + 70, frame)


def _flicker(frame: np.ndarray, rng: Rng) -> np.ndarray:
    """A rolling shutter under a lamp that flickers."""
    y, _ = _places(frame)
    return frame * (0.72 + 0.28 * np.sin(y / rng.uniform(1.6, 2.4) + rng.uniform(0, 7)))


def _interlace(frame: np.ndarray, rng: Rng) -> np.ndarray:
    """Video, from a hand that moves between the two fields."""
    y, _ = _places(frame)
    return np.where(y % 2, np.roll(frame, rng.integers(3, 6), 1), frame)


def _echo(frame: np.ndarray, rng: Rng) -> np.ndarray:
    """Double glazing shows all things twice."""
    return 0.62 * frame + 0.38 * np.roll(frame, rng.integers(3, 7, 2), (0, 1))


def _ripple(frame: np.ndarray, rng: Rng) -> np.ndarray:
    """Water runs down the lens."""
    y, x = _places(frame)
    across, down = rng.uniform(0, 7, 2).tolist()
    moved = x + 1.3 * np.sin(y / 2.5 + across), y + 1.3 * np.sin(x / 3.5 + down)
    return cv2.remap(frame, *moved, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)


def _dither(frame: np.ndarray, rng: Rng) -> np.ndarray:
    """Four shades of grey, for a slow radio."""
    return 85 * np.floor(frame / 85 + rng.random(frame.shape))


CAMERAS: dict[str, Callable[[np.ndarray, Rng], np.ndarray]] = {
    "mesh": _mesh,
    "flicker": _flicker,
    "interlace": _interlace,
    "echo": _echo,
    "ripple": _ripple,
    "dither": _dither,
}
