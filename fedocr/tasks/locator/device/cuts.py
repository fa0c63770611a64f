"""The recognizer's training lines, cut from their frames anew each time, as a locator might."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from fedocr.core.boxes import Corners, size_of, widened
from fedocr.core.frames import Frame
from fedocr.core.preprocess import inputs_of, scale_line
from fedocr.core.spec import ModelSpec
from fedocr.data.lines import Lines
from fedocr.runtime.coding import coding_for
from fedocr.runtime.network import Network
from fedocr.tasks.locator.device.proposals import Example
from fedocr.training.batches import Stream

Rng = np.random.Generator
LEAST_MARGINS, MOST_MARGINS = (-0.03, -0.07) * 2, (0.3, 0.12) * 2
JITTER = 0.05
"""In line heights."""
SHUFFLED_SHARE, PROBED_LINES, EVEN_PITCH = 0.6, 16, 0.7


def cut_lines(frames: Lines, drawn: Sequence[Example], spec: ModelSpec, rng: Rng) -> Stream:
    for example in drawn:
        assert example.corners is not None
        frame, corners = Frame(frames.line(example.position)), _jittered(example.corners, rng)
        yield scale_line(frame.cut(corners, spec.height), spec), frames.text(example.position)


def _jittered(corners: Corners, rng: Rng) -> Corners:
    margins = rng.uniform(LEAST_MARGINS, MOST_MARGINS).tolist()
    moves = JITTER * min(size_of(corners)) * rng.normal(size=(4, 2))
    return (widened(corners, *margins) + moves).astype(np.float32)


def with_shuffled_characters(
    stream: Stream, network: Network, weights: np.ndarray, rng: Rng
) -> Stream:
    """A few dozen readings are soon learnt by heart. With their characters shuffled they are not.

    That needs characters of one width, as on a counter: the model must still read most of them.
    """
    spec, first = network.spec, list(islice(stream, PROBED_LINES))
    is_even = False
    is_slotted = spec.coding == "slots" and spec.direction == "visual"
    if first and is_slotted and spec.min_length == spec.max_length > 1:
        lines, texts = zip(*(_shuffled(*item, rng) for item in first), strict=True)
        inputs = inputs_of(lines, spec)
        likeliest = network.forward(weights, inputs)[..., 1:].argmax(2) + 1
        is_even = (likeliest == coding_for(spec).encode(texts)).mean() >= EVEN_PITCH
    for part in (first, stream):
        for line, text in part:
            shuffles = is_even and rng.random() < SHUFFLED_SHARE
            yield _shuffled(line, text, rng) if shuffles else (line, text)


def _shuffled(line: np.ndarray, text: str, rng: Rng) -> tuple[np.ndarray, str]:
    if not 1 < len(text) <= line.shape[1]:
        return line, text
    cells, order = np.array_split(line, len(text), axis=1), rng.permutation(len(text))
    return np.hstack([cells[i] for i in order]), "".join(text[i] for i in order)
