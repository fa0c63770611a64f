"""A model's numbers as C: its layers, its weights, and the sizes of the memory that they need."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from fedocr.export.c.network import Layer, Matrix, Network

MAX_PATCH_LEVELS = 16000
"""Well within a short, which leaves room for rounding."""


def number(value: float) -> str:
    return str(int(value)) if isinstance(value, int) else f"{float(np.float32(value)):.8e}f"


def array(kind: str, name: str, values: Iterable[float] | np.ndarray) -> str:
    listed = np.ravel(values if isinstance(values, np.ndarray) else list(values)).tolist()
    words = [number(float(x)) for x in listed] if kind == "float" else list(map(str, listed))
    count = 5 if kind == "float" else 96 // (max(map(len, words)) + 1)
    rows = "".join(f"    {','.join(words[i : i + count])},\n" for i in range(0, len(words), count))
    return f"static const {kind} {name}[{len(words)}] = {{\n{rows}}};\n"


def memory_sizes(networks: Sequence[Network]) -> dict[str, int]:
    """Networks run one after another, so they share their memory."""
    matrices = [m for network in networks for layer in network.layers for m in layer.matrices]
    heaviest = max(int(np.abs(m.weights.astype(int)).sum(1).max()) for m in matrices)
    ends = [_places(network)[-1] for network in networks]
    return {
        "CELLS": max(cells for _, cells, _ in ends),
        "VALUES": max(values for _, _, values in ends),
        "LONGEST_PATCH": max(_padded(m).shape[1] for m in matrices),
        "MOST_OUTPUTS": max(len(m.weights) for m in matrices),
        # No sum may overflow 32 bits.
        "PATCH_LEVELS": min((2**31 - 1) // max(heaviest, 1) - 2, MAX_PATCH_LEVELS),
    }


def layer_tables(networks: Sequence[Network]) -> Iterator[str]:
    matrices, layers = list[str](), list[str]()
    for network in networks:
        for layer, place in zip(network.layers, _places(network), strict=True):
            numbers = [*layer.kernel, *layer.stride, layer.dilation, *layer.padding]
            numbers += [layer.rows, layer.columns, layer.channels, *place]
            first = f"matrices + {len(matrices)}" if layer.matrices else "0"
            layers.append(", ".join([layer.kind, first, *map(str, numbers)]))
            for matrix in layer.matrices:
                names = [f"{part}_{len(matrices)}" for part in ("weights", "scales", "biases")]
                yield array("signed char", names[0], weights := _padded(matrix))
                yield array("unsigned short", names[1], matrix.scales)
                yield array("short", names[2], matrix.biases)
                fields = matrix.scale_unit, matrix.bias_unit, *weights.shape[::-1]
                matrices.append(", ".join([*names, *map(number, fields)]))
    for declared, rows in (("Matrix matrices", matrices), ("Layer layers", layers)):
        body = "".join(f"    {{{row}}},\n" for row in rows)
        yield f"static const {declared}[] = {{\n{body}}};\n"


def _padded(matrix: Matrix) -> np.ndarray:
    return np.pad(matrix.weights, [(0, 0), (0, -matrix.weights.shape[1] % 8)])


def _places(network: Network) -> list[tuple[int, int, int]]:
    """For each layer, its kept columns, its first cell and its first value. The image and the last
    layer keep none.
    """
    kept = [*(_kept_columns(*pair) for pair in pairwise(network.layers)), 0]
    cells = [count * layer.rows for count, layer in zip(kept, network.layers, strict=True)]
    values = [count * layer.channels for count, layer in zip(cells, network.layers, strict=True)]
    starts = (accumulate(counts, initial=0) for counts in (cells, values))
    return list(zip(kept, *starts, strict=False))


def _kept_columns(layer: Layer, after: Layer) -> int:
    if layer.kind == "IMAGE":
        return 0
    return layer.columns if layer.kind == "LSTM" else min(after.reach, layer.columns)
