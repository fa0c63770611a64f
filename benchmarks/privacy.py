"""Accuracy against epsilon on MNIST stickers, with one client for each of the 539 writers.

    python benchmarks/privacy.py MNIST_FOLDER WORK_FOLDER [--epsilon 8 4 2 1] [--leakage]

Runs that have finished in WORK_FOLDER are not repeated.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

TRAIN_LINES, TEST_LINES = 539 * 24, 2000


def fedocr(*arguments: object) -> None:
    command = [sys.executable, "-m", "fedocr", *map(str, arguments)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


class Stickers:
    """Lines of eight digits by one writer. No test writer is among the clients."""

    def __init__(self, mnist: Path, work: Path) -> None:
        self.work = work
        for part, prefix, count in (("train", "train", TRAIN_LINES), ("test", "t10k", TEST_LINES)):
            if not (work / part / "labels.csv").exists():
                source = next(mnist.glob(f"{prefix}-images*"))
                fedocr("data", "compose", source, "--count", count, "--out", work / part)

    def simulate(self, name: str, *flags: object) -> dict[str, Any]:
        """The run's summary, with its time from launch to exit."""
        out, result = self.work / name, self.work / f"{name}.json"
        if not result.exists():
            data = ["--data", self.work / "train", "--test", self.work / "test", "--split", "group"]
            began = time.monotonic()
            fedocr("simulate", *data, *flags, "--out", out, "--overwrite")
            seconds = time.monotonic() - began
            summary = json.loads((out / "summary.json").read_text())
            result.write_text(json.dumps(summary | {"seconds": seconds}))
        return json.loads(result.read_text())

    def warm_start(self, model: str | None = None) -> tuple[list[object], dict[str, Any]]:
        """The flags that start from it, and its summary. It sees no client's line."""
        name = f"start-{model or 'default'}"
        summary = self.simulate(name, "--rounds", 0, *(["--model", model] if model else []))
        return ["--init", self.work / name / "model.fedocr"], summary


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("mnist", type=Path, help="The IDX files, with writers.csv.")
    parser.add_argument("work", type=Path, help="For the lines and the runs.")
    return parser


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--epsilon", type=float, nargs="*", default=[8, 4, 2, 1, 0], help="0: none")
    parser.add_argument("--model")
    parser.add_argument("--leakage", action="store_true", help="Attack the models instead.")
    parser.add_argument("--clients", type=int, default=539)
    given = parser.parse_args()
    stickers = Stickers(given.mnist, given.work)
    init, start = stickers.warm_start(given.model)
    print(f"{start['model']}, {start['parameters']:,} parameters, {given.clients} clients")
    print(
        f"warm start: {start['test']['char_accuracy']:.2%} of characters, {start['seconds']:.0f} s"
    )
    for epsilon in given.epsilon:
        flags = [*init, "--clients", given.clients] + ["--leakage-check"] * given.leakage
        flags += ["--dp-epsilon", epsilon, "--dp-delta", 1e-5] if epsilon else []
        name = f"{start['model']}-{given.clients}-epsilon-{epsilon:g}" + "-leakage" * given.leakage
        run = stickers.simulate(name, *flags)
        spent = f"epsilon {run['epsilon']:.3f}" if epsilon else "no privacy"
        print(
            f"{spent}: {run['test']['char_accuracy']:.2%} of characters, "
            f"{run['test']['line_accuracy']:.1%} of lines, "
            f"{start['seconds'] + run['seconds']:.0f} s with the warm start"
        )
        if given.leakage:
            print(json.dumps(run["privacy"]["leakage"]))


if __name__ == "__main__":
    main()
