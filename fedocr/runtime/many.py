"""Reading a list of images on several threads, with the results that one thread would give."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.threads import worker_count
from fedocr.runtime.native.library import MOST_PICTURES
from fedocr.runtime.reading import Reading

Read = Callable[[list[Any]], Iterable[Reading]]
Listed = list | tuple | np.ndarray
SelfContained = np.ndarray | str | bytes | os.PathLike
IMAGES_PER_THREAD = 16
"""Fewer would not pay for starting one."""
DEFAULT_THREADS = 4
"""At most. Each holds a copy of the network, and all take turns at Python's share of a read."""


def thread_count(images: Iterable[Any], workers: int | None) -> int:
    """A generator may reuse or close what it gave, and open files may share a position in one
    archive. So those are read one after another.
    """
    if _is_one_image(images):
        raise UserError("read_many takes a list of images. For a single one, there is read.")
    if workers is not None and workers < 1:
        raise UserError(f"workers must be 1 or more, not {workers}.")
    if not isinstance(images, Listed):
        return 1
    if not all(isinstance(image, SelfContained) for image in images):
        return 1
    most = workers or min(worker_count(None), DEFAULT_THREADS)
    return max(min(most, len(images) // IMAGES_PER_THREAD), 1)


def _is_one_image(source: object) -> bool:
    if isinstance(source, np.ndarray):
        return source.ndim == 2 or (source.ndim == 3 and source.shape[2] <= 4)
    is_whole = isinstance(source, str | bytes | bytearray | memoryview) or hasattr(source, "read")
    return is_whole or not isinstance(source, Iterable)


def _portions(images: Iterable[Any]) -> Iterator[tuple[int, list[Any]]]:
    """Each with its first position. A list's iterator gives each item to only one thread."""
    if not isinstance(images, Listed):
        return enumerate([image] for image in images)
    starts = range(0, len(images), MOST_PICTURES)
    return iter([(start, list(images[start : start + MOST_PICTURES])) for start in starts])


def read_all(reads: Sequence[Read], images: Iterable[Any]) -> list[Reading]:
    """One thread for each of `reads`, the caller's among them. Raises the first image's error."""
    waiting = _portions(images)
    readings: dict[int, Reading] = {}
    errors: dict[int, Exception] = {}
    is_over = False

    def work(read: Read) -> None:
        for position, some in waiting:
            try:
                for reading in read(some):
                    readings[position] = reading
                    position += 1
            except UserError as error:
                errors[position] = UserError(f"images[{position}]: {error}")
            except Exception as error:
                errors[position] = error
            if errors or is_over:
                return

    if len(reads) == 1:
        work(reads[0])
    else:
        # Decoding sets the process's warning filters and restores them, which threads would mix up.
        with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor(len(reads) - 1) as pool:
            try:
                others = [pool.submit(work, read) for read in reads[1:]]
                work(reads[0])
            finally:
                is_over = True
            for other in others:
                other.result()
    if errors:
        raise errors[min(errors)]
    return [readings[position] for position in range(len(readings))]
