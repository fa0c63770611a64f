"""Training on generated lines: what the server can do before it has heard from any client."""

from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from fedocr.data.augment import STEPS
from fedocr.training.batches import NO_TEXT_CHANCE, Stream, batches
from fedocr.training.objective import Batch
from fedocr.training.settings import LocalSettings

if TYPE_CHECKING:  # It needs fontTools, which a device lacks.
    from fedocr.data.synth.source import GeneratedLines

RECENT_LINES = 1000
SORTED_BATCHES = 16


def eased(
    source: "GeneratedLines", settings: LocalSettings, hardness: float
) -> tuple["GeneratedLines", LocalSettings]:
    """Below a `hardness` of 1, more lines are plain and each augmentation is rarer."""
    if hardness >= 1:
        return source, settings
    chances = {name: chance for name, (_, chance) in STEPS.items()}
    chances |= {"no_text": NO_TEXT_CHANCE} | settings.augment
    fewer = {name: hardness * chance for name, chance in chances.items()}
    return source.eased(hardness), settings.model_copy(update={"augment": fewer})


def reused_batches(source: "GeneratedLines", settings: LocalSettings) -> Iterator[Batch]:
    rng, count = np.random.default_rng(settings.seed), settings.steps * settings.batch_size
    return batches(_reused(source, count, rng), source.spec, settings, rng)


def sorted_batches(source: "GeneratedLines", settings: LocalSettings) -> Iterator[Batch]:
    rng, count = np.random.default_rng(settings.seed), settings.steps * settings.batch_size
    stream = _by_width((source.draw(rng) for _ in range(count)), settings.batch_size, rng)
    return batches(stream, source.spec, settings, rng)


def _reused(source: "GeneratedLines", count: int, rng: np.random.Generator) -> Stream:
    """Every other line is a recent one again: augmentation makes it new, at half the cost."""
    recent: deque[tuple[np.ndarray, str]] = deque(maxlen=RECENT_LINES)
    for index in range(count):
        if index % 2 and len(recent) == RECENT_LINES:
            yield recent[0]
        else:
            recent.append(source.draw(rng))
            yield recent[-1]


def _by_width(stream: Stream, batch_size: int, rng: np.random.Generator) -> Stream:
    """Lines of like width share a batch, for a network that skips the padding."""
    while window := list(islice(stream, SORTED_BATCHES * batch_size)):
        window.sort(key=lambda item: item[0].shape[1])
        for start in rng.permutation(range(0, len(window), batch_size)):
            yield from window[start : start + batch_size]
