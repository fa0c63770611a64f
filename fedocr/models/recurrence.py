"""Long recurrences as loops of LiteRT's built-in operators.

Unrolled steps run fastest, but the converter's time and memory grow with their square.
"""

from collections.abc import Callable

from fedocr.models.backend import tf
from fedocr.models.portable import Backward

UNROLLED_TRAINING_STEPS = 128
UNROLLED_READING_STEPS = 256
"""More, as only a flat graph can have int8 activations."""
BLOCK = 8
"""Steps in one turn of a loop."""


def scan(
    step: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], start: tf.Tensor, inputs: tf.Tensor
) -> tf.Tensor:
    """Each state after `start`, which is [lines, width], for `inputs` of [steps, lines, any]."""
    steps, blocks = inputs.shape[0], -(-inputs.shape[0] // BLOCK)
    padded = tf.pad(inputs, [[0, blocks * BLOCK - steps], [0, 0], [0, 0]])
    by_block = tf.reshape(padded, [blocks, BLOCK, *inputs.shape[1:]])

    def turn(block: tf.Tensor, state: tf.Tensor, history: tf.Tensor) -> tuple[tf.Tensor, ...]:
        states = []
        for given in tf.unstack(tf.gather(by_block, block)):
            states.append(state := step(state, given))
        # A queue, as LiteRT has no built-in operator for a growing list.
        return block + 1, state, tf.concat([history[1:], tf.stack(states)[None]], 0)

    # Anything of the right shape that is no constant, which the file would have to store.
    queue = tf.tile(by_block[..., :1], [1, 1, 1, start.shape[1]])
    history = tf.while_loop(lambda block, *_: block < blocks, turn, (0, start, queue))[2]
    return tf.reshape(history, [-1, *start.shape])[:steps]


@tf.custom_gradient
def lstm(driven: tf.Tensor, recurrent: tf.Tensor) -> tuple[tf.Tensor, Backward]:
    """The outputs, [steps, lines, units], from the inputs' share of the four gates."""
    steps, lines, units = driven.shape[0], driven.shape[1], recurrent.shape[0]

    def gates_of(total: tf.Tensor) -> tuple[tf.Tensor, ...]:
        admit, keep, candidate, emit = tf.split(total, 4, -1)
        return tf.sigmoid(admit), tf.sigmoid(keep), tf.tanh(candidate), tf.sigmoid(emit)

    def advance(state: tf.Tensor, given: tf.Tensor) -> tf.Tensor:
        output, cell = tf.split(state, 2, 1)
        admit, keep, candidate, emit = gates_of(given + tf.matmul(output, recurrent))
        cell = admit * candidate + keep * cell
        return tf.concat([emit * tf.tanh(cell), cell], 1)

    states = scan(advance, tf.zeros([lines, 2 * units]), driven)

    def backward(dy: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        outputs_before, cells_before = tf.split(tf.pad(states[:-1], [[1, 0], [0, 0], [0, 0]]), 2, 2)
        outputs_before = tf.reshape(outputs_before, [-1, units])
        total = driven + tf.reshape(tf.matmul(outputs_before, recurrent), driven.shape)
        admit, keep, candidate, emit = gates_of(total)
        shown = tf.tanh(states[..., units:])
        slopes = [  # Of the cell by its three gates' sums, and of the output by the last one's.
            candidate * admit * (1 - admit),
            cells_before * keep * (1 - keep),
            admit * (1 - candidate * candidate),
            shown * emit * (1 - emit),
        ]

        def retreat(state: tf.Tensor, given: tf.Tensor) -> tf.Tensor:
            dgates, dcell = tf.split(state, [4 * units, units], 1)
            slope, doutput, exposure, kept = tf.split(given, [4 * units, units, units, units], 1)
            doutput += tf.matmul(dgates, recurrent, transpose_b=True)
            dcell += doutput * exposure
            dgates = tf.concat([dcell, dcell, dcell, doutput], 1) * slope
            return tf.concat([dgates, dcell * kept], 1)

        given = tf.reverse(tf.concat([*slopes, dy, emit * (1 - shown * shown), keep], 2), [0])
        dgates = tf.reverse(scan(retreat, tf.zeros([lines, 5 * units]), given), [0])
        dgates = dgates[..., : 4 * units]
        flat = tf.reshape(dgates, [steps * lines, -1])
        return dgates, tf.matmul(outputs_before, flat, transpose_a=True)

    return states[..., :units], backward
