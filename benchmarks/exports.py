"""How often exports read as `fedocr read` does, on real test images.

python benchmarks/exports.py DATA SET=MODEL... [--lines 300]

The .onnx gets OpenCV's plain grey, and is decoded by its JSON. fedocr reads the files, and then
that same grey. An int8 model's .tflite also runs on TensorFlow Lite Micro (pip install
tflite-micro).
"""

import argparse
import json
import time
from itertools import groupby
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np
from running import fedocr, print_row

from fedocr import Recognizer
from fedocr.core.preprocess import inputs_of
from fedocr.data.labels import read_labels
from fedocr.export.onnx.check import open_session


def text_of(rows: np.ndarray, about: dict) -> str:
    path = rows.argmax(1)
    classes = [best for best, _ in groupby(path)] if about["coding"] == "ctc" else path
    return "".join(about["alphabet"][best - 1] for best in classes if best)


def share(texts: list[str], others: list[str]) -> str:
    return f"{np.mean([a == b for a, b in zip(texts, others, strict=True)]):.1%}"


def exported(model: str, out: Path) -> dict:
    fedocr("export", model, "--out", out)
    return json.loads(out.with_suffix(".json").read_text())


def on_microcontroller(model: str, greys: list[np.ndarray], out: Path) -> str:
    """Against LiteRT, for the same inputs."""
    from tflite_micro.python.tflite_micro import runtime

    about, recognizer = exported(model, out), Recognizer.load(model)
    micro, given = runtime.Interpreter.from_file(str(out)), about["tflite"]["input"]
    texts, expected = [], []
    for image in inputs_of(map(recognizer.line_in, greys), recognizer.model.spec):
        steps = np.rint(image[None] / given["scale"]) + given["zero_point"]
        micro.set_input(steps.clip(-128, 127).astype(np.int8), 0)
        micro.invoke()
        texts.append(text_of(micro.get_output(0)[0], about))
        expected.append(text_of(recognizer.reader.probabilities(image[..., 0]), about))
    micro.print_allocations()
    return f"{share(texts, expected)} agree, on {' '.join(about['tflite']['operators'])}"


def measure(labels: Path, model: str, count: int, folder: Path) -> None:
    samples, recognizer = read_labels(labels)[:count], Recognizer.load(model)
    greys = [cv2.imread(sample.path, cv2.IMREAD_GRAYSCALE) for sample in samples]
    about = exported(model, folder / "m.onnx")
    session, began = open_session((folder / "m.onnx").read_bytes()), time.process_time()
    outputs = [session.run(None, {"image": grey}) for grey in greys]
    between = time.process_time()
    readings = [recognizer.read(grey) for grey in greys]
    times = [1e3 * t / len(greys) for t in (between - began, time.process_time() - between)]
    texts, right = [text_of(rows, about) for rows, *_ in outputs], [s.text for s in samples]
    from_files = [recognizer.read(sample.path).text for sample in samples]
    print_row(
        *(labels.parent.name, about["model"], about["precision"], len(samples)),
        *(share(texts, from_files), share(texts, [reading.text for reading in readings])),
        *(share(texts, right), share(from_files, right), *(f"{t:.2f}" for t in times)),
    )
    if recognizer.model.locator:
        pairs = zip(outputs, readings, strict=True)
        apart = [np.abs(box - (reading.box or 0)).max() for (_, box), reading in pairs]
        print(f"Corners differ by {np.median(apart):.2f} pixels, at most {max(apart):.1f}.")
    elif about["precision"] == "int8":
        print(f"Micro: {on_microcontroller(model, greys, folder / 'm.tflite')}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("pairs", nargs="+", metavar="SET=MODEL")
    parser.add_argument("--lines", type=int, default=300)
    arguments = parser.parse_args()
    cv2.setNumThreads(1)
    print_row(
        *("Set", "Model", "Precision", "Images", "Agrees", "On the same grey"),
        *("ONNX right", "fedocr right", "ONNX CPU ms", "fedocr CPU ms"),
    )
    for name, model in (pair.split("=", 1) for pair in arguments.pairs):
        with TemporaryDirectory() as folder:
            measure(arguments.data / name / "test.csv", model, arguments.lines, Path(folder))


if __name__ == "__main__":
    main()
