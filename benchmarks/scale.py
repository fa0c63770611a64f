"""The local engine beside stock Flower, where its time goes, and what many clients cost.

python benchmarks/scale.py RUNS [stock] [many] [engines] [share]

It needs the `cluster` and `benchmarks` extras, and a quiet machine.
"""

import argparse
import json
import os
import socket
import subprocess
import sysconfig
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from unittest.mock import patch

import psutil
from running import Finished, fedocr, print_row

from fedocr import simulate

ROUNDS = 20
CASES = (10, 10), (1000, 100)
"""Clients, and clients in a round."""
PATIENCE = 15
"""The stock run is stopped once it has taken this many times as long. It could take an hour."""
LIKE_STOCK = {"warm_start_steps": 0, "holdout": 0, "strategy": "fedavg", "optimizer": "adam"}


def lines_for(runs: Path, clients: int) -> Path:
    count = max(3000, 10 * clients)
    if not (labels := runs / f"lines-{count}" / "labels.csv").exists():
        fedocr("data", "synth", "--count", count, "--length", 8, "--out", labels.parent)
    return labels


def settings_for(runs: Path, clients: int, cohort: int, **changes: object) -> dict:
    sizes = {"clients": clients, "clients_per_round": cohort, "rounds": ROUNDS}
    return {"data": lines_for(runs, clients), "out": runs / "scale"} | sizes | LIKE_STOCK | changes


def run(settings: dict) -> tuple[Finished, list[dict]]:
    flags = [word for name, v in settings.items() for word in (f"--{name.replace('_', '-')}", v)]
    done = fedocr("simulate", *flags, "--overwrite")
    return done, list(map(json.loads, (settings["out"] / "rounds.jsonl").read_text().splitlines()))


def stock_seconds(copied: Path, clients: int, cohort: int, limit: float) -> tuple[float, int]:
    """And the rounds it finished. `flwr run` would leave its SuperLink behind, so the same one is
    started and ended here.
    """
    scripts, replies = sysconfig.get_path("scripts"), copied.resolve() / "stock-replies"
    replies.unlink(missing_ok=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with TemporaryDirectory() as home, (copied / "stock.log").open("w") as log:
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")  # Or Ray would call out.
        Path(home, "config.toml").write_text(
            f'[superlink]\ndefault = "here"\n[superlink.here]\naddress = "127.0.0.1:{port}"\n'
            "insecure = true\n"
        )
        environment = os.environ | {
            "HOME": home,
            "FLWR_HOME": home,
            "PATH": os.pathsep.join([scripts, os.environ["PATH"]]),
            "RAY_ADDRESS": "local",
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        }
        options = {"env": environment, "stdout": log, "stderr": log}
        link_flags = ["--insecure", "--simulation", "--host", "127.0.0.1", "--port", str(port)]
        began = time.time()
        link = psutil.Popen([f"{scripts}/flower-superlink", *link_flags], **options)
        try:
            while link.poll() is None and not listens(port):
                time.sleep(0.1)
            app, resources = Path(__file__).with_name("stock_app"), "client-resources-num-cpus=1"
            flags = ["--run-config", f"run={json.dumps(str(replies.parent))}", "--stream"]
            flags += ["--federation-config", f"num-supernodes={clients} {resources}"]
            left = began + limit - time.time()
            subprocess.run(
                [f"{scripts}/flwr", "run", app, *flags], check=True, timeout=left, **options
            )
        except subprocess.TimeoutExpired:
            pass
        finally:
            for process in [*link.children(recursive=True), link]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()
    counts = list(map(int, replies.read_text().split())) if replies.exists() else []
    assert set(counts) == {cohort}, f"it failed: see {log.name}"
    return replies.stat().st_mtime - began if len(counts) == ROUNDS else limit, len(counts)


def listens(port: int) -> bool:
    with socket.socket() as probe:
        return not probe.connect_ex(("127.0.0.1", port))


def stock(runs: Path) -> None:
    print_row("clients", "a round", "stock", "fedocr", "faster", "with export", "stock rounds")
    for clients, cohort in CASES:
        settings = settings_for(runs, clients, cohort)
        began, (done, _) = time.time(), run(settings)
        ours = (settings["out"] / "checkpoint.npz").stat().st_mtime - began
        theirs, rounds = stock_seconds(settings["out"], clients, cohort, PATIENCE * ours)
        times = f"{theirs:.0f} s", f"{ours:.1f} s", f"{theirs / ours:.1f}×", f"{done.seconds:.1f} s"
        print_row(clients, cohort, *times, rounds)


def share(runs: Path) -> None:
    """Of the whole process's CPU time, from one checkpoint to the next, with the defaults."""
    from fedocr.run.folder import RunFolder
    from fedocr.training import batches
    from fedocr.training.local import Learner

    spent: list[tuple[str, float]] = []
    marks: list[tuple[float, float, int]] = []

    def timed(owner: object, name: str) -> object:
        def call(*arguments: object, real=getattr(owner, name)) -> object:  # noqa: B008
            began, result = time.thread_time(), real(*arguments)
            spent.append((name, time.thread_time() - began))
            if name == "save_state":
                marks.append((time.process_time(), time.perf_counter(), len(spent)))
            return result

        return patch.object(owner, name, call)

    print_row("clients", "a round", "steps and augmentation", "upside-down check", "cores busy")
    for clients, cohort in CASES:
        marks.clear()
        settings = settings_for(runs, clients, cohort, strategy=None, optimizer=None, holdout=None)
        with timed(Learner, "fit"), timed(batches, "upside_down"), timed(RunFolder, "save_state"):
            simulate(**settings | {"warm_start_steps": 300}, overwrite=True)
        rows = []
        for start, end in zip(marks[-ROUNDS:], marks[1 - ROUNDS :], strict=False):
            parts, cpu = Counter(), end[0] - start[0]
            for name, seconds in spent[start[2] : end[2]]:
                parts[name] += seconds / cpu
            check = parts["upside_down"]  # It runs within `fit`.
            rows.append((parts["fit"] - check, check, cpu / (end[1] - start[1])))
        training, check, cores = map(median, zip(*rows, strict=True))
        print_row(clients, cohort, f"{training:.1%}", f"{check:.1%}", f"{cores:.2f}")


def print_costs(runs: Path, clients: int, cohort: int, **changes: object) -> None:
    done, rounds = run(settings_for(runs, clients, cohort, local_steps=2, **changes))
    seconds = median(record["seconds"] for record in rounds)
    each = f"{1000 * seconds / cohort:.2f} ms", f"{rounds[0]['bytes_up'] // cohort:,} B"
    totals = f"{done.seconds:.0f} s", f"{done.peak_mb:,.0f} MB"
    print_row(changes.get("engine", "local"), clients, cohort, f"{seconds:.3f} s", *each, *totals)


def many(runs: Path) -> None:
    print_row("engine", "clients", "a round", "round", "each", "up", "whole run", "peak memory")
    for clients, cohort, rounds in (
        (1000, 10, 20),
        (1000, 100, 20),
        (10_000, 100, 20),
        (10_000, 1000, 5),
    ):
        print_costs(runs, clients, cohort, rounds=rounds)


def engines(runs: Path) -> None:
    """The memory is the driver's alone."""
    print_costs(runs, 1000, 100, engine="ray")


def main() -> None:
    # `share` comes last, since this process's memory would count towards its children's peaks.
    parts = {part.__name__: part for part in (stock, many, engines, share)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options.runs)


if __name__ == "__main__":
    main()
