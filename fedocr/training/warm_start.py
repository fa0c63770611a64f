"""Training on generated lines: what the server can do before it has heard from any client."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from fedocr.data.synth.source import GeneratedLines
from fedocr.runtime.network import Network
from fedocr.training.batches import Batch, Stream, batches
from fedocr.training.local import Learner
from fedocr.training.settings import LocalSettings

RECENT_LINES = 1000
Item = TypeVar("Item")


def generated_batches(source: GeneratedLines, settings: LocalSettings) -> Iterator[Batch]:
    rng = np.random.default_rng(settings.seed)
    return batches(
        _reused(source, settings.steps * settings.batch_size, rng), source.spec, settings, rng
    )


def _reused(source: GeneratedLines, count: int, rng: np.random.Generator) -> Stream:
    """Every other line is a recent one again: augmentation makes it new, at half the cost."""
    recent: deque[tuple[np.ndarray, str]] = deque(maxlen=RECENT_LINES)
    for index in range(count):
        if index % 2 and len(recent) == RECENT_LINES:
            yield recent[0]
        else:
            recent.append(source.draw(rng))
            yield recent[-1]


def warm_start(
    network: Network,
    weights: np.ndarray,
    source: GeneratedLines,
    settings: LocalSettings,
    on_step: Callable[[float], None],
) -> np.ndarray:
    learner = Learner(network, weights, settings)
    for step, batch in enumerate(prefetched(generated_batches(source, settings)), 1):
        progress = step / (settings.steps + 1)
        on_step(learner.step(batch, rate=min(progress / 0.03, 1, (1 - progress) / 0.6)))
    return learner.weights


def prefetched(items: Iterator[Item]) -> Iterator[Item]:
    """Make the next item on another thread while this one is in use."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = thread.submit(next, items, None)
            yield item
