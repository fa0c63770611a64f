"""Running the `fedocr` command as a user would, with its time and peak memory."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from typing import Any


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


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
