"""Training on generated lines: what the server can do before it has heard from any client."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from typing import TypeVar

import numpy as np

from fedocr.data.synth.source import GeneratedLines
from fedocr.runtime.network import Network
from fedocr.training.batches import Batch, batches
from fedocr.training.local import Learner
from fedocr.training.settings import LocalSettings

Item = TypeVar("Item")


def generated_batches(source: GeneratedLines, settings: LocalSettings) -> Iterator[Batch]:
    rng = np.random.default_rng(settings.seed)
    lines = (source.draw(rng) for _ in range(settings.steps * settings.batch_size))
    return batches(lines, source.spec, settings, rng)


def warm_start(
    network: Network,
    weights: np.ndarray,
    source: GeneratedLines,
    settings: LocalSettings,
    on_step: Callable[[float], None],
) -> np.ndarray:
    learner = Learner(network, weights, settings)
    for step, batch in zip(count(1), prefetched(generated_batches(source, settings))):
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
