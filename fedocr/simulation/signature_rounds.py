"""Rounds among simulated holders, under Flower. Neither scans nor their vectors leave a holder."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np
from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp

from fedocr.federation.server.strategies import aggregate, with_strategy_defaults
from fedocr.federation.wire.exchange import Exchange
from fedocr.federation.wire.messages import Request, Update, pack, unpack
from fedocr.run.recipe import Recipe
from fedocr.simulation.local_grid import LocalGrid, client_index
from fedocr.tasks.signature.device.matching import BINS
from fedocr.tasks.signature.device.objective import Holder
from fedocr.training.settings import LocalSettings


class Federation:
    """To the training loop it is one holder, whose every `fit` is a round of FedAvgM."""

    def __init__(self, holders: Sequence[Holder], pool: Executor, workers: int) -> None:
        self._layout = holders[0].network.layout
        app = _client_app(lambda context: holders[client_index(context.node_id)])
        self.exchange = Exchange(LocalGrid(app, len(holders), pool, workers), 0)
        self._nodes = list(self.exchange.grid.get_node_ids())
        self._recipe, self._memory = with_strategy_defaults(Recipe()), dict[str, np.ndarray]()

    def fit(self, weights: np.ndarray, settings: LocalSettings) -> tuple[np.ndarray, float]:
        self.exchange.round = number = self.exchange.round + 1
        seeds = np.random.default_rng(settings.seed).integers(2**32, size=len(self._nodes))
        own = [settings.model_copy(update={"seed": int(seed)}) for seed in seeds]
        requests = Request(number, weights).contents(dict(zip(self._nodes, own, strict=True)))
        replies = self.exchange.ask(
            "train", requests, lambda c: Update.parse(c, weights.size, None)
        )
        updates = list(replies.values())
        change, self._memory = aggregate(self._recipe, self._layout, updates, number, self._memory)
        return weights + change, float(np.mean([update.loss or 0 for update in updates]))

    def distance_counts(self, weights: np.ndarray) -> np.ndarray:
        def parse(content: RecordDict) -> np.ndarray:
            return unpack(content.config_records["distances"]["counts"], 2 * BINS, None)

        requests = dict.fromkeys(self._nodes, Request(self.exchange.round, weights).content())
        counts = list(self.exchange.ask("evaluate", requests, parse).values())
        return np.sum(counts, 0, np.float64).reshape(2, BINS)


def _client_app(holder_of: Callable[[Context], Holder]) -> ClientApp:
    app = ClientApp()

    @app.train()
    def train(message: Message, context: Context) -> Message:
        holder = holder_of(context)
        request = Request.parse(message.content, holder.network.layout.size)
        assert request.settings
        weights, loss = holder.fit(request.weights, request.settings)
        update = Update(weights - request.weights, holder.examples, loss)
        return Message(update.content(None), reply_to=message)

    @app.evaluate()
    def evaluate(message: Message, context: Context) -> Message:
        holder = holder_of(context)
        request = Request.parse(message.content, holder.network.layout.size)
        counts = pack(holder.distance_counts(request.weights).ravel(), None)
        return Message(
            RecordDict({"distances": ConfigRecord({"counts": counts})}), reply_to=message
        )

    return app
