"""Training on generated lines: what the server can do before it has heard from any client."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

import numpy as np

from fedocr.core.spec import ModelSpec
from fedocr.data.augment import STEPS
from fedocr.data.synth.source import GeneratedLines
from fedocr.models.masks import mask_batches
from fedocr.tasks.text.device.batches import NO_TEXT_CHANCE, Batch, Stream, batches
from fedocr.training.settings import LocalSettings

RECENT_LINES = 1000
SORTED_BATCHES = 16
Item = TypeVar("Item")


def has_masks(spec: ModelSpec) -> bool:
    """Whether generated batches have a target for each pixel, which only Keras can train on."""
    return spec.coding == "salience"


def generated_batches(
    source: GeneratedLines, settings: LocalSettings, hardness: float = 1.0
) -> Iterator[Batch]:
    """Below a `hardness` of 1, more lines are plain and each augmentation is rarer."""
    if hardness < 1:
        chances = {name: chance for name, (_, chance) in STEPS.items()}
        chances |= {"no_text": NO_TEXT_CHANCE} | settings.augment
        fewer = {name: hardness * chance for name, chance in chances.items()}
        source, settings = source.eased(hardness), settings.model_copy(update={"augment": fewer})
    if has_masks(source.spec):
        return mask_batches(source, settings)
    rng, count = np.random.default_rng(settings.seed), settings.steps * settings.batch_size
    if source.spec.coding == "stepwise":  # Its alphabets are large, so each line is a new one.
        stream = _by_width((source.draw(rng) for _ in range(count)), settings.batch_size, rng)
    else:
        stream = _reused(source, count, rng)
    return batches(stream, source.spec, settings, rng)


def _reused(source: GeneratedLines, count: int, rng: np.random.Generator) -> Stream:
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


def rate_at(progress: float, final: float = 0.0) -> float:
    """The share of the learning rate: a quick rise, a plateau, and a long straight fall."""
    return min(progress / 0.03, 1, final + (1 - final) * (1 - progress) / 0.6)


def prefetched(items: Iterator[Item]) -> Iterator[Item]:
    """Make the next item on another thread while this one is in use."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = thread.submit(next, items, None)
            yield item
