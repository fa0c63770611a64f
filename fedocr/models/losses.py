"""Losses for each line, written so that their gradients run on LiteRT too."""

from itertools import accumulate

import numpy as np

from fedocr.core.sample import MAX_LABEL_LENGTH
from fedocr.models.backend import tf
from fedocr.models.portable import Backward
from fedocr.models.recurrence import UNROLLED_TRAINING_STEPS, scan

IMPOSSIBLE = -1e4
"""Stands for log 0; a true infinity would turn into NaN."""


def slot_loss(logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """Cross-entropy, summed over a line's characters."""
    wanted = tf.one_hot(targets, logits.shape[2])
    return -tf.reduce_sum(wanted * tf.nn.log_softmax(logits), [1, 2])


def ctc_loss(logits: tf.Tensor, targets: tf.Tensor) -> tf.Tensor:
    """CTC (Graves et al., 2006). `targets` is [lines, steps], padded with the blank, 0."""
    lines, steps, classes = logits.shape
    if steps > MAX_LABEL_LENGTH:
        targets = targets[:, :MAX_LABEL_LENGTH]
    blanks = tf.zeros_like(targets)
    # [lines, states]: a blank, then each character and a blank
    states = tf.pad(tf.reshape(tf.stack([targets, blanks], 2), [lines, -1]), [[0, 0], [1, 0]])
    last = 2 * tf.reduce_sum(tf.minimum(targets, 1), 1, keepdims=True)
    position = np.arange(states.shape[1], dtype=np.int32)[None]
    chosen = tf.one_hot(states, classes)

    @tf.custom_gradient
    def run(logits: tf.Tensor) -> tuple[tf.Tensor, Backward]:
        log_p = tf.nn.log_softmax(logits)
        emitted = tf.matmul(log_p, chosen, transpose_b=True) + _log(position <= last)[:, None]
        # The backward pass is the forward pass of the mirrored problem, so both share a batch.
        paths = _forward_pass(
            tf.concat([emitted, tf.reverse(emitted, [1, 2])], 0),
            tf.concat([states, tf.reverse(states, [1])], 0),
            tf.concat([_log(position == 0 * last), tf.reverse(_log(position == last), [1])], 0),
        )
        forward, mirrored = tf.split(paths, 2)
        through = forward + tf.reverse(mirrored, [1, 2]) - emitted  # [lines, steps, states]

        def backward(dy: tf.Tensor) -> tf.Tensor:
            occupancy = tf.matmul(tf.nn.softmax(through), chosen)
            return (tf.exp(log_p) - occupancy) * tf.reshape(dy, [lines, 1, 1])

        return -tf.reduce_logsumexp(through[:, 0], 1), backward

    return run(logits)


def _forward_pass(emitted: tf.Tensor, states: tf.Tensor, start: tf.Tensor) -> tf.Tensor:
    """The log probability of reaching each state at each step, [lines, steps, states]."""
    skip = _log(tf.not_equal(states, tf.concat([states[:, :2], states[:, :-2]], 1)))
    edge = tf.fill([states.shape[0], 2], IMPOSSIBLE)

    def walk(paths: tf.Tensor, step: tf.Tensor) -> tf.Tensor:
        padded = tf.concat([edge, paths], 1)
        advance = tf.slice(padded, [0, 1], paths.shape)
        jump = tf.slice(padded, [0, 0], paths.shape) + skip
        top = tf.maximum(tf.maximum(paths, advance), jump)
        total = tf.exp(paths - top) + tf.exp(advance - top) + tf.exp(jump - top)
        return top + tf.math.log(total) + step

    if emitted.shape[1] > UNROLLED_TRAINING_STEPS:
        return tf.transpose(scan(walk, start, tf.transpose(emitted, [1, 0, 2])), [1, 0, 2])
    return tf.stack(list(accumulate(tf.unstack(emitted, axis=1), walk, initial=start))[1:], 1)


def _log(possible: tf.Tensor) -> tf.Tensor:
    return (1 - tf.cast(possible, tf.float32)) * IMPOSSIBLE
