"""Running the `fedocr` command as a user would, with its time and peak memory."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from fedocr.core.cache import user_cache

os.environ.setdefault("FEDOCR_KERNELS", str(user_cache("kernels") or ""))
os.environ.setdefault("FEDOCR_CACHE", "off")  # A run's time includes its warm start.


@dataclass(frozen=True)
class Finished:
    stdout: str
    seconds: float
    cpu_seconds: float
    peak_mb: float

    @property
    def json(self) -> Any:
        return json.loads(self.stdout)


def fedocr(*arguments: object) -> Finished:
    began = time.perf_counter()
    command = [sys.executable, "-m", "fedocr", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        stdout = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"failed: {' '.join(command)}")
    cpu = usage.ru_utime + usage.ru_stime
    return Finished(stdout, time.perf_counter() - began, cpu, usage.ru_maxrss / 1024)


def simulated(run: Path, *flags: object) -> Path:
    """The run's model file. A finished run is kept, and an interrupted one goes on."""
    if not (run / "summary.json").exists():
        done = fedocr("simulate", *flags, "--out", run, *["--resume"] * run.exists())
        print(f"{run.name} trained for {done.seconds:.0f} s, {done.cpu_seconds:.0f} CPU s")
    return run / "model.fedocr"


def microseconds(calls: dict[str, Callable[[], object]], turns: int = 15) -> dict[str, float]:
    """The median of each. They take turns, so that a change in the machine's speed falls on all."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(turns):
        for name, call in calls.items():
            call()  # Each starts its turn with warm caches.
            began, count = time.perf_counter(), 0
            while (spent := time.perf_counter() - began) < 0.05:
                call()
                count += 1
            times[name].append(1e6 * spent / count)
    return {name: median(each) for name, each in times.items()}


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
