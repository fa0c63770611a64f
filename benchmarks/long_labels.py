"""Time and memory of a run of one step, which is mostly its export, by the labels' length.

python benchmarks/long_labels.py [MODEL]
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from running import fedocr, print_row


def main() -> None:
    model = sys.argv[1] if len(sys.argv) > 1 else "crnn"
    print_row("characters", "CPU s", "MB")
    for length in (50, 100, 200):
        with TemporaryDirectory() as name:
            lines, run = Path(name, "lines"), Path(name, "run")
            fedocr("data", "synth", "--out", lines, "--count", 10, "--length", length)
            flags = ["--warm-start-steps", 0, "--rounds", 1, "--local-steps", 1, "--batch-size", 8]
            flags += ["--data", lines, "--model", model, "--workers", 1, "--out", run]
            done = fedocr("train", *flags)
            print_row(length, f"{done.cpu_seconds:.0f}", f"{done.peak_mb:.0f}")


if __name__ == "__main__":
    main()
