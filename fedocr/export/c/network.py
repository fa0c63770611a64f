"""A network as the C code holds it, and its arithmetic in NumPy, to check it without a compiler."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from fedocr.runtime.spacing import MAX_LOG_ODDS, TINY, edge_odds, pitch_odds

Kind = Literal["IMAGE", "LINEAR", "RELU", "RESIDUAL", "LSTM"]
Pair = tuple[int, int]
"""Down, and across."""


@dataclass(frozen=True)
class Matrix:
    """Scales and biases have 16 bits: as floats they would take another 2% of the flash."""

    weights: np.ndarray
    """[outputs, inputs] int8."""
    scales: np.ndarray
    biases: np.ndarray
    scale_unit: float
    bias_unit: float

    @classmethod
    def of(cls, kernel: np.ndarray, bias: np.ndarray | None = None) -> "Matrix":
        """From [..., outputs] floats."""
        rows = kernel.reshape(-1, kernel.shape[-1]).T.astype(np.float64)
        bias = np.zeros(len(rows)) if bias is None else bias
        steps = np.maximum(np.abs(rows).max(1), 1e-12) / 127
        scale_unit, bias_unit = steps.max() / 65535, max(np.abs(bias).max(), 1e-12) / 32767
        scales = np.ceil(steps / scale_unit).clip(1, 65535)
        weights = np.rint(rows / (scales * scale_unit)[:, None]).astype(np.int8)
        biases = np.rint(bias / bias_unit).astype(np.int16)
        return cls(weights, scales.astype(np.uint16), biases, float(scale_unit), float(bias_unit))

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        sums = inputs.astype(np.float32) @ self.weights.T.astype(np.float32)
        return sums * (self.scales * self.scale_unit) + self.biases * self.bias_unit


@dataclass(frozen=True)
class Layer:
    """As `Layer` in kernels/layers.c."""

    kind: Kind
    rows: int
    columns: int
    channels: int
    matrices: tuple[Matrix, ...] = ()
    kernel: Pair = (1, 1)
    stride: Pair = (1, 1)
    dilation: int = 1
    padding: Pair = (0, 0)
    """Above, and on the left."""

    @property
    def reach(self) -> int:
        """The columns of the layer before that it needs at once."""
        columns = (self.kernel[1] - 1) * self.dilation + 1
        return columns + (self.columns - 1) * self.stride[1] if self.kind == "LSTM" else columns

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """[rows, columns, channels], in and out."""
        patches = self._patches(x)
        if self.kind == "LSTM":
            return np.stack([self._recur(patches[0], row) for row in range(self.rows)])
        sums = self.matrices[0](patches)
        if self.kind == "LINEAR":
            return sums
        return np.maximum(sums, 0) + (x if self.kind == "RESIDUAL" else 0)

    def _patches(self, x: np.ndarray) -> np.ndarray:
        counts = (1 if self.kind == "LSTM" else self.rows, self.columns)
        down, across = (
            np.arange(count)[:, None] * stride + np.arange(size) * self.dilation - padding
            for count, stride, size, padding in zip(
                counts, self.stride, self.kernel, self.padding, strict=True
            )
        )
        framed = np.pad(x, [(0, 1), (0, 1), (0, 0)])  # All that lies outside is this last cell.
        down, across = down.clip(-1, x.shape[0]), across.clip(-1, x.shape[1])
        return framed[down[:, None, :, None], across[None, :, None, :]].reshape(*counts, -1)

    def _recur(self, patches: np.ndarray, row: int) -> np.ndarray:
        driven, recurrent = self.matrices[2 * row](patches), self.matrices[2 * row + 1]
        outputs = np.zeros((self.columns, self.channels))
        output = memory = np.zeros(self.channels)
        for column in range(self.columns)[:: -1 if row else 1]:
            gates = (driven[column] + recurrent(output)).reshape(4, -1)
            admit, keep, _, emit = (1 + np.tanh(gates / 2)) / 2
            memory = admit * np.tanh(gates[2]) + keep * memory
            outputs[column] = output = emit * np.tanh(memory)
        return outputs


@dataclass(frozen=True)
class Network:
    layers: tuple[Layer, ...]
    """The first is the image."""
    positions: np.ndarray | None = None
    """[characters, columns], for a GeoTRNet whose positions are fixed."""
    counted: int = 0
    """For one that counts them, its characters. Its last channel has each column's odds."""

    def outputs(self, image: np.ndarray) -> np.ndarray:
        """[height, width] inputs give the last layer's [places, channels]."""
        x = image[..., None]
        for layer in self.layers[1:-1]:
            x = _in_bytes(layer(x))
        return self.layers[-1](x).reshape(-1, self.layers[-1].channels)

    def probabilities(self, image: np.ndarray) -> np.ndarray:
        scores = self.outputs(image)
        if self.counted:
            scores = _counted_positions(scores[:, -1], self.counted) @ scores[:, :-1]
        elif self.positions is not None:
            scores = self.positions @ scores
        odds = np.exp(scores - scores.max(1, keepdims=True))
        return odds / odds.sum(1, keepdims=True)


def _in_bytes(x: np.ndarray) -> np.ndarray:
    low = x.min(2, keepdims=True)
    step = np.maximum(x.max(2, keepdims=True) - low, 1e-20) / 255
    return low + np.rint((x - low) / step) * step


def _counted_positions(log_odds: np.ndarray, characters: int) -> np.ndarray:
    odds = np.exp(MAX_LOG_ODDS * np.tanh(log_odds / MAX_LOG_ODDS))
    step, edge = pitch_odds(len(odds), characters), edge_odds(len(odds), characters)

    def shares(ways: np.ndarray) -> np.ndarray:
        return ways * odds / ((ways * odds).sum(-1, keepdims=True) + TINY)

    before, after = [edge], [edge[::-1]]
    for _ in range(characters - 1):
        before.append(shares(before[-1]) @ step)
        after.append(shares(after[-1]) @ step.T)
    return shares(np.stack(before) * np.stack(after[::-1]))
