"""Whether confidence tells right readings from wrong ones, and text from other images.

python benchmarks/confidence.py DATA RUNS

RUNS is from accuracy.py. The unrelated images are patches of Matplotlib's sample portrait.
"""

import argparse
from pathlib import Path

import cv2
import numpy as np
from matplotlib.cbook import get_sample_data
from running import fedocr, print_row

from fedocr import Recognizer

PATCHES = 300


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    options = parser.parse_args()
    photo = cv2.imread(str(get_sample_data("grace_hopper.jpg", asfileobj=False)))
    places = np.random.default_rng(1).integers([0, 0, 24], [450, 200, 100], (PATCHES, 3))
    print_row("set", "50%", "80%", "90%", "95%", "100%", "blank", "photo patches over 0.5")
    for model in sorted(options.runs.glob("*/model.fedocr")):
        if not (labels := options.data / model.parent.name / "test.csv").exists():
            continue
        accepted = fedocr("evaluate", model, "--data", labels, "--json").json["acceptance"]
        recognizer = Recognizer.load(model)
        aspect = recognizer.model.spec.width / recognizer.model.spec.height
        patches = [photo[y : y + side, x : x + round(aspect * side)] for y, x, side in places]
        print_row(
            model.parent.name,
            *(f"{row['line_accuracy']:.1%}" for row in accepted),
            f"{recognizer.read(np.full((40, 120), 255, np.uint8)).confidence:.2f}",
            f"{np.mean([recognizer.read(patch).confidence > 0.5 for patch in patches]):.0%}",
        )


if __name__ == "__main__":
    main()
