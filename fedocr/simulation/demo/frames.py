"""The demo's frames. A site is a meter reader, with one camera and a district of meters."""

from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np

from fedocr.core.boxes import Corners, rectangle
from fedocr.core.files import write_atomic
from fedocr.core.sample import Sample
from fedocr.core.seeds import Stream, random_stream
from fedocr.core.written import OutputFolder, Outputs
from fedocr.data.labels import write_labels
from fedocr.data.saving import png
from fedocr.data.synth.scenery import scribble
from fedocr.simulation.demo.cameras import CAMERAS, Rng
from fedocr.simulation.demo.typefaces import MAKES, counter

WIDTH, HEIGHT, DIGITS = 320, 240, 5
FRAMES = Outputs("frames", lambda folder: ())


def save_frames(folder: Path, seed: int, labelled: int, held_out: int) -> None:
    """`train.csv` and `test.csv`, with so many frames a site. Both are drawn in the same way."""
    parts = {"train": (Stream.DEMO_LINES, labelled), "test": (Stream.DEMO_TEST_LINES, held_out)}

    def saved(part: str) -> Iterator[Sample]:
        stream, count = parts[part]
        for number in range(count):
            for index, site in enumerate(CAMERAS):
                frame, corners, text = draw_frame(site, random_stream(seed, stream, index, number))
                path = folder / part / f"{site}-{number:02}-{text}.png"
                write_atomic(path, png(frame), sync=False)
                yield Sample(str(path), text, site, box=tuple(corners.ravel().round(1).tolist()))

    with OutputFolder(folder, FRAMES).replacing(names=[f"{part}.csv" for part in parts]):
        for part in parts:
            write_labels(folder / f"{part}.csv", saved(part))


def draw_frame(site: str, rng: Rng) -> tuple[np.ndarray, Corners, str]:
    """Any reading on any make of meter: a grey frame, the corners of its line, and its text."""
    text = "".join(map(str, rng.integers(10, size=DIGITS)))
    face, corners = _meter(counter(text, str(rng.choice(list(MAKES)))), rng)
    middle = len(face) / 2, len(face) / 2
    view = cv2.getRotationMatrix2D(middle, rng.normal(0, 7), rng.uniform(0.42, 0.56))
    view[:, 2] += np.array([WIDTH, HEIGHT]) * rng.uniform(0.38, 0.62, 2) - middle
    frame = cv2.warpAffine(
        cv2.blur(face, (2, 2)), view, (WIDTH, HEIGHT), borderMode=cv2.BORDER_REPLICATE
    )
    light = cv2.resize(rng.uniform(0.65, 1.1, (3, 4)).astype(np.float32), (WIDTH, HEIGHT))
    seen = CAMERAS[site](frame * light, rng) + rng.normal(0, 4, frame.shape)
    return seen.clip(0, 255).astype(np.uint8), cv2.transform(corners[None], view)[0], text


def _meter(line: np.ndarray, rng: Rng) -> tuple[np.ndarray, Corners]:
    """A dial on a pipe, with small print around its counter."""
    side, (height, width) = 440, line.shape
    wall, pipe, rim = rng.integers(30, 170, 3).tolist()
    face, middle = np.full((side, side), wall, np.uint8), side // 2
    face[middle - 45 : middle + 45] = pipe
    for radius, shade in ((200, 15), (195, rim), (170, int(rng.integers(170, 240)))):
        cv2.circle(face, (middle, middle), radius, shade, -1, cv2.LINE_AA)
    for below in (-100, 55, 100):
        scribble(face, rng.uniform(12, 20), rng, middle + np.array([rng.normal(0, 15), below]))
    top, left = middle - 55, middle - width // 2
    face[top - 4 : top + height + 4, left - 4 : left + width + 4] = 90
    face[top : top + height, left : left + width] = 20 + line * rng.uniform(0.75, 0.92)
    return face, rectangle(width, height) + np.array([left, top], np.float32)
