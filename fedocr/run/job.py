"""A run's fixed parts: its plan, task, networks and folder."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, pairwise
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
from fedocr.runtime.network import LINE_GRAPH, LiteRtNetwork, Network
from fedocr.runtime.pair import joined, joined_layout
from fedocr.runtime.rounding import rounded
from fedocr.tasks.server import ServerTask
from fedocr.training.local import learn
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
        if self.plan.recipe.prune:
            magnitude_mask(self.initial_weights, self.layout, self.plan.recipe.prune)
        if any(self.plan.server.warm_steps) or self.plan.server.rehearsal:
            self.task.generated_batches(self.task.spec, self.plan.schedule.local)

    @cached_property
    def layout(self) -> Layout:
        return reduce(joined_layout, (part.blueprint.layout for part in self.task.parts))

    @property
    def initial_weights(self) -> np.ndarray:
        return np.concatenate([part.initial_weights for part in self.task.parts])

    def spans(self) -> list[slice]:
        """Where each part's weights lie."""
        ends = accumulate((part.blueprint.layout.size for part in self.task.parts), initial=0)
        return [slice(start, end) for start, end in pairwise(ends)]

    def graphs(self, part: int = 0) -> dict[str, bytes]:
        if self.offered:
            return self.offered.parts[part].training_graphs
        return self.task.parts[part].blueprint.training_graphs

    @cached_property
    def client_network(self) -> Network:
        """For work that is itself running on the pool."""
        size, parts = self.plan.schedule.local.batch_size, range(len(self.task.parts))
        network = joined(*(self._faster_network(part, size, None) for part in parts))
        if (
            self.plan.recipe.dp_unit == "line"
            and not self.offered
            and isinstance(network, LiteRtNetwork)
        ):
            network.graphs = network.graphs | {LINE_GRAPH: self.task.blueprint.line_graph}
        return network

    @cached_property
    def part_networks(self) -> list[Network]:
        """For the main thread, whose batches are large enough to spread over the pool."""
        parts = range(len(self.task.parts))
        return [self._faster_network(part, SERVER_BATCH, self.pool) for part in parts]

    @cached_property
    def network(self) -> Network:
        return joined(*self.part_networks)

    def _faster_network(
        self, part: int, batch_size: int, pool: ThreadPoolExecutor | None
    ) -> Network:
        """By a fixed rule: a timed choice would make the weights depend on the machine's mood."""
        trainer, own = self.plan.recipe.trainer, self.task.parts[part].blueprint
        is_aware = self.plan.schedule.precision == "int8" and trainer != "litert"
        if is_aware and own.keras.is_plain and not part:  # A locator's stay floats.
            from fedocr.release.aware import Int8AwareNetwork

            return Int8AwareNetwork(own.spec)  # Only Keras can round the activations too.
        is_faster = batch_size < preset_named(own.spec.model).keras_from_batch
        if (trainer == "litert" or (trainer is None and is_faster)) and self.graphs(part):
            return LiteRtNetwork(own.spec, own.layout, self.graphs(part), pool)
        return own.keras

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
        settings = self.plan.schedule.settings(state.round + 1, 0)
        lessons = self.task.rehearsal(self.client_network, settings)
        fitting = self.pool.submit(learn, lessons, state.weights, settings, state.mask)

        def blend(change: np.ndarray) -> np.ndarray:
            own, blended = fitting.result()[0] - state.weights, change.copy()
            for lesson in lessons:
                blended[lesson.span] = (1 - share) * change[lesson.span] + share * own[lesson.span]
            return blended

        return blend
