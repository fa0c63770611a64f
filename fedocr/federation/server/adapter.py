"""Any Flower strategy object as an aggregator."""

from collections.abc import Sequence
from itertools import count
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict

from fedocr.core.errors import UserError
from fedocr.core.spec import Layout
from fedocr.core.terminal import note
from fedocr.federation.server.aggregator import Aggregator, Moment
from fedocr.federation.wire.messages import Update
from fedocr.training.state import Memory

MOST_ROLL_CALLS = 5


class FlowerStrategy(Aggregator):
    """It sees whole weights, as under Flower's own loop, and keeps its state to itself."""

    strategy: Any
    needs_each = True

    def change(self, updates: Sequence[Update], moment: Moment) -> tuple[np.ndarray, Memory]:
        layout, name = moment.layout, type(self.strategy).__name__
        # Only here does a strategy learn the current weights. Its own requests are not sent.
        arrays, cohort = _arrays(moment.weights, layout), _Cohort(moment.sampled, name)
        config = ConfigRecord()
        list(self.strategy.configure_train(moment.number, arrays, config, cohort) or ())
        if "clipping_norm" in config:
            raise UserError(
                f"{name} leaves the clipping to Flower's client mods, which do not run here, so "
                "its noise would protect nobody. Use dp_epsilon, or a server-side wrapper."
            )
        if moment.number == 1 and (unsent := config.keys() - {"server-round", "proximal-mu"}):
            note(f"warning: the clients never get {name}'s {', '.join(sorted(unsent))}.")
        replies = [self._reply(update, moment) for update in updates]
        result, _ = self.strategy.aggregate_train(moment.number, replies)
        if result is None:
            note(f"round {moment.number}: {name} gave no weights.")
            return np.zeros(layout.size, np.float32), {}
        found = [result[t.name].numpy() for t in layout.tensors if t.name in result]
        if [values.shape for values in found] != [t.shape for t in layout.tensors]:
            raise UserError(f"{name} must give arrays with the replies' names and shapes.")
        weights = np.concatenate(found, axis=None).astype(np.float32)
        return np.where(layout.mask("fixed"), 0, weights - moment.weights), {}

    def _reply(self, update: Update, moment: Moment) -> Message:
        weight = getattr(self.strategy, "weighted_by_key", "num-examples")
        metrics = MetricRecord({weight: update.examples, "train_loss": update.loss or 0.0})
        arrays = _arrays(moment.weights + update.change, moment.layout)
        request = Message(RecordDict(), update.node, "train", group_id=str(moment.number))
        return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=request)


def _arrays(weights: np.ndarray, layout: Layout) -> ArrayRecord:
    return ArrayRecord({name: Array(values) for name, values in layout.named(weights).items()})


class _Cohort:
    """As much of a Grid as a strategy needs to sample from."""

    def __init__(self, nodes: Sequence[int], strategy: str) -> None:
        self._nodes, self._strategy, self._calls = list(nodes), strategy, count(1)

    def get_node_ids(self) -> list[int]:
        if next(self._calls) > MOST_ROLL_CALLS:  # It would wait for ever.
            raise UserError(
                f"{self._strategy} waits for more than the {len(self._nodes)} clients of a round. "
                "Lower its min_available_nodes and min_train_nodes, or raise clients_per_round."
            )
        return self._nodes
