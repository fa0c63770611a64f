"""Whole frames: accuracy, few boxes, frames of anything else, int8, and speed beside PP-OCRv6.

python benchmarks/frames.py DATA RUNS [RUN ...]

DATA has a folder for each set, with train.csv and test.csv. A finished run in RUNS is kept. It
needs the `benchmarks` extra. The peer is right if any line that it finds, stripped to the set's
alphabet, is the label. Times are CPU time on one thread, from a decoded array to the text.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np
from running import fedocr, print_row, simulated
from threadpoolctl import threadpool_limits

from fedocr import Recognizer
from fedocr.data.labels import read_labels, write_labels
from fedocr.runtime.modelfile import ModelFile

RUNS = {
    "water_frames": ("water_frames", None),
    "water_frames_30_boxes": ("water_frames", 30),
    "thai_frames": ("thai_frames", None),
}
"""Each with its set, and how many of its training frames keep their box."""
OTHER_FRAMES = ("water_frames", "thai_frames", "meter_series")
OTHER_IMAGES = ("svt", "receipt_amounts", "wire_markers", "chinese_lines", "lcd_meters")
OTHERS_EACH, BLOCK = 100, 5


def trained(name: str, data: Path, runs: Path, workers: int) -> Path:
    folder, boxes = RUNS[name]
    labels = data / folder / "train.csv"
    if boxes:
        samples, labels = read_labels(labels), runs / f"{name}.csv"
        kept = set(np.random.default_rng(0).permutation(len(samples))[:boxes].tolist())
        runs.mkdir(parents=True, exist_ok=True)
        write_labels(
            labels, [s if i in kept else replace(s, box=None) for i, s in enumerate(samples)]
        )
    flags = ["--clients", 10, "--split", "dirichlet", "--workers", workers]
    return simulated(runs / name, "--data", labels, *flags)


def accuracy(model: Path, test: Path) -> str:
    return f"{fedocr('evaluate', model, '--data', test, '--json').json['line_accuracy']:.1%}"


def turned(image: np.ndarray, degrees: float) -> np.ndarray:
    """On a canvas that holds all of it."""
    size = np.array(image.shape[1::-1])
    matrix = cv2.getRotationMatrix2D((size / 2).tolist(), degrees, 1)
    canvas = np.abs(matrix[:, :2]) @ size
    matrix[:, 2] += (canvas - size) / 2
    return cv2.warpAffine(image, matrix, canvas.astype(int).tolist())


def report_accuracy(name: str, model: Path, test: Path) -> None:
    reader, samples, rng = Recognizer.load(model), read_labels(test), np.random.default_rng(0)
    at_any_tilt = [
        reader.read(turned(cv2.imread(s.path), rng.uniform(0, 360))).text == s.text for s in samples
    ]
    with TemporaryDirectory() as folder:
        alone, small = Path(folder, "recognizer.fedocr"), Path(folder, "int8.fedocr")
        replace(ModelFile.load(model), locator=None).save(alone)
        fedocr("compress", model, "--quantize", "int8", "--out", small)
        scores = [accuracy(path, test) for path in (model, alone, small)]
        print_row(
            name, *scores, f"{small.stat().st_size / 1000:.0f}", f"{np.mean(at_any_tilt):.1%}"
        )


def report_others(name: str, model: Path, data: Path) -> None:
    reader, cells = Recognizer.load(model), []
    for sets in ([s for s in OTHER_FRAMES if s != RUNS[name][0]], OTHER_IMAGES):
        paths = [s.path for n in sets for s in read_labels(data / n / "test.csv")[:OTHERS_EACH]]
        cells.append(f"{sum(reader.read(p).confidence > 0.5 for p in paths)} of {len(paths)}")
    print_row(name, *cells)


def report_speed(name: str, model: Path, test: Path, count: int) -> None:
    from rapidocr import RapidOCR  # Not earlier: a child's peak memory starts from its parent's.

    threads = {f"EngineConfig.onnxruntime.{kind}_op_num_threads": 1 for kind in ("intra", "inter")}
    ours, peer = Recognizer.load(model), RapidOCR(params=threads | {"Global.log_level": "error"})
    alphabet, samples = ours.model.spec.alphabet, read_labels(test)[:count]
    images = [cv2.imread(sample.path) for sample in samples]
    readers: list[Callable[[np.ndarray], list[str]]] = [
        lambda image: [ours.read(image).text],
        lambda image: ["".join(filter(alphabet.__contains__, t)) for t in peer(image).txts or ()],
    ]
    seconds, right = np.zeros(2), np.zeros(2)
    for read in readers:
        read(images[0])
    # They take turns, so that a change in the machine's speed falls on both.
    for start in range(0, len(images), BLOCK):
        for index, read in enumerate(readers):
            began = time.process_time()
            texts = [read(image) for image in images[start : start + BLOCK]]
            seconds[index] += time.process_time() - began
            right[index] += sum(s.text in t for s, t in zip(samples[start:], texts, strict=False))
    times = (f"{1000 * each / len(images):,.1f}" for each in seconds)
    shares = (f"{each / len(images):.1%}" for each in right)
    print_row(name, len(images), *shares, *times, f"{seconds[1] / seconds[0]:.0f}")


def report_memory(model: Path, test: Path) -> None:
    with TemporaryDirectory() as folder:
        frame = cv2.imread(read_labels(test)[0].path)
        scale = (12e6 / (frame.size / 3)) ** 0.5
        cv2.imwrite(f"{folder}/large.jpg", cv2.resize(frame, None, fx=scale, fy=scale))
        done = fedocr("read", model, f"{folder}/large.jpg")
    print(f"Reading a 12-megapixel JPEG: {done.peak_mb:.0f} MB at most, {done.stdout.split()[1:]}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    parser.add_argument("names", nargs="*", default=list(RUNS), metavar="RUN")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--timed-frames", type=int, default=250)
    options = parser.parse_args()
    cv2.setNumThreads(1)
    threadpool_limits(1)
    models = {n: trained(n, options.data, options.runs, options.workers) for n in options.names}
    tests = {name: options.data / RUNS[name][0] / "test.csv" for name in models}
    first = options.names[0]
    report_memory(models[first], tests[first])
    print_row("run", "frames right", "on the true boxes", "in int8", "int8 KB", "at any tilt")
    for name, model in models.items():
        report_accuracy(name, model, tests[name])
    print_row("confidence over 0.5", "frames of other meters", "other images with text")
    for name, model in models.items():
        report_others(name, model, options.data)
    print_row("run", "frames", "fedocr", "PP-OCRv6", "fedocr ms", "PP-OCRv6 ms", "times faster")
    for name, model in models.items():
        if not RUNS[name][1]:
            report_speed(name, model, tests[name], options.timed_frames)


if __name__ == "__main__":
    main()
