"""Warm starts that were trained before: in the user's cache folder, and within a sweep."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from fedocr.core.cache import Cache, digest, key_of
from fedocr.core.terminal import note
from fedocr.run import options
from fedocr.run.job import Job
from fedocr.tasks.text.server.task import TextTask

WARM_STARTS = Cache("warm-starts", "weights", b"fedocr warm start 1\n")
_ROUND_GROUPS = (
    options.DataOptions,
    options.RoundOptions,
    options.SimulationOptions,
    options.SplitOptions,
    options.AdversaryOptions,
    options.PrivacyOptions,
)
_WITHOUT_EFFECT = {
    *("rounds", "local_steps", "batch_size", "learning_rate", "rehearsal", "calibrate"),
    *("locator_share", "pattern", "test", "workers", "from_python", "sweep"),
    *("init", "fonts", "words", "charset"),  # Their contents count, and not their paths.
}.union(*(group.model_fields for group in _ROUND_GROUPS))
"""Any other setting counts, so that a new one can cost a hit but never give wrong weights."""

_recent: ContextVar[deque[tuple[str, np.ndarray]] | None] = ContextVar("recent", default=None)


@contextmanager
def shared_warm_starts() -> Iterator[None]:
    """Runs within it also share, in memory, the warm starts that may not be stored."""
    token = _recent.set(deque(maxlen=8))
    try:
        yield
    finally:
        _recent.reset(token)


def warm_weights(job: Job, start: np.ndarray, train: Callable[[], np.ndarray]) -> np.ndarray:
    """What `train` would give from the weights `start`."""
    folder, recent = WARM_STARTS.folder if _may_be_stored(job) else None, _recent.get()
    if folder is None and recent is None:
        return train()
    key = _key(job, start)
    if (weights := dict(recent or ()).get(key)) is not None:
        return weights.copy()
    if folder and (content := WARM_STARTS.load(key)):
        note(f"The warm start comes from the cache in {folder}.")
        weights = np.frombuffer(content, "<f4").copy()
    else:
        weights = train()
        if folder:
            WARM_STARTS.save(key, weights.astype("<f4").tobytes())
    if recent is not None:
        recent.append((key, weights.copy()))
    return weights


def _may_be_stored(job: Job) -> bool:
    """An initial model or a word list may hold private text. Another package's code may change."""
    code = (each for part in job.task.parts for each in (part, part.family))
    is_ours = all(type(each).__module__.startswith("fedocr.") for each in code)
    return is_ours and job.init is None and not job.plan.recipe.words


def _key(job: Job, start: np.ndarray) -> str:
    task = job.task
    facts: list[object] = [
        [(type(part).__qualname__, part.spec, part.seed) for part in task.parts],
        job.plan.recipe.model_dump_json(exclude=_WITHOUT_EFFECT),
        job.offered and job.offered.training_hash,
        job.init and len(job.init.parts),
        digest(start.tobytes()),
    ]
    if isinstance(task, TextTask):
        facts += [list(task.words), [digest(font.source) for font in task.generated.fonts]]
    return key_of(facts)
