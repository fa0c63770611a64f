"""A server and three clients as real processes over TLS on loopback, beside the simulation.

    python benchmarks/deployment.py DATA/watermeter --work DIR --device-python BASE_VENV/bin/python

Both start from one warm start, and train the same rounds on the same Dirichlet split. A round's
overhead is its wall time less that of the simulated round. The masked rounds are signed.
"""

import argparse
import json
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil

from fedocr.data.labels import read_labels, write_labels
from fedocr.deploy.common.roster_file import read_roster
from fedocr.run.recipe import Recipe
from fedocr.simulation.splits import resolve_split, split_samples


def command(*arguments: object, python: object = sys.executable) -> list[str]:
    return list(map(str, [python, "-m", "fedocr", *arguments]))


def run(work: Path, *arguments: object) -> None:
    subprocess.run(command(*arguments), cwd=work, check=True, stdout=sys.stderr)


def spawn(stack: ExitStack, work: Path, name: str, arguments: list[str]) -> psutil.Process:
    log = stack.enter_context((work / f"{name}.log").open("w"))
    process = stack.enter_context(subprocess.Popen(arguments, cwd=work, stderr=log))
    stack.callback(process.terminate)
    return psutil.Process(process.pid)


def pin_roster(work: Path, names: list[str]) -> None:
    for name in names:
        run(work, "client", "identity", f"{name}.bundle")
    run(work, "server", "roster", *(f"{name}.site/{name}.identity" for name in names))
    pin = ("--pin", read_roster(path := work / "fedocr-server/roster.json").fingerprint)
    for name in names:
        run(work, "client", "roster", f"{name}.bundle", path, *pin)


def results(folder: Path) -> tuple[float, np.ndarray]:
    summary = json.loads((folder / "summary.json").read_text())
    rounds = map(json.loads, (folder / "rounds.jsonl").read_text().splitlines())
    return summary["test"]["line_accuracy"], np.array([record["seconds"] for record in rounds])


def main(options: argparse.Namespace) -> None:
    work, train, test = options.work, options.data / "train.csv", options.data / "test.csv"
    work.mkdir(parents=True)
    probe = "import importlib.util as u, sys; sys.exit(bool(u.find_spec('tensorflow')))"
    if subprocess.run([options.device_python, "-c", probe]).returncode:
        sys.exit("--device-python has TensorFlow. Make a venv with `pip install .` alone.")
    init = options.init or work / "warm/model.fedocr"
    if not options.init:
        run(work, "simulate", "--data", train, "--rounds", 0, "--out", "warm")

    shared = ["--init", init, "--rounds", options.rounds, "--test", test, "--trainer", "litert"]
    shared += ["--local-steps", options.local_steps] if options.local_steps else []
    split = ["--clients", 3, "--split", "dirichlet", "--alpha", 0.5]
    run(work, "simulate", "--data", train, *split, *shared, "--out", "simulated")

    samples = read_labels(train)
    parts = split_samples(
        samples, resolve_split(Recipe(clients=3, split="dirichlet", alpha=0.5), True)
    )
    run(work, "server", "init", "--init", init, "--host", "127.0.0.1", "--port", options.port)
    with ExitStack() as stack:
        spawn(stack, work, "server", command("server", "start"))
        for name, positions in zip(parts.names, parts.parts, strict=True):
            write_labels(work / f"{name}.csv", [samples[index] for index in positions])
            run(work, "server", "add-site", name)
            start = ("client", "start", f"{name}.bundle", "--data", f"{name}.csv")
            spawn(stack, work, name, command(*start, python=options.device_python))
        run(work, "server", "run", *shared, "--quorum", 3, "--out", "deployed")
        pin_roster(work, parts.names)
        run(
            work, "server", "run", *shared, "--secure-aggregation", "--quorum", 3, "--out", "masked"
        )

    rows = {name: results(work / name) for name in ("simulated", "deployed", "masked")}
    print(f"{'':<10} rounds  line accuracy  seconds a round: mean  median   worst")
    for name, (accuracy, seconds) in rows.items():
        times = f"{seconds.mean():22.2f} {np.median(seconds):7.2f} {seconds.max():7.2f}"
        print(f"{name:<10} {len(seconds):6} {accuracy:14.1%} {times}")
    print(f"accuracy gap: {100 * (rows['deployed'][0] - rows['simulated'][0]):+.1f} points")
    for name in ("deployed", "masked"):
        overhead = rows[name][1] - rows["simulated"][1]
        print(f"{name}, overhead: mean {overhead.mean():.2f} s, worst {overhead.max():.2f} s")
    print(f"load over the last minute: {psutil.getloadavg()[0]:.1f} on {psutil.cpu_count()} cores")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=lambda p: Path(p).absolute(), help="has train.csv, test.csv")
    parser.add_argument("--work", type=lambda p: Path(p).absolute(), required=True, help="new")
    parser.add_argument("--device-python", type=lambda p: Path(p).absolute(), required=True)
    parser.add_argument("--init", type=lambda p: Path(p).absolute(), help="a warm start to reuse")
    parser.add_argument("--rounds", type=int, default=30)
    parser.add_argument("--local-steps", type=int, help="1 leaves little but the overhead")
    parser.add_argument("--port", type=int, default=18443)
    main(parser.parse_args())
