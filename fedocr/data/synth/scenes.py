"""Generated frames: one of a model's lines on a plate or in a window, among other things."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from fedocr.core.boxes import Corners
from fedocr.core.frames import Frame
from fedocr.data.synth.scenery import scene_around
from fedocr.data.synth.source import GeneratedLines

EMPTY_SHARE = 0.1
USES, RECENT_SCENES = 8, 64
"""Drawing a scene costs more than learning from it, so each is seen in several views."""


def draw_scene(
    source: GeneratedLines, rng: np.random.Generator, has_line: bool = True
) -> tuple[np.ndarray, Corners | None, str]:
    """A grey frame, the corners of its line, and its text."""
    line, text = source.draw(rng)
    image, corners = scene_around(line, rng, has_line)
    return (image, corners, text) if has_line else (image, None, "")


def scene_stream(
    source: GeneratedLines, rng: np.random.Generator
) -> Iterator[tuple[Frame, Corners | None]]:
    recent: deque[tuple[Frame, Corners | None]] = deque(maxlen=RECENT_SCENES)
    while True:
        image, corners, _ = draw_scene(source, rng, rng.random() >= EMPTY_SHARE)
        recent.append((Frame(image), corners))
        yield recent[-1]
        for index in rng.integers(len(recent), size=min(USES - 1, len(recent) // 2)):
            yield recent[index]
