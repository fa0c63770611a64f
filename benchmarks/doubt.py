"""Whether careless crops are read, and whether those that cannot be read are doubted.

python benchmarks/doubt.py DATA RUNS

RUNS has, or gets, models of the tight `watermeter` lines and of generated digits, without a base.
The crops are cut from the test frames of `water_frames`. Each model is also read without its
closer look.
"""

import argparse
from collections.abc import Callable, Iterable
from dataclasses import replace
from operator import eq
from pathlib import Path

import cv2
import numpy as np
from accuracy import DIRICHLET
from running import print_row, simulated

from fedocr import Recognizer
from fedocr.core.boxes import corners_of, cut_line, rectangle, size_of
from fedocr.core.images import load_image
from fedocr.core.sample import Sample
from fedocr.data.labels import read_labels
from fedocr.data.synth.fonts import find_fonts
from fedocr.data.synth.render import Renderer
from fedocr.data.synth.source import DIGITS, STICKER
from fedocr.data.synth.texts import random_strings
from fedocr.runtime.modelfile import ModelFile

SURE = 0.9
LINES_A_LENGTH = 250
CROPS = {
    "tight": [{}],
    "25% margin": [{"margin": 0.25}],
    "50% margin": [{"margin": 0.5}],
    "tilted by 8 degrees": [{"tilt": 8}, {"tilt": -8}],
    "shifted by 10%": [{"shift": 0.1}, {"shift": -0.1}],
    "shifted by 20%": [{"shift": 0.2}, {"shift": -0.2}],
    "50% margin, shifted by 10%": [{"margin": 0.5, "shift": s} for s in (0.1, -0.1)],
    "50% margin, shifted by 20%": [{"margin": 0.5, "shift": s} for s in (0.2, -0.2)],
}


def crop(sample: Sample, margin: float = 0.0, shift: float = 0.0, tilt: float = 0.0) -> np.ndarray:
    """The `margin` on each side is a share of the line's height, and the `shift` of the crop's
    width. A tilted crop is the smallest that holds the line.
    """
    corners = corners_of(sample.box)
    width, height = size_of(corners)
    line = rectangle(width, height) - np.float32([width / 2, height / 2])
    turn = cv2.getRotationMatrix2D((0, 0), tilt, 1)[:, :2]
    reach = np.abs(line @ turn.T).max(0) + margin * height
    window = (np.sign(line) * reach + (2 * shift * reach[0], 0)) @ turn
    to_frame = cv2.getPerspectiveTransform(line, corners)
    seen = cv2.perspectiveTransform(np.float32(window)[None], to_frame)[0]
    return cut_line(load_image(sample.path), seen)


def is_either_digit(text: str, label: str) -> bool:
    """A rolling wheel may be read as its label's digit, or as the one on either side of that."""
    return len(text) == len(label) and all(
        (int(a) - int(b)) % 10 in (0, 1, 9) for a, b in zip(text, label, strict=True)
    )


def report(
    name: str,
    model: ModelFile,
    lines: Iterable[tuple[np.ndarray, str]],
    is_right: Callable[[str, str], bool] = eq,
) -> None:
    images, labels = zip(*lines, strict=True)
    once = replace(model, doubt=replace(model.doubt, closer_look=False))
    readings, first = (list(map(Recognizer(each).read, images)) for each in (model, once))
    right, at_first = (
        np.array(list(map(is_right, (r.text for r in each), labels))) for each in (readings, first)
    )
    confidence = np.array([reading.confidence for reading in readings])
    sure, likely = confidence >= SURE, confidence > 0.5
    shares = (right, at_first, right & sure, ~right & sure, ~right & likely)
    print_row(name, len(labels), *(f"{share.mean():.1%}" for share in shares))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    options = parser.parse_args()
    tight = ["--data", options.data / "watermeter/train.csv", *DIRICHLET]
    meters = ModelFile.load(simulated(options.runs / "watermeter", *tight, "--base", "none"))
    recipe = Path(__file__).parents[1] / "simulations/demo.toml"
    digits = ModelFile.load(simulated(options.runs / "demo", recipe, "--base", "none"))
    sure = (f"right at {SURE}", f"wrong at {SURE}", "wrong over 0.5")
    print_row("lines", "count", "right", "without a closer look", *sure)
    frames = read_labels(options.data / "water_frames/test.csv")
    for name, ways in CROPS.items():
        report(name, meters, ((crop(s, **way), s.text) for way in ways for s in frames))

    renderer, rng = Renderer(find_fonts(DIGITS), 32), np.random.default_rng(17)
    for name, lengths, rolled in (
        ("8 digits", [8], 0),
        ("6, 7, 9 or 10 digits", [6, 7, 9, 10], 0),
        ("8 digits, a wheel rolling", [8], 1),
    ):
        texts = [random_strings(DIGITS, n, n)(rng) for n in lengths * LINES_A_LENGTH]
        style = replace(STICKER, rolled=rolled)
        lines = ((renderer.render(text, style, rng).image, text) for text in texts)
        report(name, digits, lines, is_either_digit if rolled else eq)


if __name__ == "__main__":
    main()
