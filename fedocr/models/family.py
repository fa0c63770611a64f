"""The interface of a model family. Nothing outside `fedocr.models` asks which one it holds."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from fedocr.runtime.spec import ModelSpec, Task

if TYPE_CHECKING:
    import keras
    import tensorflow as tf

CLASS_LAYER = "classes"
"""The name of the layer whose weights have one column for each class."""


@dataclass(frozen=True)
class Preset:
    """A name for `--model`: a family with its options."""

    family: str
    """`module:Class` within `fedocr.models`, imported only when a network is built."""
    options: dict[str, Any] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)
    """Recipe settings that this model prefers to the general defaults."""
    keras_from_batch: float = math.inf
    """The batch size from which the Keras trainer is faster than the gradient graph."""


class Family(ABC):
    @abstractmethod
    def design(self, name: str, task: Task, options: dict[str, Any]) -> ModelSpec:
        """Choose the input shape and label coding. Every label of the task must fit."""

    @abstractmethod
    def build(self, spec: ModelSpec) -> "keras.Model":
        """Standardized [lines, height, width, 1] to logits, [lines, steps, classes]."""

    @abstractmethod
    def loss(self, spec: ModelSpec, logits: "tf.Tensor", targets: "tf.Tensor") -> "tf.Tensor":
        """One loss for each line."""

    def trains_on_device(self, spec: ModelSpec) -> bool:
        """Whether the network is made only of layers whose gradients run on LiteRT."""
        return True


def line_width(task: Task, height: int) -> int:
    """Room for the typical line with some to spare, and for the longest label at all."""
    spare = 1.0 if task.min_length == task.max_length else 1.25
    typical = min(task.aspect * spare, 0.6 * task.max_length + 0.2) * height
    least = max(height * 10 / 32 * task.max_length, 0.75 * height)
    return 8 * math.ceil(max(typical, least) / 8)
