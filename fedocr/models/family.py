"""The interface of a model family. Nothing outside `fedocr.models` asks which one it holds."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.spec import Layout, ModelSpec, Role, Task, Tensor
from fedocr.models.codebook import grown
from fedocr.runtime.codes import CODEBOOK
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.network import CHUNK
from fedocr.training.generated import reused_batches
from fedocr.training.objective import Batch
from fedocr.training.settings import LocalSettings

if TYPE_CHECKING:
    import keras
    import tensorflow as tf

    from fedocr.data.synth.source import GeneratedLines


CLASS_LAYER = "classes"
"""The name of the layer whose weights have one column for each class."""
CLOCK = "clock/progress"
"""The name of the weight that tells a network how far its stage has come."""
STEM_STRIDE = 4
"""Image columns for each step of the sequence that `conv_stem` gives."""
ReadGraph = tuple[Callable[..., "tf.Tensor"], list["tf.TensorSpec"]]
"""A function of one line, and its inputs."""


@dataclass(frozen=True)
class Preset:
    """A name for `--model`: a family with its options."""

    family: "type[Family] | str"
    """The class, or `module:Class` within `fedocr.models`, imported only when it is needed."""
    options: dict[str, Any] = field(default_factory=dict)
    training: dict[str, Any] = field(default_factory=dict)
    """Recipe settings that this model prefers to the general defaults."""
    keras_from_batch: float = math.inf
    """The batch size from which the Keras trainer is faster than the gradient graph."""
    round_share: float = 1.0
    """Times the usual number of lines seen in the rounds."""
    suits_careless: bool = False
    """Whether it trains on careless crops by default."""


@dataclass(frozen=True)
class Stage:
    """A part of the warm start. The next one inherits the weights that have the same names."""

    name: str
    spec: ModelSpec
    """The network that it trains, which may have helpers that the final one lacks."""
    share: float = 1.0
    """Of the warm start's steps."""
    batch_size: int = 32
    rate: float = 1.0
    """Times the usual learning rate."""
    final_rate: float = 0.0
    """The share of that rate at which it ends."""
    checkpoint_steps: int | None = 250
    easing: float = 0.0
    """The share of its steps over which the lines go from plain to as hard as they come."""


@dataclass(frozen=True)
class GraphPlan:
    """How a network becomes training graphs."""

    chunk: int = CHUNK
    """Lines in one run of a graph, which bounds a device's memory."""
    training: bool = False
    """Whether the gradient is that of the network in training mode."""
    binds: bool = False
    """Whether a device makes its read graphs from ones that take the weights as an input. Otherwise
    it looks for the old weights in the read graph, which must give what `forward` gives.
    """


class Built(Protocol):
    """A family's network, as `KerasNetwork` holds it."""

    layout: Layout
    model: Any

    def split(self, weights: "tf.Tensor") -> list["tf.Tensor"]: ...

    def holding(self, values: list["tf.Tensor"]) -> Any: ...


class Family(ABC):
    """Three methods make a family. The others have defaults that suit a plain network."""

    learns_from_masks = False
    """Whether its generated batches have a target for each pixel, which only Keras trains on."""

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

    def graph_plan(self, spec: ModelSpec) -> GraphPlan:
        return GraphPlan()

    def allows_int8_activations(self, spec: ModelSpec) -> bool:
        """If not, because it compares or sums them up finely, only its weights become int8."""
        return spec.coding in ("slots", "ctc")

    def role(self, spec: ModelSpec, tensor: Tensor) -> Role:
        """A chance to correct the role that a tensor's place and shape suggest."""
        if tensor.name == f"{CLASS_LAYER}/projection":  # to a code, so not one column a class
            return "kernel"
        return "fixed" if tensor.name in (CLOCK, CODEBOOK) else tensor.role

    def stages(self, spec: ModelSpec, is_fresh: bool) -> list[Stage]:
        """The warm start of fresh weights, or of those of a model that was trained before."""
        return [Stage("warm start", spec, checkpoint_steps=None)]

    def stages_from_twin(self, spec: ModelSpec) -> list[Stage]:
        """For a binary network, a better warm start of fresh weights, from full-precision ones."""
        return []

    def warm_steps(self, spec: ModelSpec, usual: int) -> int:
        """The default length of the warm start."""
        return usual

    def generated_batches(
        self, source: "GeneratedLines", settings: LocalSettings
    ) -> Iterator[Batch]:
        """For the warm start and for rehearsal."""
        return reused_batches(source, settings)

    def corrector_steps(self, has_words: bool) -> int:
        """The default length of `with_corrector`, or 0 for a family that has none."""
        return 0

    def with_corrector(
        self, model: ModelFile, source: "GeneratedLines", steps: int, seed: int
    ) -> ModelFile:
        """A finished model with a second network, which learns to mend the first one's readings."""
        return model

    def with_best_back_end(
        self, model: ModelFile, source: "GeneratedLines", seed: int
    ) -> ModelFile:
        """With its corrector or another way to the text, whichever reads generated lines best."""
        return model

    def precision(self, spec: ModelSpec) -> str:
        """Of the weights that an uncompressed model reads with."""
        return "float32"

    def inherited(self, init: ModelFile, spec: ModelSpec) -> dict[str, np.ndarray]:
        """By name, an initial model's weights for `spec`, whose alphabet may be larger."""
        assert init.weights is not None
        weights = init.layout.named(init.weights)
        if spec.classes != init.spec.classes and CODEBOOK in weights:
            weights[CODEBOOK] = grown(weights[CODEBOOK], init.spec.classes, spec.classes)
        return weights

    def first_guess(self, spec: ModelSpec, source: "GeneratedLines") -> dict[str, np.ndarray]:
        """By name, fresh weights that the fonts can tell better than chance."""
        return {}

    def hand_over(
        self, spec: ModelSpec, done: Built, weights: np.ndarray, batches: Iterator[Any]
    ) -> dict[str, np.ndarray]:
        """By name, the weights that `spec` gets from a finished stage but cannot just inherit.

        `batches` is an endless supply of generated inputs and targets.
        """
        return {}

    def line_losses(
        self, spec: ModelSpec, model: Any, inputs: "tf.Tensor", targets: "tf.Tensor", training: bool
    ) -> "tf.Tensor":
        """For a network that must see the targets, or that learns from more than its logits."""
        return self.loss(spec, model(inputs, training=training), targets)

    def outputs(self, logits: "tf.Tensor") -> "tf.Tensor":
        """What a reader is given: by default, probabilities."""
        from fedocr.models.backend import tf

        return tf.nn.softmax(logits)

    def read_graphs(self, spec: ModelSpec, model: Any) -> dict[str, ReadGraph]:
        """What a reader runs: `read` and perhaps `step`, as `fedocr.runtime.readers` takes them."""
        return {"read": (lambda image: self.outputs(model(image)), [image_input(spec)])}

    def read_loss(self, spec: ModelSpec, logits: "tf.Tensor", targets: "tf.Tensor") -> "tf.Tensor":
        """As `loss`, for the logits that the read graphs give."""
        return self.loss(spec, logits, targets)

    def insides(self, model: Any, image: np.ndarray) -> tuple[np.ndarray, ...]:
        """For `explain`, of a model with slots: latent features, class scores and position weights,
        each [columns, ...]. Empty if it has none.
        """
        return ()

    def trim(
        self, spec: ModelSpec, inputs: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A training batch without the padding that the network can do without."""
        return inputs, targets


def image_input(spec: ModelSpec) -> "tf.TensorSpec":
    from fedocr.models.backend import tf

    return tf.TensorSpec([1, spec.height, spec.width, 1])


def line_width(task: Task, height: int) -> int:
    """Room for the typical line with some to spare, and for the longest label at all."""
    spare = 1.0 if task.min_length == task.max_length else 1.25
    typical = min(task.aspect * spare, 0.6 * task.max_length + 0.2) * height
    least = max(height * 10 / 32 * task.max_length, 0.75 * height)
    return 8 * math.ceil(max(typical, least) / 8)


def for_threshold(spec: ModelSpec) -> ModelSpec:
    """Standardizing would let an attack move the threshold, and stretching turn ink grey."""
    if (level := spec.options.get("threshold")) is None:
        return spec
    if not 0 < level < 1:
        raise UserError("the model option 'threshold' is a grey level between 0 and 1.")
    return replace(spec, standardize=False, stretch=spec.coding == "slots")
