"""Signature verification at CEDAR's size: 55 writers, 18 scans each to train and 6 to test.

python benchmarks/signatures.py MNIST WORK [--sets strokes ...] [--clients 5] [--seed 0]

Another 55 writers, whom training never saw, are enrolled in the same way. Each --seed has writers
of its own, up to 3 for MNIST. The peer matches blurred pixels, after the same preprocessing.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import cv2
import numpy as np
from running import fedocr, print_row

from fedocr.core.images import load_image
from fedocr.core.spec import ModelSpec
from fedocr.data.labels import read_labels
from fedocr.data.saving import save_lines
from fedocr.tasks.signature.device.matching import Signatures, claims, score
from fedocr.tasks.signature.device.scans import fitted, labelled_ink
from fedocr.tasks.signature.device.verifier import Verifier

WRITERS, SCANS, DIGITS = 55, {"train": 18, "test": 6}, 8
SETS = ("strokes", "own-number", "same-number", "any-digits")
FIGURES = ("accuracy", "f1", "eer", "claim_f1", "false_accept_rate", "false_reject_rate")


def write_mnist_lines(mnist: Path, kind: str, batch: int, out: Path) -> None:
    """No image of a digit is in both a training line and a test line."""
    glyphs = defaultdict(lambda: defaultdict(list))
    for sample in read_labels(next(mnist.glob("train-images*"))):
        glyphs[sample.group][int(sample.text)].append(sample)
    able = [w for w in sorted(glyphs) if min(len(glyphs[w][digit]) for digit in range(10)) >= 4]
    writers = np.random.default_rng(0).permutation(able)[batch * WRITERS :][:WRITERS].tolist()
    rng = np.random.default_rng(batch)
    shared = rng.integers(10, size=DIGITS)
    own = {writer: rng.integers(10, size=DIGITS) for writer in writers}

    def line(writer: str, part: str) -> np.ndarray:
        numbers = {"own-number": own[writer], "same-number": shared}
        pools = [glyphs[writer][d] for d in numbers.get(kind, rng.integers(10, size=DIGITS))]
        pools = [[s for i, s in enumerate(p) if (i % 4 == 0) == (part == "test")] for p in pools]
        return np.hstack([load_image(pool[rng.integers(len(pool))]) for pool in pools])

    for part, each in SCANS.items():
        save_lines(out / part, ((line(w, part), w, None) for w in writers for _ in range(each)))


def pixel_scores(folder: Path, spec: ModelSpec) -> dict:
    def embedded(part: str) -> Signatures:
        writers, inks = zip(*labelled_ink(read_labels(folder / part), False), strict=True)
        pixels = np.stack([cv2.GaussianBlur(fitted(ink, spec), (0, 0), 2).ravel() for ink in inks])
        pixels = pixels - pixels.mean(1, keepdims=True)
        return Signatures(writers, pixels / np.linalg.norm(pixels, axis=1, keepdims=True))

    return score(*claims(embedded("train"), embedded("test")), threshold=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mnist", type=Path, help="The IDX files, with writers.csv.")
    parser.add_argument("work", type=Path)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--clients", type=int)
    parser.add_argument("--seed", type=int, choices=range(4), default=0)
    given = parser.parse_args()
    print_row("set", "writers", *FIGURES, "pixels: accuracy", "pixels: eer", "seconds", "CPU s")
    for kind in given.sets:
        batches = {"seen": 2 * given.seed, "new": 2 * given.seed + 1}
        folders = {name: given.work / f"{kind}-{batch}" for name, batch in batches.items()}
        for name, folder in folders.items():
            if (folder / "test" / "labels.csv").exists():
                continue
            if kind == "strokes":
                fedocr("signature", "synth", "--seed", batches[name], "--out", folder)
            else:
                write_mnist_lines(given.mnist, kind, batches[name], folder)
        run = folders["seen"] / f"run-{given.clients or 'central'}"
        flags = ["--out", run, "--overwrite", *["--clients", given.clients] * bool(given.clients)]
        done = fedocr("signature", "train", "--data", folders["seen"] / "train", *flags)
        for name, folder in folders.items():
            data = ["--enroll", folder / "train", "--data", folder / "test", "--json"]
            ours = fedocr("signature", "evaluate", run / "model.fedocr", *data).json
            peer = pixel_scores(folder, Verifier(run / "model.fedocr").spec)
            figures = [*(ours[figure] for figure in FIGURES), peer["accuracy"], peer["eer"]]
            costs = round(done.seconds), round(done.cpu_seconds)
            print_row(kind, name, *(f"{figure:.1%}" for figure in figures), *costs)


if __name__ == "__main__":
    main()
