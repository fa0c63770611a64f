"""A simulation's cost beside pfl-research's: 1,000 clients, 100 a round, two steps of eight lines.

python benchmarks/simulation_speed.py RUNS [peer] [cores] [--pfl-python PYTHON]

PYTHON is one with `pfl`, `pillow` and PyTorch's CPU build. Times on the clock need a quiet machine.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import median

import psutil
from running import fedocr, print_row

CLIENTS, COHORT, LINES, ROUNDS, RATE = 1000, 100, 16_000, 6, 0.03
SIZES = ["--clients", CLIENTS, "--clients-per-round", COHORT, "--local-steps", 2, "--batch-size", 8]
LIKE_PFL = ["--model", "geotrnet-conv", "--warm-start-steps", 0, "--split", "iid", "--holdout", 0]
LIKE_PFL += ["--strategy", "fedavg", "--optimizer", "sgd", "--learning-rate", RATE]
LIKE_PFL += ["--augment", "others=0", "--workers", 1]


@dataclass(frozen=True)
class Costs:
    """A steady round is the median of all but the first and the last."""

    to_round_one: float
    round_cpu: float
    round_seconds: float
    peak_mb: float


def costs_of(command: list[object], cores: int, **variables: str) -> Costs:
    """Of a program that prints a line beginning `round` or `{` after each round."""
    began, marks = time.perf_counter(), []
    with subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | variables,
        preexec_fn=lambda: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores]),
    ) as process:
        watched, said = psutil.Process(process.pid), []
        for line in process.stdout:
            said.append(line)
            if line.startswith(("round ", "{")):
                family = [watched, *watched.children(recursive=True)]
                cpu = sum(sum(each.cpu_times()[:2]) for each in family)
                marks.append((time.perf_counter() - began, cpu))
        _, status, usage = os.wait4(process.pid, 0)
    if status or len(marks) != ROUNDS:
        sys.exit(f"failed: {''.join(said)}")
    steady = list(pairwise(marks[:-1]))
    seconds, cpu = (median(after[i] - before[i] for before, after in steady) for i in (0, 1))
    return Costs(marks[0][0], cpu, seconds, usage.ru_maxrss / 1024)


def ours(runs: Path, cores: int, *flags: object, rounds: int = ROUNDS) -> Costs:
    command = [sys.executable, "-m", "fedocr", "simulate", "--data", labels_in(runs), *SIZES]
    command += ["--rounds", rounds, "--out", runs / "speed", "--overwrite", *flags]
    return costs_of(command, cores, FEDOCR_GRAPH_CACHE=str(runs / "cache"))


def labels_in(runs: Path) -> Path:
    if not (labels := runs / f"lines-{LINES}" / "labels.csv").exists():
        fedocr("data", "synth", "--count", LINES, "--length", 8, "--out", labels.parent)
    return labels


def peer(options: argparse.Namespace) -> None:
    """On one core. They take turns, so that a change in the machine's speed falls on both."""
    script = [options.pfl_python, Path(__file__).with_name("pfl_peer.py"), labels_in(options.runs)]
    shutil.rmtree(options.runs / "cache", ignore_errors=True)
    print_row("run", "CPU s of a steady round", "peak memory", "launch to the end of round one")
    for turn in ("first", "second"):
        for name, costs in (
            ("pfl", costs_of([*script, CLIENTS, COHORT, ROUNDS, RATE], 1)),
            ("fedocr", ours(options.runs, 1, *LIKE_PFL)),
        ):
            memory, launch = f"{costs.peak_mb:.0f} MB", f"{costs.to_round_one:.1f} s"
            print_row(f"{name}, {turn}", f"{costs.round_cpu:.2f}", memory, launch)


def cores(options: argparse.Namespace) -> None:
    """With the default model, optimizer and augmentation."""
    print_row("cores", "a steady round", "its CPU s")
    weights = []
    for count in (1, 2):
        costs = ours(options.runs, count)
        print_row(count, f"{costs.round_seconds:.2f} s", f"{costs.round_cpu:.2f}")
        weights.append(json.loads((options.runs / "speed/summary.json").read_text())["model_id"])
    print("The weights are", "the same." if weights[0] == weights[1] else "DIFFERENT.")


def main() -> None:
    parts = {part.__name__: part for part in (peer, cores)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--pfl-python", default=sys.executable)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
