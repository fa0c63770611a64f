"""Augmented batches, from labelled lines or from the generator."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from fedocr.core.preprocess import inputs_of, pad_line, resize, to_unit
from fedocr.core.spec import ModelSpec
from fedocr.data.augment import augment, clutter, shapes
from fedocr.data.lines import Lines
from fedocr.runtime.coding import coding_for
from fedocr.runtime.network import CHUNK, Network
from fedocr.runtime.recognizer import turn
from fedocr.training.careless import CarelessCrops
from fedocr.training.objective import Batch
from fedocr.training.settings import LocalSettings

Stream = Iterator[tuple[np.ndarray, str]]
"""Scaled uint8 lines with their texts."""

NO_TEXT_CHANCE = 0.04
"""How often a line is replaced by clutter, or turned upside down, and labelled as empty."""
PROBED_LINES = 16
DOUBTFUL = np.log(0.01)
TURNED_ADVANTAGE = np.log(1000)


def batches(
    stream: Stream, spec: ModelSpec, settings: LocalSettings, rng: np.random.Generator
) -> Iterator[Batch]:
    coding = coding_for(spec)
    no_text = settings.augment.get("no_text", NO_TEXT_CHANCE)
    careless = CarelessCrops(spec, settings.careless, rng) if settings.careless else None
    while drawn := list(islice(stream, settings.batch_size)):
        pixels, targets = [], []
        for line, text in drawn:
            if not spec.stretch and settings.augment.get("warp", 1):
                width = min(round(line.shape[1] * rng.uniform(0.8, 1.2)), spec.width)
                line = resize(line, spec.height, width)
            line, target = careless(line, text) if careless else (line, coding.encode([text])[0])
            image = to_unit(line)
            if rng.random() < no_text:
                # A turned single character is too often another one, or the same.
                turnable = len(set(text)) > 1 and rng.random() < 0.7
                # Any blob can pass for one character, though hardly for a whole line.
                filler = shapes if spec.max_length == 1 and rng.random() < 0.75 else clutter
                image, target = turn(image) if turnable else filler(image.shape, rng), 0 * target
            pixels.append(pad_line(augment(image, rng, settings.augment), spec.width))
            targets.append(target)
        yield np.stack(pixels), np.stack(targets)


def labelled_stream(
    lines: Lines,
    count: int,
    network: Network,
    weights: np.ndarray,
    rng: np.random.Generator,
    upright: bool = True,
) -> Stream:
    """`count` lines in shuffled epochs, with those that lie upside down set upright."""
    first = rng.permutation(len(lines))[:count]
    turned = np.zeros(len(first), bool)
    if upright:
        turned = upside_down(lines.select(first), network, weights)
    while count > 0:
        for index in rng.permutation(len(first))[:count]:
            line = lines.line(first[index])
            yield turn(line) if turned[index] else line, lines.text(first[index])
        count -= len(first)


def upside_down(lines: Lines, network: Network, weights: np.ndarray) -> np.ndarray:
    """Which lines match their labels far better when turned by 180 degrees."""
    coding, turned = coding_for(network.spec), np.zeros(len(lines), bool)

    def likelihood(positions: np.ndarray, turning: bool) -> np.ndarray:
        chosen = [turn(lines.line(p)) if turning else lines.line(p) for p in positions]
        inputs = inputs_of(chosen, network.spec)
        targets = coding.encode([lines.text(p) for p in positions])
        return coding.log_likelihood(network.forward(weights, inputs), targets)

    probed = PROBED_LINES if len(lines) > PROBED_LINES else CHUNK
    for start in range(0, len(lines), probed):
        if start and not turned.any():  # Most sets have none, and looking costs a third of a step.
            break
        positions = np.arange(start, min(start + probed, len(lines)))
        upright = likelihood(positions, False)
        if (doubtful := upright < DOUBTFUL).any():
            other = likelihood(positions[doubtful], True)
            # A model that cannot read the line either way says nothing about which way is up.
            readable = other > -2 * np.array([len(lines.text(p)) for p in positions[doubtful]])
            turned[positions[doubtful]] = readable & (other > upright[doubtful] + TURNED_ADVANTAGE)
    return turned
