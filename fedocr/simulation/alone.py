"""`--alone`: what each client gains by federating, on its own lines."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.progress import progress
from fedocr.data.lines import Lines
from fedocr.run.job import Job
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.recognizer import Recognizer
from fedocr.simulation.engines import Clients
from fedocr.training.local import learn
from fedocr.training.reweight import with_weights
from fedocr.training.state import RunState

COMPARED = ("start", "alone", "together")
Scorer = Callable[[Lines], int]
"""Counts the lines that a model reads right."""


@dataclass(frozen=True)
class OwnLines:
    """By client, lines of its own kind that nothing trains on. A client without any is left out."""

    source: str
    lines: dict[str, Lines]

    @classmethod
    def of(cls, clients: Clients, test: Lines | None) -> "OwnLines":
        """The test lines, if each one's group is a client. Otherwise the held-out ones."""
        places = defaultdict(list)
        for position, sample in enumerate(test.samples if test else ()):
            places[sample.group].append(position)
        if test and places.keys() <= clients.keys():
            return cls("test", {n: test.select(places[n]) for n in clients if n in places})
        if held_out := {name: lines for name, (_, lines) in clients.items() if lines}:
            return cls("held_out", held_out)
        raise UserError(
            "--alone and --personal score each client on its own lines, and none are held out. "
            "Raise --holdout, or give --split group a --test set of the same groups."
        )

    def shares(self, models: Sequence[str], right: dict[str, list[int]]) -> dict[str, Any]:
        """For the summary, from how many of each client's lines each of the models read."""

        def of(counts: Sequence[int], lines: int) -> dict[str, Any]:
            return {"lines": lines} | {m: n / lines for m, n in zip(models, counts, strict=True)}

        total = of(np.sum(list(right.values()), 0).tolist(), sum(map(len, self.lines.values())))
        each = {name: of(counts, len(self.lines[name])) for name, counts in right.items()}
        return {"scored_on": self.source} | total | {"clients": each}


def compare_with_alone(
    job: Job, state: RunState, clients: Clients, own: OwnLines, model: ModelFile
) -> dict[str, Any]:
    """Each of `own` is read by the run's start, by its client's own model, and by the `model`."""
    visits = Counter(name for record in state.history for name in record["participants"])
    start, together = scorer_of(job, model, state.start_weights), shared_scorer(job, model, state)

    def lines_right(name: str) -> list[int]:
        weights = trained_alone(job, state, clients[name][0], max(visits[name], 1))
        alone = scorer_of(job, model, weights)
        return [count(own.lines[name]) for count in (start, alone, together)]

    right = {}
    with progress("each client alone", len(own.lines)) as advance:
        for name, counts in zip(own.lines, job.pool.map(lines_right, own.lines), strict=True):
            right[name] = counts
            advance("")
    return own.shares(COMPARED, right)


def trained_alone(job: Job, state: RunState, lines: Lines, turns: int) -> np.ndarray:
    """From the run's start, in turns like those of its rounds, and down the same schedule."""
    schedule, share, weights = job.plan.schedule, job.plan.server.rehearsal, state.start_weights
    steps = math.ceil(schedule.local.steps / (1 - share))  # Generated lines come on top.
    for turn in range(turns if state.round else 0):
        number = 1 + turn * state.round // turns
        settings = schedule.settings(number, 1, steps=steps, proximal_mu=0.0)
        reading = job.reading_weights(weights)
        lessons = job.task.central_lessons(lines, job.client_network, reading, settings, share)
        weights, _ = learn(lessons, weights, settings, None)
    return weights


def shared_scorer(job: Job, model: ModelFile, state: RunState) -> Scorer:
    if model.training_graphs:
        return partial(_right, Recognizer(model))
    return scorer_of(job, model, state.weights)


def scorer_of(job: Job, model: ModelFile, weights: np.ndarray) -> Scorer:
    """It reads as the `model` does, whose calibration does not hold for other weights."""
    weights = job.reading_weights(weights)
    if not model.training_graphs:  # Each client's model would need a conversion of its own.
        return partial(_right_in_batches, job, weights)
    other = with_weights(model, weights, job.client_network)
    return partial(_right, Recognizer(replace(other, doubt=replace(model.doubt, calibration=None))))


def _right(recognizer: Recognizer, lines: Lines) -> int:
    pairs = zip(lines, lines.texts, strict=True)
    return sum(recognizer.read_example(line).text == text for line, text in pairs)


def _right_in_batches(job: Job, weights: np.ndarray, lines: Lines) -> int:
    scores = job.task.objective.test_scores(job.client_network, weights, lines)
    return round(scores["line_accuracy"] * len(lines))
