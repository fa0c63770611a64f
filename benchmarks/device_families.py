"""Real rounds and `fedocr adapt` with the larger families, on a device without TensorFlow.

    python benchmarks/device_families.py DATA --work DIR --device-python BASE_VENV/bin/python \\
        [--models hamming emu ...]

The models are untrained, with 3,000 characters, and the site holds all of `chinese_lines`' training
lines. The server needs a CJK font. Target: a peak of 400 MB.
"""

import argparse
import json
import os
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
from deployment import command, run, spawn
from large_alphabet import write_charset
from running import print_row

from fedocr.data.labels import read_labels, write_labels
from fedocr.runtime.modelfile import ModelFile

MODELS = ["hamming", "emu", "crnn-emu", "ultralight-small"]
ADAPTED_LINES, STEPS = 100, 4


def peak_megabytes(process: psutil.Process) -> float:
    """The sum of the kernel's own high-water marks, which no sampling can miss."""
    files = (Path(f"/proc/{p.pid}/status") for p in (process, *process.children(True)))
    rows = (row.split() for file in files for row in file.read_text().splitlines())
    return sum(int(row[1]) for row in rows if row[0] == "VmHWM:") * 1024 / 1e6


def federate(work: Path, name: str, labels: Path, python: Path, port: int) -> float:
    """Two rounds, scores, and the delivery of the model. Gives the client's peak."""
    folder, alphabet = ("--dir", f"{name}-server"), (work / "charset.txt").read_text().split()
    longest = max(len(sample.text) for sample in read_labels(labels))
    task = ("--model", name, "--alphabet", "".join(alphabet), "--max-length", longest)
    run(work, "server", "init", *task, "--host", "127.0.0.1", "--port", port, *folder)
    run(work, "server", "add-site", name, *folder)
    with ExitStack() as stack:
        spawn(stack, work, f"{name}-server", command("server", "start", *folder))
        start = ("client", "start", f"{name}.bundle", "--data", labels, "--holdout", 0.03)
        client = spawn(stack, work, name, command(*start, python=python))
        rounds = ("--warm-start-steps", 0, "--rehearsal", 0, "--rounds", 2, "--local-steps", STEPS)
        run(work, "server", "run", *folder, *rounds, "--deadline", 900, "--out", name)
        peak = peak_megabytes(client)
    own, served = (ModelFile.load(work / f / "model.fedocr") for f in (f"{name}.site", name))
    if not np.array_equal(own.weights, served.weights):
        sys.exit("The site does not hold the run's model.")
    return peak


def adapt(work: Path, name: str, python: Path) -> float:
    """Of the model that the site stored. Gives the peak."""
    files = (f"{name}.site/model.fedocr", "--data", "few.csv", "--out", f"{name}-adapted.fedocr")
    arguments = command("adapt", *files, "--steps", STEPS, python=python)
    with subprocess.Popen([*arguments, "--json"], cwd=work, stdout=subprocess.PIPE) as process:
        assert process.stdout
        outcome, usage = process.stdout.read(), os.wait4(process.pid, 0)[2]
    if not outcome:  # A model that comes out worse is scored too, though not written.
        sys.exit("Adapting failed.")
    return usage.ru_maxrss * 1024 / 1e6


def main(options: argparse.Namespace) -> None:
    work, python = options.work, options.device_python
    probe = "import importlib.util as u, sys; sys.exit(bool(u.find_spec('tensorflow')))"
    if subprocess.run([python, "-c", probe]).returncode:
        sys.exit("--device-python has TensorFlow. Make a venv with `pip install .` alone.")
    work.mkdir(parents=True)
    write_charset(options.data, work / "charset.txt")
    labels = options.data / "chinese_lines" / "train.csv"
    write_labels(work / "few.csv", read_labels(labels)[:ADAPTED_LINES])
    print_row("model", "input", "loss by round", "client's peak, MB", "adapt's peak, MB")
    for name in options.models:
        peaks = federate(work, name, labels, python, options.port), adapt(work, name, python)
        spec = ModelFile.load(work / name / "model.fedocr").spec
        rounds = map(json.loads, (work / name / "rounds.jsonl").read_text().splitlines())
        losses = ", ".join(f"{record['loss']:.1f}" for record in rounds)
        print_row(name, f"{spec.height}x{spec.width}", losses, *(f"{peak:.0f}" for peak in peaks))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=lambda p: Path(p).absolute())
    parser.add_argument("--work", type=lambda p: Path(p).absolute(), required=True, help="new")
    parser.add_argument("--device-python", type=lambda p: Path(p).absolute(), required=True)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--port", type=int, default=18443)
    main(parser.parse_args())
