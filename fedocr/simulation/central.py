"""Training without a federation: `fedocr train`, and the baselines of a simulation."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from fedocr.core.progress import progress
from fedocr.core.threads import prefetched
from fedocr.data.lines import Lines
from fedocr.run.job import Job
from fedocr.runtime.network import Network
from fedocr.training.local import learn
from fedocr.training.records import RoundRecord
from fedocr.training.settings import LocalSettings
from fedocr.training.state import RunState

BASELINE_ROUNDS, BASELINE_BATCH = 20, 32


def central_round(job: Job, lines: Lines, state: RunState) -> tuple[RunState, RoundRecord]:
    settings = job.plan.schedule.settings(state.round + 1, 1)
    weights, loss = _fit(job, job.network, state.weights, lines, settings, state.mask)
    return replace(state, weights=weights), {"counted": True, "loss": loss}


def _fit(
    job: Job,
    network: Network,
    weights: np.ndarray,
    lines: Lines,
    settings: LocalSettings,
    mask: np.ndarray | None = None,
) -> tuple[np.ndarray, float]:
    reading, rehearsal = job.reading_weights(weights), job.plan.server.rehearsal
    lessons = job.task.central_lessons(lines, network, reading, settings, rehearsal)
    ahead = (replace(lesson, batches=prefetched(lesson.batches)) for lesson in lessons)
    return learn(ahead, weights, settings, mask)


def baselines(
    job: Job, state: RunState, everyone: Lines, clients: dict[str, Lines], test: Lines
) -> dict[str, Any]:
    """From the federation's starting weights, and seeing as many lines as it did."""
    each_visit = job.plan.schedule.local.steps * job.plan.schedule.local.batch_size
    visits = Counter(name for record in state.history for name in record["participants"])

    def train_and_score(lines: Lines, budget: int, network: Network) -> dict[str, Any]:
        steps = -(-budget // BASELINE_BATCH)
        rounds, weights = min(BASELINE_ROUNDS, steps), state.start_weights
        for index in range(rounds):
            settings = job.plan.schedule.settings(
                1 + index * state.round // rounds,
                1 + index,
                steps=(steps + index) // rounds,
                batch_size=BASELINE_BATCH,
                proximal_mu=0.0,
            )
            weights, _ = _fit(job, network, weights, lines, settings)
        return job.task.objective.test_scores(network, job.reading_weights(weights), test)

    with progress("baselines", 1 + len(clients)) as advance:
        budgets = [visits.total(), *(visits[name] for name in clients)]
        results = []
        for result in job.pool.map(
            lambda lines, budget: train_and_score(lines, budget * each_visit, job.client_network),
            [everyone, *clients.values()],
            budgets,
        ):
            results.append(result)
            advance("")
    alone = dict(zip(clients, (result["line_accuracy"] for result in results[1:]), strict=True))
    return {
        "centralized": results[0],
        "alone": {
            "line_accuracy": float(np.mean(list(alone.values()))),
            "best_line_accuracy": max(alone.values()),
            "clients": alone,
        },
    }
