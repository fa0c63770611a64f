"""Getting a round's updates from its cohort: summed as they come, or as a sum of masked ones."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import numpy as np
from flwr.app import RecordDict

from fedocr.core.terminal import note
from fedocr.federation.server.robust import ROBUST
from fedocr.federation.steps import sums as steps
from fedocr.federation.steps.compression import Upload
from fedocr.federation.steps.masking.server import Aborted, secure_sum
from fedocr.federation.wire.exchange import Exchange
from fedocr.federation.wire.messages import MAX_CHANGE, MAX_EXAMPLES, Request, Update
from fedocr.privacy.clipping import norm
from fedocr.run.job import Job
from fedocr.training.settings import LocalSettings


@dataclass(frozen=True)
class Cohort:
    sampled: int
    nodes: list[int]
    """Those whose updates count."""
    updates: list[Update] = field(default_factory=list)
    """Their weighted mean alone, unless a robust strategy must compare them. None under DP."""
    total: np.ndarray | None = None
    """The sum of the summands, under differential privacy."""
    loss: float | None = None
    aborted: str | None = None

    @classmethod
    def train(
        cls, job: Job, exchange: Exchange, common: Request, trainees: Mapping[int, int]
    ) -> "Cohort":
        """`trainees` gives each sampled node the number of its random stream."""
        settings = {node: settings_for(job, common, trainee) for node, trainee in trainees.items()}
        gather = cls._masked if job.recipe.secure_aggregation else cls._one_by_one
        return gather(job, exchange, common, common.contents(settings))

    @classmethod
    def _one_by_one(
        cls, job: Job, exchange: Exchange, common: Request, requests: dict[int, RecordDict]
    ) -> "Cohort":
        layout, kept, weight = job.network.layout, list[Update](), 0
        upload = Upload.of(common, layout)
        total = np.zeros(
            steps.summand_coding(common, layout).size if common.private else layout.size
        )

        def add(content: RecordDict) -> float | None:
            nonlocal total, weight
            update = steps.bounded(upload.parse(content), common, layout)
            if common.private:
                total += steps.summand(update, common, layout)
            elif job.recipe.strategy in ROBUST:
                kept.append(update)
            else:  # Where updates are clipped, a bad client would claim the most examples.
                examples = 1 if common.clip else update.examples
                total += update.change * np.float32(examples)
                weight += examples
            return update.loss

        valid = exchange.ask("train", requests, add)
        if common.private:
            return cls(len(requests), list(valid), total=total)
        updates = [Update((total / weight).astype(np.float32), 1)] if weight else kept
        losses = [loss for loss in valid.values() if loss is not None]
        return cls(len(requests), list(valid), updates, loss=fmean(losses) if losses else None)

    @classmethod
    def _masked(
        cls, job: Job, exchange: Exchange, common: Request, requests: dict[int, RecordDict]
    ) -> "Cohort":
        layout = job.network.layout
        coding = steps.summand_coding(common, layout)
        try:
            total, nodes = secure_sum(exchange, requests, coding, job.recipe.need("quorum"))
            _check_sum(total, len(nodes), common)
        except Aborted as reason:
            note(f"round {common.round}: secure aggregation aborted: {reason}")
            return cls(len(requests), [], aborted=str(reason))
        if common.private:
            return cls(len(requests), nodes, total=total)
        mean = steps.spread(total[:-1] / total[-1], common, layout)
        return cls(len(requests), nodes, [Update(mean, 1)])

    def attendance(self, job: Job, exchange: Exchange) -> dict[str, Any]:
        return {
            "sampled": self.sampled,
            "participants": [job.name_of(node) for node in self.nodes],
            "absent": {job.name_of(node): reason for node, reason in exchange.absent.items()},
        } | ({"aborted": self.aborted} if self.aborted else {})


def settings_for(job: Job, common: Request, trainee: int) -> LocalSettings:
    """A private update spends its bounded norm on the gradient alone, and the server applies the
    schedule, so that one clip norm suits every round.
    """
    plain = {"optimizer": "sgd", "weight_decay": 0.0, "learning_rate": job.recipe.learning_rate}
    changes = plain if common.private else {}
    return job.local_settings(common.round, trainee, **changes)


def _check_sum(total: np.ndarray, clients: int, common: Request) -> None:
    """The server cannot validate masked updates, only their sum."""
    if common.private and common.clip:
        possible = norm(total[:-1]) <= clients * common.clip
    else:
        possible = clients <= total[-1] <= clients * MAX_EXAMPLES
        possible = possible and np.abs(total[:-1]).max() <= MAX_CHANGE * total[-1]
    if not possible:
        raise Aborted("valid updates cannot add up to this sum")
