"""Flower's strategies, used for aggregation alone, with their state held in the checkpoint."""

import gc
from collections.abc import Sequence
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp import strategy as flower

from fedocr.core.documents import flag
from fedocr.core.errors import UserError
from fedocr.core.spec import Layout
from fedocr.federation.server.robust import ROBUST
from fedocr.federation.wire.messages import Update
from fedocr.run.recipe import Recipe

STRATEGIES: dict[str, dict[str, float]] = {
    "fedavg": {},
    "fedavgm": {"server_learning_rate": 1.0, "server_momentum": 0.6},
    "fedprox": {"proximal_mu": 0.1},
    "fedadam": {"server_learning_rate": 0.01},
    "fedyogi": {"server_learning_rate": 0.003},
    "fedadagrad": {"server_learning_rate": 0.02},
    **{name: {"server_learning_rate": 1.0, "server_momentum": 0.6} for name in ROBUST},
}
"""Each strategy's own settings, with their defaults."""
DEFAULT_STRATEGY = "fedavgm"
_ADAPTIVE = {"fedadam": flower.FedAdam, "fedyogi": flower.FedYogi, "fedadagrad": flower.FedAdagrad}


def with_strategy_defaults(recipe: Recipe) -> Recipe:
    name = (recipe.strategy or DEFAULT_STRATEGY).lower()
    if name not in STRATEGIES:
        raise UserError(f"there is no strategy {name!r}. Choose one of: {', '.join(STRATEGIES)}.")
    for setting in sorted(set().union(*STRATEGIES.values()) - STRATEGIES[name].keys()):
        if getattr(recipe, setting) is not None:
            takers = ", ".join(other for other, own in STRATEGIES.items() if setting in own)
            raise UserError(f"{flag(setting)} does not apply to {name}. Use --strategy {takers}.")
    return recipe.model_copy(update={"strategy": name}).with_defaults(**STRATEGIES[name])


def aggregate(
    recipe: Recipe,
    layout: Layout,
    updates: Sequence[Update],
    number: int,
    memory: dict[str, np.ndarray],
    rate: float = 1.0,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The change to the global weights in round `number`, and the strategy's new memory.

    Flower is shown the changes as if they were weights, starting from zero. `rate` is the round's
    place on the schedule; the adaptive strategies need it, as they undo the clients' smaller steps.
    A robust strategy makes one update of all, which then gets FedAvgM's momentum.
    """
    name, zero = recipe.need("strategy"), np.zeros(layout.size, np.float32)
    strategy: Any
    if name in ROBUST:  # A bad client would claim the most examples.
        updates = [Update(update.change, 1) for update in updates]
        strategy = ROBUST[name].strategy(len(updates), recipe.need("tolerate"))
        gc.freeze()  # Bulyan collects garbage once for each update: seconds, beside TensorFlow.
        try:
            updates = [Update(_combine(strategy, updates, number), 1)]
        finally:
            gc.unfreeze()
    if name in _ADAPTIVE:
        strategy = _ADAPTIVE[name](eta=rate * recipe.need("server_learning_rate"))
        strategy.current_arrays = {"change": zero}
        strategy.m_t = {"change": memory.get("momentum", zero)}
        strategy.v_t = {"change": memory.get("variance", zero)}
        change = _combine(strategy, updates, number)
        memory = {"momentum": strategy.m_t["change"], "variance": strategy.v_t["change"]}
    elif name == "fedavgm" or name in ROBUST:
        strategy = flower.FedAvgM(
            server_learning_rate=recipe.need("server_learning_rate"),
            server_momentum=recipe.need("server_momentum"),
        )
        strategy.current_arrays = ArrayRecord({"change": Array(zero)})
        strategy.momentum_vector = [memory.get("momentum", zero)]
        change = _combine(strategy, updates, number)
        memory = {"momentum": strategy.momentum_vector[0]}
    elif name == "fedprox":
        change = _combine(flower.FedProx(proximal_mu=recipe.need("proximal_mu")), updates, number)
    else:
        change = _combine(flower.FedAvg(), updates, number)
    # A server optimizer would overshoot running statistics, and drive variances below zero.
    if (statistics := layout.mask("statistic")).any():
        change[statistics] = _combine(flower.FedAvg(), updates, number)[statistics]
    return change, memory


def _combine(strategy: flower.Strategy, updates: Sequence[Update], number: int) -> np.ndarray:
    replies = []
    for update in updates:
        arrays = ArrayRecord({"change": Array(update.change)})
        weight = MetricRecord({"num-examples": update.examples})
        replies.append(Message(RecordDict({"arrays": arrays, "metrics": weight}), 0, "train"))
    combined, _ = strategy.aggregate_train(number, replies)
    assert combined is not None
    return combined["change"].numpy().astype(np.float32)
