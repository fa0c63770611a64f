"""Flower's server optimizers, with their state held in the checkpoint.

FedAvgM is that of Hsu et al. (2019), and the adaptive ones those of Reddi et al. (2021).
Grafting, one optimizer's direction at another's length, is from Agarwal et al. (2020).
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from flwr.app import Array, ArrayRecord
from flwr.serverapp import strategy as flower

from fedocr.federation.server.aggregator import Aggregator, Moment, combined
from fedocr.federation.wire.messages import Update
from fedocr.training.state import Memory

MOMENTUM = 0.6
REACH = 3.0
"""An adaptive step's length, in mean updates, once they agree from round to round. FedAvgM's is
2.5, but the adaptive direction is less aligned with them.
"""


class FedProx(Aggregator):
    proximal_mu: float = 0.1
    """It acts on the clients."""


class FedAvgM(Aggregator):
    server_learning_rate: float = 1.0
    server_momentum: float = MOMENTUM

    def change(self, updates: Sequence[Update], moment: Moment) -> tuple[np.ndarray, Memory]:
        zero = np.zeros(moment.layout.size, np.float32)
        strategy = flower.FedAvgM(
            server_learning_rate=self.server_learning_rate, server_momentum=self.server_momentum
        )
        strategy.current_arrays = ArrayRecord({"change": Array(zero)})
        strategy.momentum_vector = [moment.memory.get("momentum", zero)]
        return combined(strategy, updates, moment), {"momentum": strategy.momentum_vector[0]}


class FedAdam(Aggregator):
    """With a `server_learning_rate` it has Flower's constants. Without, it follows the updates.

    Flower's constants suit thousands of rounds of large updates. Ours are near its tau, which then
    shrinks every step, and its momentum takes ten rounds to build up.
    """

    server_learning_rate: float | None = None
    kind: ClassVar[Any] = flower.FedAdam
    released_rate: ClassVar[float] = 0.01

    def change(self, updates: Sequence[Update], moment: Moment) -> tuple[np.ndarray, Memory]:
        zero = np.zeros(moment.layout.size, np.float32)
        # It undoes the clients' smaller steps, so a given rate follows the schedule itself.
        strategy = self.kind(eta=moment.rate * (self.server_learning_rate or 1.0))
        if not self.server_learning_rate:
            strategy.beta_1 = MOMENTUM
        strategy.current_arrays = {"change": zero}
        strategy.m_t = {"change": moment.memory.get("momentum", zero)}
        strategy.v_t = {"change": moment.memory.get("variance", zero)}
        change = combined(strategy, updates, moment)
        momentum, variance = strategy.m_t["change"], strategy.v_t["change"]
        if not self.server_learning_rate:
            change = _grafted(momentum, variance, ~moment.layout.mask("statistic", "fixed"))
        return change, {"momentum": momentum, "variance": variance}


class FedYogi(FedAdam):
    kind = flower.FedYogi
    released_rate = 0.003


class FedAdagrad(FedAdam):
    kind = flower.FedAdagrad
    released_rate = 0.02


def _grafted(momentum: np.ndarray, variance: np.ndarray, trained: np.ndarray) -> np.ndarray:
    """The adaptive direction, at a length that follows from the momentum's.

    Tau is the typical root of the variance. With a tenth of that, weights that the clients hardly
    move get full steps of noise, and a short run from random weights loses four points.
    """
    momentum = momentum * trained
    if not (tau := np.sqrt(variance[trained].mean(dtype=np.float64))):
        return momentum
    direction = momentum / (np.sqrt(variance) + tau)
    length = REACH * np.linalg.norm(momentum)
    return (direction * (length / (np.linalg.norm(direction) or 1))).astype(np.float32)
