"""Flower's server optimizers, with their state held in the checkpoint.

FedAvgM is that of Hsu et al. (2019), and the adaptive ones those of Reddi et al. (2021).
"""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from flwr.app import Array, ArrayRecord
from flwr.serverapp import strategy as flower

from fedocr.federation.server.aggregator import Aggregator, Moment, combined
from fedocr.federation.wire.messages import Update
from fedocr.training.state import Memory


class FedProx(Aggregator):
    proximal_mu: float = 0.1
    """It acts on the clients."""


class FedAvgM(Aggregator):
    server_learning_rate: float = 1.0
    server_momentum: float = 0.6

    def change(self, updates: Sequence[Update], moment: Moment) -> tuple[np.ndarray, Memory]:
        zero = np.zeros(moment.layout.size, np.float32)
        strategy = flower.FedAvgM(
            server_learning_rate=self.server_learning_rate, server_momentum=self.server_momentum
        )
        strategy.current_arrays = ArrayRecord({"change": Array(zero)})
        strategy.momentum_vector = [moment.memory.get("momentum", zero)]
        return combined(strategy, updates, moment), {"momentum": strategy.momentum_vector[0]}


class FedAdam(Aggregator):
    server_learning_rate: float = 0.01
    kind: ClassVar[Any] = flower.FedAdam

    def change(self, updates: Sequence[Update], moment: Moment) -> tuple[np.ndarray, Memory]:
        """It undoes the clients' smaller steps, so it follows the schedule itself."""
        zero = np.zeros(moment.layout.size, np.float32)
        strategy = self.kind(eta=moment.rate * self.server_learning_rate)
        strategy.current_arrays = {"change": zero}
        strategy.m_t = {"change": moment.memory.get("momentum", zero)}
        strategy.v_t = {"change": moment.memory.get("variance", zero)}
        change = combined(strategy, updates, moment)
        return change, {"momentum": strategy.m_t["change"], "variance": strategy.v_t["change"]}


class FedYogi(FedAdam):
    server_learning_rate: float = 0.003
    kind = flower.FedYogi


class FedAdagrad(FedAdam):
    server_learning_rate: float = 0.02
    kind = flower.FedAdagrad
