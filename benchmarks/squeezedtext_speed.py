"""SqueezedText on bits, beside its twins in LiteRT and PP-OCRv6 small, on one thread.

python benchmarks/squeezedtext_speed.py MODEL LABELS

MODEL is a trained `squeezedtext`, and LABELS lists lines for it to read.
It needs the `benchmarks` and `fast` extras.
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from peers import PpOcr
from running import microseconds, print_row
from threadpoolctl import threadpool_limits

from fedocr import Recognizer
from fedocr.core.spec import ModelSpec, Task
from fedocr.data.labels import read_labels
from fedocr.models import design_model
from fedocr.models.backend import tf
from fedocr.models.export import convert, read_graph
from fedocr.models.keras_network import KerasNetwork
from fedocr.runtime.bits import numba_kernels, numpy_kernels
from fedocr.runtime.bits.folding import SIGNS, fold
from fedocr.runtime.bits.network import BitNetwork
from fedocr.runtime.bits.plan import blocks_of
from fedocr.runtime.litert import Graph
from fedocr.runtime.modelfile import ModelFile


def only_convolutions(spec: ModelSpec, image: tf.Tensor) -> tf.Tensor:
    """No twin can be faster than this: pooling keeps no indices, and unpooling only repeats."""
    x, rng = image, np.random.default_rng(0)
    for block in blocks_of(spec):
        if block.kind == "decoder":
            x = tf.compat.v1.image.resize_nearest_neighbor(x, np.multiply(x.shape[1:3], block.pool))
        kernel = rng.normal(0, 0.05, (block.size, block.size, block.inputs, block.outputs))
        x = tf.nn.relu(tf.nn.conv2d(x, kernel.astype(np.float32), block.stride, "SAME"))
        if block.kind == "encoder":
            x = tf.nn.max_pool2d(x, block.pool, block.pool, "VALID")
    return tf.nn.softmax(x)


def front_ends(spec: ModelSpec) -> dict[str, Callable[[], object]]:
    """Time does not depend on the weights, so these are untrained."""
    network = KerasNetwork(spec)
    arrays = fold(spec, network.layout.named(network.initial_weights))
    floats = 4 * network.layout.mask("latent").sum()
    print(f"{spec.model}: {arrays[SIGNS].nbytes:,} bytes of bits for {floats:,} of float32")
    image = np.random.default_rng(0).standard_normal((1, spec.height, spec.width, 1), np.float32)
    calls = {
        name: partial(BitNetwork(spec, arrays, kernels), image[0, ..., 0])
        for name, kernels in (("bits, Numba", numba_kernels), ("bits, NumPy", numpy_kernels))
    }
    twin = KerasNetwork(replace(spec, options=spec.options | {"binary": False}))
    int8 = {
        "optimizations": [tf.lite.Optimize.DEFAULT],
        "representative_dataset": lambda: [[image]],
    }
    bare, signature = partial(only_convolutions, spec), [tf.TensorSpec(image.shape)]
    for precision, options in (("float32", {}), ("int8", int8)):
        graphs = {
            "twin": read_graph(twin, twin.initial_weights, **options),
            "convolutions alone": convert(bare, signature, "reading", **options),
        }
        calls |= {f"{n}, {precision}": partial(Graph(g), image) for n, g in graphs.items()}
    return calls


def whole_reads(model: Path, images: list[np.ndarray]) -> dict[str, Callable[[], object]]:
    readers = {
        "PP-OCRv6 small": PpOcr(ModelFile.load(model).spec.alphabet),
        "squeezedtext": Recognizer.load(model),
        "without a corrector": Recognizer.load(model, corrector=False),
    }
    return {name: lambda r=reader: list(map(r.read, images)) for name, reader in readers.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("labels", type=Path)
    options = parser.parse_args()
    cv2.setNumThreads(1)
    threadpool_limits(1)
    model = options.model
    paper = design_model("squeezedtext-paper", Task("abcdefghijklmnopqrstuvwxyz", 1, 20, 4))
    for spec in (ModelFile.load(model).spec, paper):
        times = microseconds(front_ends(spec))
        for name, time in times.items():
            print_row(name, f"{time:,.0f} µs", f"{time / times['bits, Numba']:.1f}×")
    samples = read_labels(options.labels)[:50]
    times = microseconds(whole_reads(model, [cv2.imread(sample.path) for sample in samples]), 5)
    for name, time in times.items():
        print_row(name, f"{time / len(samples):,.0f} µs", f"{times['PP-OCRv6 small'] / time:.0f}×")


if __name__ == "__main__":
    main()
