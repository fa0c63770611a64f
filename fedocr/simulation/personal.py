"""`--personal`: what each client gains by adapting the shared model to its own lines."""

from typing import Any

import numpy as np

from fedocr.core.progress import progress
from fedocr.data.lines import Lines
from fedocr.run.job import Job
from fedocr.runtime.modelfile import ModelFile
from fedocr.simulation.alone import OwnLines, scorer_of, shared_scorer
from fedocr.simulation.engines import Clients
from fedocr.training.local import learn
from fedocr.training.state import RunState

RATES = (0.5, 0.3, 0.1)
"""For each of a client's further turns, the share of the run's first learning rate."""


def compare_with_personal(
    job: Job, state: RunState, clients: Clients, own: OwnLines, model: ModelFile
) -> dict[str, Any]:
    """Each of `own` is read by the shared `model`, and by its client's adaptation of it."""
    together = shared_scorer(job, model, state)

    def lines_right(name: str) -> list[int]:
        personal = scorer_of(job, model, personalized(job, state, clients[name][0]))
        return [together(own.lines[name]), personal(own.lines[name])]

    with progress("personal models", len(own.lines)) as advance:
        right = {}
        for name, counts in zip(own.lines, job.pool.map(lines_right, own.lines), strict=True):
            right[name] = counts
            advance("")
    return own.shares(("together", "personal"), right)


def personalized(job: Job, state: RunState, lines: Lines) -> np.ndarray:
    """The run's last weights, after a few more turns on these lines alone."""
    schedule, weights = job.plan.schedule, state.weights
    for turn, share in enumerate(RATES, 1):
        rate = share * schedule.local.learning_rate
        settings = schedule.settings(state.round + turn, 1, learning_rate=rate, proximal_mu=0.0)
        reading = job.reading_weights(weights)
        lessons = job.task.objective.lessons(lines, job.client_network, reading, settings)
        weights, _ = learn(lessons, weights, settings, state.mask)
    return weights
