"""Accuracy against epsilon with five sites, for each line and for each person.

    python benchmarks/privacy_units.py receipts RECEIPT_AMOUNTS WORK [--epsilon 8 0] [--shared]
    python benchmarks/privacy_units.py stickers MNIST WORK

On the stickers, the writer is the person. Runs that have finished in WORK are not repeated.
"""

import argparse
import json
from pathlib import Path

from privacy import Stickers
from running import fedocr, print_row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", choices=["receipts", "stickers"])
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path, help="For the lines and the runs.")
    parser.add_argument("--epsilon", type=float, nargs="*", default=[8, 4, 2, 1, 0], help="0: none")
    parser.add_argument("--shared", action="store_true", help="Share the noise under masks.")
    given = parser.parse_args()
    if given.set == "receipts":
        data = ["--data", given.data / "train.csv", "--test", given.data / "test.csv"]
        unit = ["--dp-unit", "line"]
    else:
        Stickers(given.data, given.work)
        data = ["--data", given.work / "train", "--test", given.work / "test"]
        unit = ["--dp-unit", "person", "--person-column", "group"]
    print_row("Run", "Epsilon spent", "Lines", "Characters", "CPU seconds")
    for epsilon in given.epsilon:
        private = [*unit, "--dp-epsilon", epsilon, *["--secure-aggregation"] * given.shared]
        name = f"{given.set}-{epsilon:g}" + "-shared" * bool(given.shared and epsilon)
        if not (result := given.work / f"{name}.json").exists():
            flags = [*data, "--clients", 5, "--split", "group", *private * bool(epsilon)]
            out = ["--out", given.work / name, "--overwrite", "--workers", 1, "--json"]
            done = fedocr("simulate", *flags, *out)
            result.write_text(json.dumps(done.json | {"cpu_seconds": done.cpu_seconds}))
        run = json.loads(result.read_text())
        scores = (f"{run['test'][score]:.2%}" for score in ("line_accuracy", "char_accuracy"))
        spent = f"{run['epsilon']:.2f}" if epsilon else "no privacy"
        print_row(name, spent, *scores, f"{run['cpu_seconds']:.0f}")


if __name__ == "__main__":
    main()
