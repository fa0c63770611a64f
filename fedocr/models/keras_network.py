"""A Keras model as pure functions of its flat weights."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fedocr.core.spec import Layout, ModelSpec, Tensor
from fedocr.models import family_of
from fedocr.models.backend import keras, tf
from fedocr.models.family import CLASS_LAYER, Family
from fedocr.runtime.network import Gradient

CHUNK = 16


class KerasNetwork:
    """Built and traced once; a call changes nothing in it, so clients can share it."""

    def __init__(self, spec: ModelSpec, seed: int = 0, family: Family | None = None) -> None:
        self.spec = spec
        self.family = family or family_of(spec.model)
        keras.utils.set_random_seed(seed)
        self.model = self.family.build(spec)
        self.variables = [*self.model.trainable_weights, *self.model.non_trainable_weights]
        self.layout = self._lay_out()
        self.initial_weights = np.concatenate([v.numpy().ravel() for v in self.variables])
        self._tracing = threading.Lock()
        self._traced: dict[tuple[Any, ...], Any] = {}

    def __reduce__(self) -> tuple[type, tuple[ModelSpec]]:
        """A worker in another process builds its own. Only `initial_weights` may then differ."""
        return type(self), (self.spec,)

    def _lay_out(self) -> Layout:
        names = {
            id(variable): f"{layer.name}/{variable.name}"
            for layer in _named_layers(self.model)
            for variable in layer.weights
        }
        last_layers = False
        tensors: list[Tensor] = []
        for variable in self.variables:
            name, shape = names[id(variable)], tuple(variable.shape)
            last_layers |= name.startswith(f"{CLASS_LAYER}/")
            if not variable.trainable:
                tensors.append(Tensor(name, shape, "statistic"))
            elif len(shape) < 2:
                tensors.append(Tensor(name, shape, "vector"))
            else:
                tensors.append(
                    Tensor(name, shape, "edge" if last_layers or not tensors else "kernel")
                )
        return Layout(tuple(replace(t, role=self.family.role(self.spec, t)) for t in tensors))

    @property
    def is_plain(self) -> bool:
        """Whether it is a graph of layers, rather than a model with code of its own."""
        return isinstance(self.model, keras.Function)

    @cached_property
    def _has_statistics(self) -> bool:
        return any(tensor.role == "statistic" for tensor in self.layout.tensors)

    def holding(self, values: list[tf.Tensor], seed: tf.Tensor | None = None) -> Any:
        """A scope in which the model has these weights, and draws its dropout from the seed."""
        mapping = list(zip(self.variables, values, strict=True))
        if seed is not None:
            weights = {id(variable) for variable in self.variables}
            generators = [v for v in self.model.variables if id(v) not in weights]
            mapping += [(v, tf.cast(seed + 7 * i, v.dtype)) for i, v in enumerate(generators)]
        return keras.StatelessScope(state_mapping=mapping)

    def losses(
        self,
        values: list[tf.Tensor],
        inputs: tf.Tensor,
        targets: tf.Tensor,
        seed: tf.Tensor | None = None,
        training: bool = False,
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        """Each line's loss, and the variables after it. With a seed it runs in training mode."""
        with self.holding(values, seed) as scope:
            training = training or seed is not None
            losses = self.family.line_losses(self.spec, self.model, inputs, targets, training)
        return losses, [scope.get_current_value(variable) for variable in self.variables]

    def split(self, weights: tf.Tensor) -> list[tf.Tensor]:
        parts = tf.split(weights, [tensor.size for tensor in self.layout.tensors])
        return [tf.reshape(p, t.shape) for p, t in zip(parts, self.layout.tensors, strict=True)]

    def forward_graph(self, weights: tf.Tensor, inputs: tf.Tensor) -> tf.Tensor:
        with self.holding(self.split(weights)):
            return self.family.outputs(self.model(inputs))

    def gradient_graph(
        self,
        weights: tf.Tensor,
        inputs: tf.Tensor,
        targets: tf.Tensor,
        shares: tf.Tensor,
        seed: tf.Tensor | None = None,
        training: bool = False,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The gradient with the loss appended, and the weights with their new statistics."""
        values = self.split(weights)
        with tf.GradientTape() as tape:
            tape.watch(values)
            losses, after = self.losses(values, inputs, targets, seed, training)
            loss = tf.reduce_sum(shares * losses)
        gradients = tape.gradient(loss, values, unconnected_gradients="zero")
        return _flatten([*gradients, loss]), _flatten(after)

    def device_gradient_graph(
        self, weights: tf.Tensor, inputs: tf.Tensor, targets: tf.Tensor, shares: tf.Tensor
    ) -> tf.Tensor:
        """Running statistics have no gradient. In its place stand their new values, times the
        lines' share of the batch.
        """
        training = self.family.graph_plan(self.spec).training
        total, after = self.gradient_graph(weights, inputs, targets, shares, training=training)
        if not (training and self._has_statistics):
            return total
        first = int(self.layout.mask("statistic").argmax())  # Keras lists them last.
        return tf.concat([total[:first], after[first:] * tf.reduce_sum(shares), total[-1:]], 0)

    def input_gradient_graph(
        self, weights: tf.Tensor, inputs: tf.Tensor, targets: tf.Tensor
    ) -> tf.Tensor:
        values = self.split(weights)
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            loss = tf.reduce_sum(self.losses(values, inputs, targets)[0])
        return tape.gradient(loss, inputs)

    def forward(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return in_chunks(partial(self._run, "forward_graph", weights), CHUNK, inputs)

    def input_gradient(
        self, weights: np.ndarray, inputs: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        run = partial(self._run, "input_gradient_graph", weights)
        return in_chunks(run, CHUNK, inputs, targets)

    def gradient(self, weights: np.ndarray, inputs: np.ndarray, targets: np.ndarray) -> Gradient:
        shares = np.full(len(inputs), 1 / len(inputs), np.float32)
        # Dropout is seeded by the batch, so that it does not depend on the order of the calls.
        seed = np.frombuffer(inputs[0].tobytes(), np.uint32).reshape(2, -1).sum(1) % 2**30
        inputs, targets = self.family.trim(self.spec, inputs, targets)
        total, after = self._run(
            "gradient_graph", weights, inputs, targets, shares, seed.astype(int)
        )
        total = total.numpy()
        return Gradient(
            float(total[-1]), total[:-1], after.numpy() if self._has_statistics else None
        )

    def _run(self, name: str, *arrays: np.ndarray) -> Any:
        tensors = [tf.constant(array) for array in arrays]
        key = (name, *(array.shape for array in arrays))
        with self._tracing:
            if key not in self._traced:
                function = tf.function(getattr(self, name), autograph=False)
                self._traced[key] = function.get_concrete_function(*tensors)
        return self._traced[key](*tensors)


def in_chunks(traced: Callable[..., Any], chunk: int, *batch: np.ndarray) -> np.ndarray:
    """Run it on `chunk` lines at a time, the last line repeated: one shape means one trace."""
    lines = len(batch[0])
    rows = np.arange(lines + -lines % chunk).clip(max=lines - 1).reshape(-1, chunk)
    return np.concatenate([traced(*(array[r] for array in batch)) for r in rows])[:lines]


def _named_layers(model: keras.Model) -> Iterator[keras.Layer]:
    for layer in model.layers:
        yield from _named_layers(layer) if isinstance(layer, keras.Model) else [layer]


def _flatten(tensors: list[tf.Tensor]) -> tf.Tensor:
    return tf.concat([tf.reshape(tensor, [-1]) for tensor in tensors], 0)
