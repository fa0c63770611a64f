"""What training costs a device: memory, time to the first step, and speed beside Keras.

    python benchmarks/device.py DATA/receipt_amounts/train.csv --work DIR \\
        --device-python BASE_VENV/bin/python [--models crnn geotrnet ...]

The memory is that of a client that trains on 1,000 lines, and the first step is that of `adapt`.
"""

import argparse
import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
from deployment import command, run, spawn

from fedocr.core.preprocess import to_inputs
from fedocr.data.labels import read_labels, write_labels
from fedocr.data.lines import Lines
from fedocr.deploy.server.task import untrained_model
from fedocr.models import design_model
from fedocr.models.keras_network import KerasNetwork
from fedocr.run.design import describe_task
from fedocr.runtime.modelfile import ModelFile
from fedocr.tasks.text.device.objective import TextObjective
from fedocr.training.batches import batches
from fedocr.training.device import device_network, device_pool
from fedocr.training.local import learn
from fedocr.training.settings import LocalSettings

LINES, REPEATS = 1000, 5
UNTIL_FIRST_STEP = """
import os, fedocr.cli, fedocr.training.local as local
step = local.Learner.step
local.Learner.step = lambda *arguments: (step(*arguments), os._exit(0))
fedocr.cli.main()
"""


def speeds(model: ModelFile, lines: Lines) -> np.ndarray:
    """Lines a second on one core: [a whole round, the gradient alone], each [LiteRT, Keras]."""
    settings = LocalSettings(steps=10, batch_size=16, learning_rate=0.001)
    pixels, targets = next(
        batches(
            zip(lines, lines.texts, strict=True), model.spec, settings, np.random.default_rng(0)
        )
    )
    inputs = to_inputs(pixels, model.spec)
    tasks = (
        lambda network: learn(
            TextObjective().lessons(lines, network, model.weights, settings),
            model.weights,
            settings,
            None,
        ),
        lambda network: [
            network.gradient(model.weights, inputs, targets) for _ in range(settings.steps)
        ],
    )
    networks, cores = (device_network(model), KerasNetwork(model.spec)), os.sched_getaffinity(0)
    seconds = np.zeros((1 + REPEATS, 2, 2))
    _pin({min(cores)})
    with device_pool(1):
        for repeat, task, network in np.ndindex(seconds.shape):
            began = time.process_time()
            tasks[task](networks[network])
            seconds[repeat, task, network] = time.process_time() - began
    _pin(cores)
    return settings.steps * settings.batch_size / np.median(seconds[1:], axis=0)


def _pin(cores: set[int]) -> None:
    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, cores)


def first_step(work: Path, name: str, python: Path) -> float:
    """Seconds from starting the process to the end of its first step."""
    adapt = ["adapt", f"{name}.fedocr", "--data", "lines.csv", "--out", "unused.fedocr"]
    seconds = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        subprocess.run([python, "-c", UNTIL_FIRST_STEP, *adapt], cwd=work, check=True)
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def client_memory(work: Path, name: str, python: Path, port: int) -> tuple[float, float]:
    """Peak PSS and RSS, in MB, of all a client's processes in a run that trains on every line."""
    folder = ("--dir", f"{name}-server")
    address = ("--host", "127.0.0.1", "--port", port)
    run(work, "server", "init", "--init", f"{name}.fedocr", *address, *folder)
    run(work, "server", "add-site", name, *folder)
    with ExitStack() as stack:
        spawn(stack, work, f"{name}-server", command("server", "start", *folder))
        start = ("client", "start", f"{name}.bundle", "--data", "lines.csv", "--holdout", 0)
        client = spawn(stack, work, name, command(*start, python=python))
        rounds = ("server", "run", *folder, "--rounds", 2, "--local-steps", 125, "--out", name)
        server, peaks = subprocess.Popen(command(*rounds), cwd=work, stdout=sys.stderr), []
        while server.poll() is None:
            used = [process.memory_full_info() for process in (client, *client.children(True))]
            peaks.append(np.sum([(memory.pss, memory.rss) for memory in used], axis=0))
            time.sleep(0.1)
    if server.returncode:
        sys.exit("The run failed.")
    return tuple(np.max(peaks, axis=0) / 1e6)


def main(options: argparse.Namespace) -> None:
    work, python, samples = options.work, options.device_python, read_labels(options.data)[:LINES]
    work.mkdir(parents=True)
    write_labels(work / "lines.csv", samples)
    print("model           input    lines/s: LiteRT  Keras  ratio  gradient  first step  PSS, RSS")
    for name in options.models:
        model = untrained_model(design_model(name, describe_task(samples)))
        model.save(work / f"{name}.fedocr")
        (ours, keras), gradients = speeds(model, Lines.load(samples, model.spec))
        row = f"{name:<15} {model.spec.height}x{model.spec.width:<5} {ours:15.0f} {keras:6.0f} "
        row += f"{ours / keras:6.2f} {gradients[0] / gradients[1]:9.2f} "
        row += f"{first_step(work, name, python):9.2f} s"
        if name == options.models[0] or options.all_memory:
            row += "{:8.0f}{:8.0f}".format(*client_memory(work, name, python, options.port))
        print(row, flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="labels of at least 1,000 lines")
    parser.add_argument("--work", type=lambda p: Path(p).absolute(), required=True, help="new")
    parser.add_argument("--device-python", type=lambda p: Path(p).absolute(), required=True)
    parser.add_argument(
        "--models", nargs="+", default=["crnn", "geotrnet-conv", "geotrnet", "geotrnet-lstm"]
    )
    parser.add_argument("--all-memory", action="store_true", help="not only the first model's")
    parser.add_argument("--port", type=int, default=18443)
    main(parser.parse_args())
