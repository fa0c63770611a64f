"""Flower's strategies against bad clients, with the preconditions that it leaves unchecked."""

import gc
from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from flwr.serverapp import strategy as flower

from fedocr.federation.server.aggregator import Moment, combined
from fedocr.federation.server.optimizers import FedAvgM
from fedocr.federation.wire.messages import Update
from fedocr.training.state import Memory


class Robust(FedAvgM):
    """It makes one update of all, which then gets FedAvgM's momentum."""

    tolerate: int
    needs_each = True
    factor: ClassVar[int] = 2
    spare: ClassVar[int] = 1

    @classmethod
    def needs(cls, bad: int) -> int:
        """The fewest updates for which its guarantee holds."""
        return cls.factor * bad + cls.spare

    @abstractmethod
    def rule(self, count: int) -> flower.Strategy: ...

    def __call__(self, updates: Sequence[Update], moment: Moment) -> tuple[np.ndarray, Memory]:
        alike = [Update(update.change, 1) for update in updates]  # Or a bad one claims the most.
        gc.freeze()  # Bulyan collects garbage once for each update: seconds, beside TensorFlow.
        try:
            chosen = combined(self.rule(len(alike)), alike, moment)
        finally:
            gc.unfreeze()
        return super().__call__([Update(chosen, 1)], moment)


class Median(Robust):
    def rule(self, count: int) -> flower.Strategy:
        return flower.FedMedian()


class TrimmedMean(Robust):
    def rule(self, count: int) -> flower.Strategy:
        """Flower cuts int(beta * count) from each end; the quarter keeps it from rounding down."""
        return flower.FedTrimmedAvg(beta=(self.tolerate + 0.25) / count)


class Krum(Robust):
    spare = 3

    def rule(self, count: int) -> flower.Strategy:
        return flower.Krum(num_malicious_nodes=self.tolerate)


class MultiKrum(Krum):
    def rule(self, count: int) -> flower.Strategy:
        kept = count - self.tolerate
        return flower.MultiKrum(num_malicious_nodes=self.tolerate, num_nodes_to_select=kept)


class Bulyan(Krum):
    factor = 4

    def rule(self, count: int) -> flower.Strategy:
        return flower.Bulyan(num_malicious_nodes=self.tolerate)
