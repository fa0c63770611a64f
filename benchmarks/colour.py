"""What keeping colour contrast changes on ordinary photographs: pixels, time and accuracy.

python benchmarks/colour.py DATA

Each short run is scored on a quarter of its set's training lines, which it does not learn.
"""

import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np
from running import fedocr, microseconds, print_row

from fedocr.core.colour import to_grey
from fedocr.data.labels import read_labels

SETS = {"meter_digits": (25, (0, 1, 2)), "iiit5k": (70, (0,))}
"""Steps in each of 20 rounds, and seeds."""
GREYS = ("luma", "contrast")


def convert_all(pictures: list[np.ndarray], grey: str) -> list[np.ndarray]:
    return [to_grey(picture, grey) for picture in pictures]


def main() -> None:
    data = Path(sys.argv[1])
    cv2.setNumThreads(1)
    print_row("set", "mean change, grey levels", *(f"{grey} µs" for grey in GREYS))
    for name in ("watermeter", *SETS):
        samples = read_labels(data / name / "train.csv")[::3][:400]
        pictures = [cv2.imread(sample.path) for sample in samples]
        calls = {grey: partial(convert_all, pictures, grey) for grey in GREYS}
        pairs = zip(*(call() for call in calls.values()), strict=True)
        change = np.mean([cv2.absdiff(*pair).mean() for pair in pairs])
        times = microseconds(calls, turns=3).values()
        print_row(name, f"{change:.2f}", *(f"{time / len(pictures):.0f}" for time in times))
    print_row("set", "seed", "grey", "lines right", "characters right")
    for name, (steps, seeds) in SETS.items():
        for seed, grey in ((seed, grey) for seed in seeds for grey in GREYS):
            with TemporaryDirectory() as out:
                flags = ["--data", data / name / "train.csv", "--holdout", 0.25, "--seed", seed]
                flags += ["--warm-start-steps", 0, "--rounds", 20, "--local-steps", steps]
                done = fedocr(
                    "train", *flags, "--grey", grey, "--workers", 1, "--out", out, "--json"
                )
            scores = (done.json["test"][f"{part}_accuracy"] for part in ("line", "char"))
            print_row(name, seed, grey, *(f"{score:.1%}" for score in scores))


if __name__ == "__main__":
    main()
