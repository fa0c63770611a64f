"""The server's half of a task: its network, its defaults, and examples of its own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.spec import ModelSpec
from fedocr.data.lines import Lines
from fedocr.models import family_of, preset_named
from fedocr.models.blueprint import Blueprint
from fedocr.models.family import Family, Stage
from fedocr.runtime.network import Network
from fedocr.training.objective import Batch, Lesson, Objective
from fedocr.training.settings import LocalSettings

if TYPE_CHECKING:
    from fedocr.models.keras_network import KerasNetwork


@dataclass(frozen=True)
class Workload:
    """How much training suits a task, where the user has not said."""

    lines_seen: float
    """In all the rounds together."""
    warm_steps: int = 0
    corrector_steps: int = 0
    locator_warm_steps: int = 0
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Recipe settings that it prefers to the general defaults."""
    suits_careless: bool = False
    """Whether it trains on careless crops, given a long enough warm start."""
    starts_careless: bool = False
    """Whether its initial model was trained on them."""
    calibrates: bool = False
    base: str = "none"
    rate_share: float = 1.0
    """Of the usual learning rate."""
    rehearsal: float = 0.0
    """For a run without a warm start."""


@dataclass(frozen=True)
class ServerTask:
    """As it stands it serves any model that starts from random weights."""

    spec: ModelSpec
    objective: Objective
    seed: int = 0

    @cached_property
    def family(self) -> Family:
        return family_of(self.spec.model)

    @cached_property
    def blueprint(self) -> Blueprint:
        return Blueprint(self.spec, self.seed)

    @property
    def keras(self) -> "KerasNetwork":
        return self.blueprint.keras

    @property
    def initial_weights(self) -> np.ndarray:
        return self.blueprint.initial_weights

    @property
    def parts(self) -> tuple["ServerTask", ...]:
        """One for each of its networks, whose weights lie end to end. The first is its own."""
        return (self,)

    def workload(self, lines: int, clients: int | None) -> Workload:
        """Many epochs of a small set, and at least one of a huge one."""
        usual = min(max(24 * lines, 45_000), 150_000)
        return Workload(usual, settings=preset_named(self.spec.model).training)

    def stages(self, is_fresh: bool) -> list[Stage]:
        """Of the warm start."""
        return self.family.stages(self.spec, is_fresh)

    def generated_batches(
        self, spec: ModelSpec, settings: LocalSettings, hardness: float = 1.0
    ) -> Iterator[Batch]:
        """For the warm start's stage with this `spec`, and for rehearsal."""
        raise UserError(f"{spec.model} has no generated examples. Set --warm-start-steps 0.")

    def first_guess(self, spec: ModelSpec) -> dict[str, np.ndarray]:
        """By name, fresh weights that are better than chance."""
        return {}

    def rehearsal(self, network: Network, settings: LocalSettings) -> list[Lesson]:
        """What the server learns from in a round, so that the model keeps what the clients lack."""
        network = self.keras if self.family.learns_from_masks else network
        return [Lesson(network, self.generated_batches(self.spec, settings))]

    def central_lessons(
        self,
        lines: Lines,
        network: Network,
        weights: np.ndarray,
        settings: LocalSettings,
        rehearsal: float,
    ) -> list[Lesson]:
        """With the lines at hand, a task may mix a `rehearsal` share of generated ones in."""
        return self.objective.lessons(lines, network, weights, settings)
