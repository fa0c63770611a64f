"""A run's fixed parts: its plan, task, networks and folder."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from fedocr.core.spec import Layout
from fedocr.data.lines import Lines
from fedocr.federation.server.round import Blend, Round
from fedocr.federation.wire.grid import BaseGrid
from fedocr.models import preset_named
from fedocr.release.pruning import magnitude_mask
from fedocr.run.folder import RunFolder
from fedocr.run.plan import Plan
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.network import LiteRtNetwork, Network
from fedocr.runtime.rounding import rounded
from fedocr.tasks.server import ServerTask
from fedocr.training.local import Learner
from fedocr.training.state import RunState

SERVER_BATCH = 32
TaskKind = TypeVar("TaskKind", bound=ServerTask, covariant=True)


@dataclass(frozen=True)
class Job(Generic[TaskKind]):
    plan: Plan
    task: TaskKind
    folder: RunFolder
    pool: ThreadPoolExecutor
    init: ModelFile | None = None
    test: Lines | None = None
    data_digest: str = ""
    """Guards a resumed simulation against data that has changed."""
    offered: ModelFile | None = None
    """The model whose graphs real sites hold, byte for byte."""

    def __post_init__(self) -> None:
        """What the run needs later is tried now, before anything is trained or written."""
        magnitude_mask(self.task.keras.initial_weights, self.layout, self.plan.recipe.prune)
        if self.plan.server.warm_start_steps or self.plan.server.rehearsal:
            self.task.generated_batches(self.task.spec, self.plan.schedule.local)

    @property
    def layout(self) -> Layout:
        return self.task.keras.layout

    @property
    def graphs(self) -> dict[str, bytes]:
        return self.offered.training_graphs if self.offered else self.task.graphs

    @cached_property
    def client_network(self) -> Network:
        """For work that is itself running on the pool."""
        return self._faster_network(self.plan.schedule.local.batch_size, None)

    @cached_property
    def network(self) -> Network:
        """For the main thread, whose batches are large enough to spread over the pool."""
        return self._faster_network(SERVER_BATCH, self.pool)

    def _faster_network(self, batch_size: int, pool: ThreadPoolExecutor | None) -> Network:
        """By a fixed rule: a timed choice would make the weights depend on the machine's mood."""
        trainer, keras = self.plan.recipe.trainer, self.task.keras
        if self.plan.schedule.precision == "int8" and trainer != "litert" and keras.is_plain:
            from fedocr.release.aware import Int8AwareNetwork

            return Int8AwareNetwork(keras.spec)  # Only Keras can round the activations too.
        is_faster = batch_size < preset_named(keras.spec.model).keras_from_batch
        if (trainer == "litert" or (trainer is None and is_faster)) and self.graphs:
            return LiteRtNetwork(keras.spec, self.layout, self.graphs, pool)
        return keras

    def reading_weights(self, weights: np.ndarray) -> np.ndarray:
        """The weights to score and to export: rounded, if the run trains for a precision."""
        return rounded(weights, self.layout, self.plan.schedule.precision)

    def round_on(self, grid: BaseGrid) -> Round:
        plan = self.plan
        assert plan.rounds
        return Round(
            plan.rounds, plan.schedule, self.task.objective, self.layout, grid, self._rehearse
        )

    def _rehearse(self, state: RunState) -> Blend:
        """Start training on generated lines, so that the model keeps what the clients lack."""
        if not (share := self.plan.server.rehearsal):
            return lambda change: change
        task, settings = self.task, self.plan.schedule.settings(state.round + 1, 0)
        network = task.keras if task.family.learns_from_masks else self.client_network
        learner = Learner(network, state.weights, settings, state.mask)
        fitting = self.pool.submit(learner.fit, task.generated_batches(task.spec, settings))

        def blend(change: np.ndarray) -> np.ndarray:
            fitting.result()
            return (1 - share) * change + share * (learner.weights - state.weights)

        return blend
