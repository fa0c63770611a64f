"""The speed of int8 models through `Recognizer.read`, beside PP-OCRv6 small in the same run.

python benchmarks/reading_speed.py DATA RUNS

RUNS is from accuracy.py. It needs the `benchmarks` extra. A time is the mean CPU time from a
decoded array to the text, in the fastest turn; for int8, over all test lines. The two-core ratio is
of wall time, so it needs two idle cores.
"""

import argparse
import ctypes
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import cv2
import numpy as np
from peers import PpOcr
from running import fedocr, print_row

from fedocr import Recognizer
from fedocr.data.labels import read_labels
from fedocr.runtime.flatbuffer import unpack
from fedocr.runtime.native.graph import Kind, kind_of

SETS = ("receipt_amounts", "watermeter")
TURNS, PEER_LINES, FLOAT_LINES = 15, 2, 60
PEAK_SOURCE = """
long multiply(long count) {
    for (long i = 0; i < count; i++)
        __asm__ volatile(".rept 16; vpmaddubsw %%ymm0, %%ymm0, %%ymm1; .endr" ::: "xmm1");
    __asm__ volatile("vzeroupper");
    return count * 16 * 32;
}
"""
"""AVX2's widest multiplication and nothing else: no load, no sum, and no rounding."""


def peak_rate(folder: Path) -> float:
    """Multiply-adds of bytes in a second, or NaN on another processor."""
    with suppress(OSError, subprocess.CalledProcessError):
        command = ["cc", "-O2", "-shared", "-fPIC", "-xc", "-", "-o", str(folder / "peak.so")]
        subprocess.run(command, input=PEAK_SOURCE, text=True, capture_output=True, check=True)
        multiply = ctypes.CDLL(str(folder / "peak.so")).multiply
        return multiply(10**6) / min(seconds(multiply, [10**6]) for _ in range(20))
    return float("nan")


def multiply_adds(graph: bytes) -> int:
    model = unpack(graph)
    tensors = model.subgraphs[0].tensors
    return sum(
        int(np.prod(tensors[o.inputs[1]].shape[1:]) * np.prod(tensors[o.outputs[0]].shape))
        for o in model.subgraphs[0].operators
        if kind_of(model, o) in (Kind.CONV_2D, Kind.FULLY_CONNECTED)
    )


def seconds(call: Callable, items: Sequence) -> float:
    call(items[0])  # Each starts its turn with warm caches.
    began = time.thread_time()
    for item in items:
        call(item)
    return (time.thread_time() - began) / len(items)


def two_core_ratio(recognizer: Recognizer, images: list[np.ndarray]) -> float:
    def wall(workers: int | None) -> float:
        began = time.perf_counter()
        recognizer.read_many(images, workers=workers)
        return time.perf_counter() - began

    assert recognizer.read_many(images) == list(map(recognizer.read, images))
    return median(wall(1) / wall(None) for _ in range(TURNS))


def measure(labels: Path, model: Path, small: Path, peak: float) -> None:
    samples = read_labels(labels)
    images = [cv2.imread(sample.path) for sample in samples]
    full, int8 = Recognizer.load(model), Recognizer.load(small)
    peer = PpOcr(full.model.spec.alphabet)
    right = [
        np.mean([one.read(image).text == s.text for image, s in zip(images, samples, strict=True)])
        for one in (full, int8)
    ]
    lines = [int8.line_in(image) for image in images[:FLOAT_LINES]]
    turns = [
        (
            seconds(full.read, images[turn :: len(images) // FLOAT_LINES + 1]),
            seconds(int8.read, images),
            seconds(peer.read, images[turn :: len(images) // PEER_LINES]),
            seconds(partial(int8.reader.read_line, beam=0, constraint=None), lines),
        )
        for turn in range(TURNS)
    ]
    floats, ours, theirs, network = np.min(turns, 0)
    count = multiply_adds(int8.model.read_graph)
    print_row(
        labels.parent.name,
        *(f"{share:.1%}" for share in right),
        *(f"{1e6 * each:,.0f}" for each in (floats, ours, theirs)),
        f"{theirs / ours:.0f}",
        f"{two_core_ratio(int8, images):.2f}",
        f"{count / 1e6:.1f}",
        *(f"{each * peak / count:.1f}" for each in (network, ours)),
        type(int8.reader).__name__,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    parser.add_argument("--sets", nargs="+", default=SETS)
    parser.add_argument("--keep", type=Path, help="A folder for the int8 files, to use them again.")
    options = parser.parse_args()
    cv2.setNumThreads(1)
    with TemporaryDirectory() as scratch:
        peak = peak_rate(Path(scratch))
        print(f"The processor multiplies at most {peak / 1e9:.0f} billion bytes a second.")
        print_row(
            *("set", "float32 right", "int8 right", "float32 µs", "int8 µs", "PP-OCRv6 µs"),
            *("times its speed", "all cores over one", "million multiply-adds"),
            *("network's time over the limit", "read's time over the limit", "reader"),
        )
        for name in options.sets:
            model = options.runs / name / "model.fedocr"
            if not (small := Path(options.keep or scratch, f"{name}.fedocr")).exists():
                fedocr("compress", model, "--quantize", "int8", "--out", small)
            measure(options.data / name / "test.csv", model, small, peak)


if __name__ == "__main__":
    main()
