"""Time and memory of listing and training on a huge label file, beside one a tenth its size.

python benchmarks/many_lines.py [LINES]

The rows name 1,000 generated images over and over; each row is still decoded and stored anew.
"""

import sys
from itertools import cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory

from running import fedocr, print_row


def main() -> None:
    most = int(sys.argv[1]) if len(sys.argv) > 1 else 500_000
    with TemporaryDirectory() as name:
        folder = Path(name)
        fedocr("data", "synth", "--out", folder, "--length", 4)
        header, *rows = (folder / "labels.csv").read_text().splitlines()
        print_row("lines", "list s", "list MB", "train s", "train MB")
        for count in (most // 10, most):
            labels = folder / f"{count}.csv"
            labels.write_text("\n".join([header, *islice(cycle(rows), count)]))
            listed = fedocr("data", "list", labels)
            short = ["--model", "geotrnet", "--warm-start-steps", 0]
            short += ["--rounds", 2, "--local-steps", 100]
            out = ["--holdout", 0.001, "--out", folder / f"run{count}"]
            trained = fedocr("train", "--data", labels, *short, *out)
            costs = (listed.seconds, listed.peak_mb, trained.seconds, trained.peak_mb)
            print_row(count, *(f"{cost:.1f}" for cost in costs))


if __name__ == "__main__":
    main()
