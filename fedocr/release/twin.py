"""A differentiable twin of a model file's graphs.

A compressed file keeps no Keras weights, so this is how an attack gets its gradients.
"""

import numpy as np

from fedocr.models import family_of
from fedocr.models.backend import tf
from fedocr.models.heads import code_logits
from fedocr.models.keras_network import in_chunks
from fedocr.release.replay import Replay
from fedocr.runtime.codes import codebook_of
from fedocr.runtime.modelfile import ModelFile

CHUNK = 32


class Twin:
    def __init__(self, model: ModelFile) -> None:
        self._spec, self._family = model.spec, family_of(model.spec.model)
        self._read = Replay(model.read_graph)
        self._step = Replay(model.step_graph) if model.step_graph else None
        codebook = codebook_of(model.arrays, model.spec.classes)
        self._codes = tf.constant(codebook.signs(slice(None))) if codebook else None
        self._gradient = tf.function(self._gradient_graph, autograph=False)

    def logits(self, inputs: tf.Tensor, targets: tf.Tensor | None = None) -> tf.Tensor:
        """A model that reads step by step is told the true characters before each step."""
        found = tf.vectorized_map(lambda image: self._read(image[None])[0], inputs, warn=False)
        if self._step:
            found = self._taught(self._step, found, targets)
        if self._codes is None:
            return found
        logits = code_logits(tf.reshape(found, [-1, found.shape[2]]), self._codes)
        return tf.reshape(logits, [*found.shape[:2], -1])

    def input_gradient(self, inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return in_chunks(self._gradient, CHUNK, inputs, targets)

    def _gradient_graph(self, inputs: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            logits = self.logits(inputs, targets)
            loss = tf.reduce_sum(self._family.read_loss(self._spec, logits, targets))
        return tape.gradient(loss, inputs)

    def _taught(self, step: Replay, memory: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
        """[lines, steps, ...] projections, as `runtime.readers.stepwise` gets them."""
        _, token_shape, _, (_, steps, size) = step.input_shapes
        head = self._spec.classes if self._codes is None else self._codes.shape[1]
        tokens = tf.transpose(tf.pad(targets, [[0, 0], [1, 0]])[:, :-1])
        if len(token_shape) == 2:
            tokens = tf.gather(self._codes, tokens)

        def advance(before: tuple[tf.Tensor, ...], given: tuple[tf.Tensor, ...]) -> tuple:
            (past, _), (token, place) = before, given
            rows = tf.vectorized_map(
                lambda x: step(x[0][None], x[1][None], place[None], x[2][None]),
                (memory, token, past),
                warn=False,
            )
            return past + place[:, None] * rows[..., -size:], rows[:, 0, :head]

        start = tf.zeros((memory.shape[0], steps, size)), tf.zeros((memory.shape[0], head))
        return tf.transpose(tf.scan(advance, (tokens, tf.eye(steps)), start)[1], [1, 0, 2])
