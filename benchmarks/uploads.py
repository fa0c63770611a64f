"""What each compression saves on `receipt_amounts`, and what it costs in accuracy.

python benchmarks/uploads.py DATA RUNS
"""

import argparse
from pathlib import Path

from running import print_row

import fedocr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    folder, out = options.data / "receipt_amounts", options.runs / "uploads"
    rows = fedocr.simulate(
        data=folder / "train.csv",
        test=folder / "test.csv",
        split="group",
        sweep={"compression": ["none", "topk", "sign", "int8"]},
        workers=options.workers,
        out=out,
        resume=out.exists(),
    )["comparison"]
    print_row("compression", "lines right", "bytes up", "fewer")
    for row in rows:
        right, sent = row["line_accuracy"]["mean"], row["bytes_up"]["mean"]
        fewer = rows[0]["bytes_up"]["mean"] / sent
        print_row(row["settings"]["compression"], f"{right:.1%}", f"{sent:,.0f}", f"{fewer:.1f}×")


if __name__ == "__main__":
    main()
