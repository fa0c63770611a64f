"""SqueezedText's back end: a bidirectional GRU over the detections, and a decoder with attention.

It is written once for NumPy, which reads, and `keras.ops`, which trains. Two things are ours: the
attention tends to move on by one detection, and the output starts from what it attends to. So an
untrained corrector copies, and it learns only the corrections.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from fedocr.core.spec import Layout, Tensor
from fedocr.runtime.extraction import Detection

PREFIX = "corrector/"
"""Of its arrays' names in a model file."""
LENIENCE = 0.6
"""It is shown detections down to this share of the threshold, and drops the false ones itself."""
TRAITS = 8
_USUAL_MOVES = np.array([-4, 2, -4], np.float32)
"""Logits for staying, as it inserts a character, for moving on, and for skipping a detection."""


def layout_for(classes: int, units: int) -> Layout:
    shapes = {
        "encoder_in": (classes + TRAITS, 6 * units),
        "encoder_state": (2, units, 3 * units),
        "keys": (units, units),
        "embedding": (classes, 3 * units),
        "decoder_in": (units, 3 * units),
        "decoder_state": (units, 3 * units),
        "moves": (units, 3),
        "hidden": (2 * units, 2 * units),
        "out": (2 * units, classes + 1),
    }
    edges = ("embedding", "moves", "out")
    return Layout(
        tuple(Tensor(n, s, "edge" if n in edges else "kernel") for n, s in shapes.items())
    )


def as_tokens(found: Sequence[Detection], shape: tuple[int, ...]) -> np.ndarray:
    """[1 + detections + 1, classes + TRAITS], from salience maps of this shape."""
    rows, _, classes = shape
    tokens, edge = np.zeros((len(found) + 2, classes + TRAITS), np.float32), 0
    tokens[:, -1] = tokens[0, -2] = tokens[-1, 0] = 1  # present, the start, the end
    for token, d in zip(tokens[1:], found, strict=False):
        token[1:classes] = d.chances[1:] / d.chances[1:].sum()
        sizes = [2 * size / rows for size in (d.x - edge, d.y, d.width, d.height)]
        token[classes:-2] = [*sizes, math.log(d.mass + 1) / 2 - 1, 4 * d.chances.item(0) - 1]
        edge = d.x + d.width
    return tokens


@lru_cache(maxsize=32)
def _shifts(count: int) -> np.ndarray:
    """[count, 3 * count]: moves an attention on by 0, 1 and 2 tokens."""
    return np.hstack([np.eye(count, k=by, dtype=np.float32) for by in range(3)])


class Memory(NamedTuple):
    """Each is [lines, tokens, ...]."""

    values: Any
    keys: Any
    copied: Any
    hidden: Any
    """Added to the attention's scores, to hide the padding."""


class State(NamedTuple):
    """Each is [lines, ...]."""

    recurrent: Any
    context: Any
    attention: Any


class Corrector:
    def __init__(self, weights: Mapping[str, Any], ops: Any = np) -> None:
        self.w, self.ops = weights, ops
        self.units, self.classes = weights["keys"].shape[0], weights["embedding"].shape[0]

    def encode(self, tokens: Any) -> tuple[Memory, State]:
        """`tokens` is [lines, tokens, classes + TRAITS], padded with zeros."""
        ops, (lines, count, _) = self.ops, tokens.shape
        rightward, leftward = ops.split(tokens @ self.w["encoder_in"], 2, 2)
        # [directions, lines, tokens, ...]. The state stays 0 through the padding.
        driven = ops.stack([rightward, leftward[:, ::-1]])
        present = ops.stack([tokens[..., -1:], tokens[:, ::-1, -1:]])
        state, states = ops.zeros((2, lines, self.units), "float32"), []
        for index in range(count):
            state = self._gru(driven[:, :, index], state, "encoder") * present[:, :, index]
            states.append(state)
        both = ops.stack(states, 2)
        values = both[0] + both[1, :, ::-1]
        hidden = (tokens[..., -1] - 1) * 1e4
        memory = Memory(values, values @ self.w["keys"], tokens[..., : self.classes], hidden)
        return memory, State(values[:, 0], values[:, 0], tokens[..., -2])

    def step(self, memory: Memory, state: State, labels: Any) -> tuple[Any, State]:
        """From the labels before, or 0 at the start, to the probabilities of the next."""
        ops, w, (lines, count) = self.ops, self.w, state.attention.shape
        driven = ops.take(w["embedding"], labels, 0) + state.context @ w["decoder_in"]
        recurrent = self._gru(driven, state.recurrent, "decoder")
        moves = self._softmax(recurrent @ w["moves"] + _USUAL_MOVES)
        shifted = ops.reshape(state.attention @ _shifts(count), (lines, 3, count))
        prior = (moves[:, None] @ shifted)[:, 0]
        match = (memory.keys @ recurrent[..., None])[..., 0]
        attention = self._softmax(match + ops.log(prior + 1e-5) + memory.hidden)
        context, copied = ((attention[:, None] @ x)[:, 0] for x in (memory.values, memory.copied))
        out = ops.tanh(ops.concatenate([recurrent, context], 1) @ w["hidden"]) @ w["out"]
        logits = out[:, 1:] + (1 + ops.tanh(out[:, :1])) * ops.log(copied + 1e-3)
        return self._softmax(logits), State(recurrent, context, attention)

    def _gru(self, driven: Any, state: Any, name: str) -> Any:
        ops, units = self.ops, self.units
        own = state @ self.w[f"{name}_state"]
        gates = 0.5 + 0.5 * ops.tanh(driven[..., units:] + own[..., units:])
        fresh = ops.tanh(driven[..., :units] + gates[..., :units] * own[..., :units])
        return fresh + gates[..., units:] * (state - fresh)

    def _softmax(self, logits: Any) -> Any:
        odds = self.ops.exp(logits - self.ops.max(logits, -1, keepdims=True))
        return odds / self.ops.sum(odds, -1, keepdims=True)
