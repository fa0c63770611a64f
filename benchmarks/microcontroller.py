"""What the C export reads beside its model, and what it needs of a Cortex-M.

python benchmarks/microcontroller.py MODEL TEST.csv [MODEL TEST.csv ...] [--emulated 20]

Every test image is read on this machine, under AddressSanitizer and UBSan with --sanitize. The
first few are also read by examples/microcontroller in QEMU, which counts instructions. Flash is
that whole firmware, and RAM its static data and its deepest stack, without the image.
It needs cc, make, gcc-arm-none-eabi and qemu-system-arm.
"""

import argparse
import os
import re
import shutil
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import cv2
import numpy as np
from running import fedocr, print_row

from fedocr import Recognizer
from fedocr.core.images import load_image
from fedocr.data.labels import read_labels
from fedocr.export.c.host import build, read_with

EXAMPLE = Path(__file__).parents[1] / "examples" / "microcontroller"
CORES = {"M4F": [], "M3": ["CPU=-mcpu=cortex-m3", "BOARD=mps2-an385"]}
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


def emulate(folder: Path, core: str, texts: list[str]) -> list[str]:
    def output(*command: str) -> str:
        return subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout.decode()

    printed = output("make", "-s", "run", "IMAGES=test.pgm", "FLASH=4M", "RAM=4M", *CORES[core])
    rows = re.findall(r"(?m)^(.*)\t\d+%\t(\d+)k instructions\t(\d+) bytes", printed)
    sections = output("arm-none-eabi-size", "-A", "firmware.elf")
    size = {name: int(count) for name, count in re.findall(r"(?m)^\.(\S+) +(\d+)", sections)}
    data, millions = size.get("data", 0), [int(row[1]) / 1000 for row in rows]
    return [
        f"{size['text'] + size.get('ARM.exidx', 0) + data:,}",
        f"{size['bss'] + data + max(int(row[2]) for row in rows):,}",
        f"{np.median(millions):.1f}, {max(millions):.1f}",
        f"{sum(row[0] == text for row, text in zip(rows, texts, strict=True))} of {len(rows)}",
    ]


def measure(model: Path, labels: Path, folder: Path, options: argparse.Namespace) -> None:
    shutil.copytree(EXAMPLE, folder, ignore=shutil.ignore_patterns("meter.*"))
    fedocr("export", model, "--out", folder / "meter.c")
    recognizer, samples = Recognizer.load(model), read_labels(labels)
    images = [load_image(sample, recognizer.model.spec.grey) for sample in samples]
    code, header = ((folder / f"meter.{suffix}").read_bytes() for suffix in "ch")
    program = build(code, header, "meter", folder, ["-O2", *SANITIZERS * options.sanitize])
    began = os.times().children_user
    ours = np.array([reading.text for reading in read_with(program, images)])
    seconds = os.times().children_user - began
    theirs = np.array([reading.text for reading in recognizer.read_many(images)])
    right = [sample.text for sample in samples]
    shares = [f"{np.mean(a == b):.1%}" for a, b in ((theirs, right), (ours, right), (ours, theirs))]
    first = images[: options.emulated]
    (folder / "test.pgm").write_bytes(b"".join(cv2.imencode(".pgm", x)[1].tobytes() for x in first))
    for core in options.cores:
        costs = emulate(folder, core, ours[: len(first)].tolist())
        names = labels.parent.name, recognizer.model.spec.model
        print_row(*names, *shares, f"{1000 * seconds / len(images):.1f}", core, *costs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", nargs="+", type=Path, metavar="MODEL TEST.csv")
    parser.add_argument("--emulated", type=int, default=20)
    parser.add_argument("--cores", nargs="+", choices=CORES, default=list(CORES))
    parser.add_argument("--sanitize", action="store_true")
    options = parser.parse_args()
    print_row(
        *("set", "model", "fedocr", "C", "same text", "CPU ms here", "core", "flash", "RAM"),
        *("million instructions: median, most", "same text in QEMU"),
    )
    for model, labels in zip(options.pairs[::2], options.pairs[1::2], strict=True):
        with TemporaryDirectory() as folder:
            measure(model, labels, Path(folder) / "firmware", options)


if __name__ == "__main__":
    main()
