"""Accuracy, latency and size of fedocr, PP-OCRv6 small and Tesseract, on one thread.

python benchmarks/peers.py DATA RUNS

RUNS is from accuracy.py. It needs the `benchmarks` extra and the `tesseract` command. Both peers
are limited to the set's alphabet. Latency is the mean from a decoded array to the text.
"""

import argparse
import math
import os
import re
import subprocess
import time
from importlib.resources import files
from itertools import groupby
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import cv2
import numpy as np
import onnxruntime
from running import fedocr, print_row

from fedocr import Recognizer
from fedocr.data.labels import read_labels

PP_OCR = Path(str(files("rapidocr") / "models" / "PP-OCRv6_rec_small.onnx"))
BLOCK = 50
"""The two take turns in blocks, so that a change in the machine's speed falls on both."""


class PpOcr:
    """The recognizer alone, at its default 48x320 input."""

    def __init__(self, alphabet: str) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(PP_OCR, options)
        listed = self.session.get_modelmeta().custom_metadata_map["character"].splitlines()
        allowed = [(i, c) for i, c in enumerate(["", *listed, " "]) if c == "" or c in alphabet]
        self.classes, self.characters = map(list, zip(*allowed, strict=True))

    def read(self, image: np.ndarray) -> str:
        width = math.ceil(48 * image.shape[1] / image.shape[0])
        batch = np.zeros((1, 3, 48, max(width, 320)), np.float32)
        batch[0, :, :, :width] = cv2.resize(image, (width, 48)).transpose(2, 0, 1) / 127.5 - 1
        scores = self.session.run(None, {self.session.get_inputs()[0].name: batch})[0][0]
        return "".join(self.characters[i] for i, _ in groupby(scores[:, self.classes].argmax(1)))


def tesseract(paths: list[str], alphabet: str) -> tuple[list[str], float]:
    """One process reads them all, so its time includes decoding the files."""
    with TemporaryDirectory() as folder:
        Path(folder, "list.txt").write_text("\n".join(paths))
        command = ["tesseract", f"{folder}/list.txt", "-", "--psm", "7"]
        began = time.perf_counter()
        done = subprocess.run(
            [*command, "-c", f"tessedit_char_whitelist={alphabet}"],
            env=os.environ | {"OMP_THREAD_LIMIT": "1"},
            capture_output=True,
            text=True,
            check=True,
        )
    return [page.strip() for page in done.stdout.split("\f")], time.perf_counter() - began


def tesseract_model() -> Path:
    listing = subprocess.run(["tesseract", "--list-langs"], capture_output=True, text=True).stdout
    return Path(re.findall('"(.*)"', listing)[0], "eng.traineddata")


def compare(labels: Path, model: Path) -> None:
    samples, ours = read_labels(labels), Recognizer.load(model)
    alphabet, images = ours.model.spec.alphabet, [cv2.imread(s.path) for s in samples]
    readers = {"fedocr": lambda image: ours.read(image).text, "PP-OCRv6": PpOcr(alphabet).read}
    texts: dict[str, list[str]] = {name: [] for name in readers}
    seconds = dict.fromkeys(readers, 0.0)
    for start in range(0, len(images), BLOCK):
        for name, read in readers.items():
            read(images[start])  # Each starts its turn with warm caches.
            began = time.perf_counter()
            texts[name] += map(read, images[start : start + BLOCK])
            seconds[name] += time.perf_counter() - began
    texts["Tesseract"], seconds["Tesseract"] = tesseract([s.path for s in samples], alphabet)
    for name, file in zip(texts, (model, PP_OCR, tesseract_model()), strict=True):
        right = sum(text == s.text for text, s in zip(texts[name], samples, strict=True))
        print_row(
            labels.parent.name,
            name,
            f"{right / len(samples):.1%}",
            f"{1000 * seconds[name] / len(samples):.3f}",
            f"{seconds['PP-OCRv6'] / seconds[name]:.0f}",
            f"{file.stat().st_size / 1000:,.0f}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    options = parser.parse_args()
    cv2.setNumThreads(1)
    print_row("set", "reader", "lines right", "ms a line", "times PP-OCRv6's speed", "KB")
    for model in sorted(options.runs.glob("*/model.fedocr")):
        if (labels := options.data / model.parent.name / "test.csv").exists():
            compare(labels, model)
            one_image = ("read", model, read_labels(labels)[0].path)
    for arguments in (("--help",), one_image):
        seconds = median(fedocr(*arguments).seconds for _ in range(5))
        print(f"fedocr {arguments[0]}, as a whole process: {seconds:.2f} s")


if __name__ == "__main__":
    main()
