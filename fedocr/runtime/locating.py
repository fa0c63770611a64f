"""Finding the line in a frame: a first look at all of it, and then closer ones at the answer."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fedocr.core.boxes import size_of
from fedocr.core.frames import Frame, View, close_view, square_view, to_frame, whole_view
from fedocr.core.preprocess import standardize, to_unit
from fedocr.runtime.box_coding import NUMBERS, Found, decode_box
from fedocr.runtime.litert import Graph
from fedocr.runtime.modelfile import ModelFile

CLOSE_LOOKS = 3
SETTLED = 0.15
"""Corners that move by less than this many line heights need no further look."""
SURE = 0.8
FAINT = 0.05
"""Below this score there is no line."""
ZOOMS = (2, 4)
TILE_STRIDE = 0.7


class Finder:
    """`run` takes standardized [views, size, size, 1], and gives [views, cells, numbers]."""

    def __init__(self, run: Callable[[np.ndarray], np.ndarray], size: int) -> None:
        self._run, self._size = run, size

    @classmethod
    def of(cls, locator: ModelFile) -> "Finder":
        """On a model file's read graph. Threads may share it."""
        graph, size, lock = Graph(locator.read_graph), locator.spec.height, threading.Lock()
        cells = math.isqrt(graph.output_shapes[0][1]) ** 2
        if (graph.input_shapes, graph.output_shapes) != (
            [(1, size, size, 1)],
            [(1, cells, 1 + NUMBERS)],
        ):
            raise ValueError("its locator's graph does not fit its manifest")

        def run(views: np.ndarray) -> np.ndarray:
            with lock:
                return np.concatenate([graph(view[None])[0] for view in views])

        return cls(run, size)

    def find(self, frames: Sequence[Frame]) -> list[Found]:
        """The likeliest place in each. The search widens only while there is no sure one."""
        best = self._settled(frames, self._look(frames, [whole_view(frame) for frame in frames]))
        for index, frame in enumerate(frames):
            searches = _wider_searches(frame, self._size)
            while best[index].score < SURE and (views := next(searches, None)):
                first = max(self._look([frame] * len(views), views), key=_score)
                if first.score >= FAINT:
                    best[index] = max(best[index], *self._settled([frame], [first]), key=_score)
        return best

    def propose(self, frames: Sequence[Frame], rng: "np.random.Generator") -> list[Found]:
        """Cheaper: each search starts from one view, and now and then not from the whole."""
        views = []
        for frame in frames:
            searches = [[whole_view(frame)], *_wider_searches(frame, self._size)]
            search = searches[0 if rng.random() < 0.7 else rng.integers(len(searches))]
            views.append(search[rng.integers(len(search))])
        return self._settled(frames, self._look(frames, views), looks=2)

    def _settled(
        self, frames: Sequence[Frame], first: Sequence[Found], looks: int = CLOSE_LOOKS
    ) -> list[Found]:
        found, moving = list(first), list(range(len(frames)))
        for _ in range(looks):
            views = [close_view(found[index].corners) for index in moving]
            seen = zip(moving, self._look([frames[i] for i in moving], views), strict=True)
            moving = []
            for index, new in seen:
                move = _move(found[index], new)
                # Around a true line the looks agree. Around anything else they wander.
                found[index] = Found(new.corners, new.score * min(math.exp(1 - 2 * move), 1))
                moving += [index] * (move >= SETTLED)
            if not moving:
                break
        return found

    def _look(self, frames: Sequence[Frame], views: Sequence[View]) -> list[Found]:
        shown = (f.show(view, self._size) for f, view in zip(frames, views, strict=True))
        inputs = np.array([standardize(to_unit(image)) for image in shown])
        answers = map(decode_box, self._run(inputs[..., None]))
        return [
            Found(to_frame(answer.corners, view), answer.score)
            for answer, view in zip(answers, views, strict=True)
        ]


def _wider_searches(frame: Frame, size: int) -> Iterator[list[View]]:
    """The frame on its sides and its head, and then tiles, for a line that is small."""
    yield [whole_view(frame, quarters * math.pi / 2) for quarters in (1, 2, 3)]
    for zoom in ZOOMS:
        if (side := max(frame.width, frame.height) / zoom) >= 1.5 * size:
            columns, rows = (_tile_middles(length, side) for length in (frame.width, frame.height))
            yield [square_view((x, y), side) for y in rows for x in columns]


def _score(found: Found) -> float:
    return found.score


def _move(old: Found, new: Found) -> float:
    """In line heights, whichever way up the two are."""
    before, after = old.corners.tolist(), new.corners.tolist()
    width, height = size_of(new.corners)
    distance = min(sum(map(math.dist, after, way)) for way in (before, before[2:] + before[:2])) / 4
    return distance / max(height, width / 6, 1)


def _tile_middles(size: int, side: float) -> list[float]:
    if size <= side:
        return [size / 2]
    count = math.ceil((size - side) / (TILE_STRIDE * side)) + 1
    return np.linspace(side / 2, size - side / 2, count).tolist()
