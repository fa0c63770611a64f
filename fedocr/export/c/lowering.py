"""From a model's named weights to a chain of int8 layers. Each family mirrors its `build`."""

from collections.abc import Sequence

import numpy as np

from fedocr.core.spec import ModelSpec
from fedocr.export.c.network import Kind, Layer, Matrix, Network, Pair
from fedocr.export.c.weights import named_weights
from fedocr.runtime.modelfile import ModelFile


class _Chain:
    """Keras turns a map into a sequence. Here the next kernel covers the map's height instead."""

    def __init__(self, spec: ModelSpec, weights: dict[str, np.ndarray]) -> None:
        self.weights = weights
        self.layers = [Layer("IMAGE", spec.height, spec.width, 1)]

    def convolve(self, name: str, kind: Kind, stride: Pair = (1, 1), dilation: int = 1) -> None:
        """With 'same' padding, whose odd row or column comes last."""
        kernel, before = self.weights[f"{name}/kernel"], self.layers[-1]
        sizes = np.array([before.rows, before.columns])
        counts = -(-sizes // stride)
        covered = (counts - 1) * stride + (np.array(kernel.shape[:2]) - 1) * dilation + 1
        top, left = (np.maximum(covered - sizes, 0) // 2).tolist()
        (rows, columns), (tall, wide, _, channels) = counts.tolist(), kernel.shape
        matrices = (Matrix.of(kernel, self.weights[f"{name}/bias"]),)
        geometry = (tall, wide), stride, dilation, (top, left)
        self.layers.append(Layer(kind, rows, columns, channels, matrices, *geometry))

    def project(self, name: str, kind: Kind, columns: int = 1) -> None:
        """A 1x1 convolution of the sequence that has so many columns in each step."""
        self._add_steps(kind, 1, [self._step_matrix(name, columns)], columns)

    def recur(self, names: Sequence[str], columns: int = 1) -> None:
        """An LSTM that runs to the right, and perhaps one that runs to the left."""
        matrices = []
        for name in names:
            recurrent = Matrix.of(self.weights[f"{name}/recurrent_kernel"])
            matrices += [self._step_matrix(name, columns), recurrent]
        self._add_steps("LSTM", len(names), matrices, columns)

    def stem(self, widths: Sequence[int], deepened: Sequence[int] = ()) -> None:
        for index in range(len(widths)):
            self.convolve(f"stem{index}", "RELU", (2, 2 if index < 2 else 1))
            if index in deepened:
                self.convolve(f"deep{index}", "RESIDUAL")

    def blocks(self, dilations: Sequence[int]) -> None:
        for index, dilation in enumerate(dilations):
            self.convolve(f"block{index}", "RESIDUAL", dilation=dilation)

    def _step_matrix(self, name: str, columns: int) -> Matrix:
        """A step's features run column by column, and a patch's row by row."""
        kernel, before = self.weights[f"{name}/kernel"], self.layers[-1]
        by_column = kernel.reshape(columns, before.rows, before.channels, kernel.shape[-1])
        return Matrix.of(by_column.swapaxes(0, 1), self.weights[f"{name}/bias"])

    def _add_steps(self, kind: Kind, rows: int, matrices: list[Matrix], columns: int) -> None:
        before, channels = self.layers[-1], len(matrices[0].weights) // (4 if kind == "LSTM" else 1)
        shape = rows, before.columns // columns, channels
        geometry = (before.rows, columns), (1, columns)
        self.layers.append(Layer(kind, *shape, tuple(matrices), *geometry))


def _crnn(chain: _Chain, spec: ModelSpec) -> Network:
    chain.stem(spec.options["stem"], spec.options.get("deepened", ()))
    if spec.options["neck"] == "conv":
        chain.project("embed", "RELU")
        chain.blocks(spec.options.get("dilations", [1, 2, 4, 1]))
    else:
        chain.recur(["neck_right", "neck_left"])
    chain.project("classes", "LINEAR")
    return Network(tuple(chain.layers))


def _geotrnet(chain: _Chain, spec: ModelSpec) -> Network:
    stem, weights = spec.options["stem"], chain.weights
    columns, is_recurrent = 1 if stem else spec.options["columns"], spec.options["encoder"] != "tcn"
    chain.stem(stem)
    if stem or not is_recurrent:
        chain.project("embed", "RELU", columns)
    if is_recurrent:
        chain.recur(["encoder_right", "encoder_left"], columns)
        chain.recur(["latent"])
    else:
        chain.blocks([1, 2, 4] if stem else [1, 2, 4, 8, 16])
    if spec.options.get("positions") != "counted":
        chain.convolve("classes", "LINEAR")
        return Network(tuple(chain.layers), weights["positions/kernel"][0, 0].T)
    for part in ("kernel", "bias"):
        both = [weights[f"{name}/{part}"] for name in ("classes", "odds")]
        weights[f"both/{part}"] = np.concatenate(both, -1)
    chain.convolve("both", "LINEAR")
    return Network(tuple(chain.layers), counted=spec.steps)


def _locator(chain: _Chain, spec: ModelSpec) -> Network:
    chain.convolve("stem0", "RELU", (4, 4))
    chain.convolve("stem1", "RELU", (2, 2))
    chain.blocks(spec.options["dilations"])
    chain.convolve("mix", "RELU")
    chain.convolve("classes", "LINEAR")
    return Network(tuple(chain.layers))


_FAMILIES = {"crnn": _crnn, "geotrnet": _geotrnet, "locator": _locator}
"""By the first word of a preset's name."""


def can_lower(spec: ModelSpec) -> bool:
    return spec.model.split("-")[0] in _FAMILIES and spec.options.get("head") != "multi-hot"


def lower(model: ModelFile) -> Network:
    """Of one network: a locator is a model of its own."""
    spec = model.spec
    return _FAMILIES[spec.model.split("-")[0]](_Chain(spec, named_weights(model)), spec)
