"""Getting a round's updates from its cohort: one by one, or as a sum of masked ones."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from fedocr.federation import steps
from fedocr.federation.exchange import Exchange
from fedocr.federation.protocol import MAX_CHANGE, MAX_EXAMPLES, Request, Update
from fedocr.privacy.clipping import norm
from fedocr.privacy.secure.server import Aborted, secure_sum
from fedocr.run.job import Job
from fedocr.terminal import note


@dataclass(frozen=True)
class Cohort:
    sampled: int
    nodes: list[int]
    """Those whose updates count."""
    updates: list[Update] = field(default_factory=list)
    """Empty if they were masked."""
    total: np.ndarray | None = None
    """The sum of the summands, if they were masked."""
    aborted: str | None = None

    @classmethod
    def train(
        cls, job: Job, exchange: Exchange, common: Request, trainees: Mapping[int, int]
    ) -> "Cohort":
        """`trainees` gives each sampled node the number of its random stream."""
        layout = job.network.layout
        requests = {
            node: request_for(job, common, trainee).content() for node, trainee in trainees.items()
        }
        if not job.recipe.secure_aggregation:
            parse = partial(Update.parse, size=layout.size, mask=steps.uploaded(common, layout))
            valid = exchange.ask("train", requests, parse)
            updates = [steps.bounded(update, common, layout) for update in valid.values()]
            return cls(len(requests), list(valid), updates)
        coding = steps.summand_coding(common, layout)
        try:
            total, nodes = secure_sum(exchange, requests, coding, job.recipe.need("quorum"))
            _check_sum(total, len(nodes), common)
        except Aborted as reason:
            note(f"round {common.round}: secure aggregation aborted: {reason}")
            return cls(len(requests), [], aborted=str(reason))
        return cls(len(requests), nodes, total=total)

    def attendance(self, job: Job, exchange: Exchange) -> dict[str, Any]:
        return {
            "sampled": self.sampled,
            "participants": [job.name_of(node) for node in self.nodes],
            "absent": {job.name_of(node): reason for node, reason in exchange.absent.items()},
        } | ({"aborted": self.aborted} if self.aborted else {})


def request_for(job: Job, common: Request, trainee: int) -> Request:
    """A private update spends its bounded norm on the gradient alone, and the server applies the
    schedule, so that one clip norm suits every round.
    """
    plain = {"optimizer": "sgd", "weight_decay": 0.0, "learning_rate": job.recipe.learning_rate}
    changes = plain if common.private else {}
    return replace(common, settings=job.local_settings(common.round, trainee, **changes))


def _check_sum(total: np.ndarray, clients: int, common: Request) -> None:
    """The server cannot validate masked updates, only their sum."""
    if common.private and common.clip:
        possible = norm(total[:-1]) <= clients * common.clip
    else:
        possible = clients <= total[-1] <= clients * MAX_EXAMPLES
        possible = possible and np.abs(total[:-1]).max() <= MAX_CHANGE * total[-1]
    if not possible:
        raise Aborted("valid updates cannot add up to this sum")
