"""From a round's updates to the change of the global weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import strategy as flower

from fedocr.core.options import Options
from fedocr.core.spec import Layout
from fedocr.federation.wire.messages import Update
from fedocr.training.state import Memory


@dataclass(frozen=True)
class Moment:
    """Where the run stands."""

    number: int
    weights: np.ndarray
    layout: Layout
    memory: Memory
    rate: float = 1.0
    """The round's share of the learning rate."""
    sampled: Sequence[int] = ()


class Aggregator(Options):
    """Its fields are the recipe's settings that it takes, with their defaults. This is FedAvg."""

    needs_each: ClassVar[bool] = False
    """If not, it is given one update: the weighted mean, which masks and noise can cover."""

    def change(self, updates: Sequence[Update], moment: Moment) -> tuple[np.ndarray, Memory]:
        """The change to the weights, and what the checkpoint keeps for the next round."""
        return combined(flower.FedAvg(), updates, moment), {}

    def __call__(self, updates: Sequence[Update], moment: Moment) -> tuple[np.ndarray, Memory]:
        change, memory = self.change(updates, moment)
        # A server optimizer would overshoot running statistics, and drive variances below zero.
        if (statistics := moment.layout.mask("statistic")).any():
            change[statistics] = combined(flower.FedAvg(), updates, moment)[statistics]
        return change, memory


def combined(strategy: flower.Strategy, updates: Sequence[Update], moment: Moment) -> np.ndarray:
    """Flower is shown the changes as if they were weights, starting from zero."""
    replies = []
    for update in updates:
        arrays = ArrayRecord({"change": Array(update.change)})
        weight = MetricRecord({"num-examples": update.examples})
        replies.append(Message(RecordDict({"arrays": arrays, "metrics": weight}), 0, "train"))
    result, _ = strategy.aggregate_train(moment.number, replies)
    assert result is not None
    return result["change"].numpy().astype(np.float32)
