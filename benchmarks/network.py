"""What a real server costs, over TLS on loopback: many sites, many rounds, and masked rounds.

    python benchmarks/network.py WORK [crowd] [endurance] [latency]

`crowd` has 1,000 idle sites and a round of 200 of them, `endurance` follows memory and disk over
1,000 rounds, and `latency` times masked rounds.
"""

import argparse
import asyncio
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, chdir
from importlib import import_module
from pathlib import Path
from statistics import median

import psutil
from deployment import command, run, spawn
from running import print_row
from stand_ins import StandIns
from typer.testing import CliRunner

from fedocr.cli.app import app
from fedocr.deploy.server.folder import ServerFolder
from fedocr.deploy.server.link import Link

TASK = ("--alphabet", "0123456789", "--min-length", 5, "--max-length", 5)
RUN = ("server", "run", "--out", "run", "--warm-start-steps", 0)
IDLE_SECONDS = 60
"""So that each site signs anew once."""


def cpu_seconds(*processes: psutil.Process) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def megabytes(*processes: psutil.Process) -> float:
    return sum(process.memory_info().rss for process in processes) / 2**20


def kilobytes_in(folder: Path) -> int:
    """Without the hidden files of a write that is under way."""
    return sum(path.stat().st_size for path in folder.rglob("[!.]*") if path.is_file()) // 1024


def rounds_in(folder: Path) -> list[dict]:
    path = folder / "rounds.jsonl"
    return list(map(json.loads, path.read_text().splitlines())) if path.exists() else []


def serve(stack: ExitStack, work: Path) -> list[psutil.Process]:
    parent = spawn(stack, work, "server", command("server", "start"))
    while not Link(ServerFolder(work / "fedocr-server")).is_up():
        time.sleep(0.5)
    return [parent, *parent.children()]


async def until(condition: Callable[[], object], tasks: list[asyncio.Task]) -> None:
    """A stand-in that loses its connection, or is refused, ends the benchmark."""
    while not condition():
        await asyncio.sleep(0.1)
        for task in tasks:
            if task.done():
                task.result()


async def connect(sites: StandIns) -> list[asyncio.Task]:
    tasks = []
    for key in sites.keys:
        tasks.append(asyncio.create_task(sites.play(key)))
        await until(lambda: len(tasks) - sites.calls["activate-node"] < 100, tasks)
    await until(lambda: sites.calls["activate-node"] == len(tasks), tasks)
    return tasks


def start_run(stack: ExitStack, work: Path, *flags: object) -> psutil.Popen:
    log = stack.enter_context((work / "run.log").open("w"))
    process = psutil.Popen(command(*RUN, *flags), cwd=work, stdout=log, stderr=subprocess.STDOUT)
    stack.callback(lambda: process.poll() is None and process.terminate())
    return process


async def crowd(stack: ExitStack, work: Path) -> None:
    folder = ServerFolder(work / "fedocr-server")
    sites = StandIns(folder, 1000)
    server = serve(stack, work)
    tasks = await connect(sites)
    began, spent, polls = time.monotonic(), cpu_seconds(*server), sites.calls["pull-messages"]
    await until(lambda: time.monotonic() - began > IDLE_SECONDS, tasks)
    spent, seconds = cpu_seconds(*server) - spent, time.monotonic() - began
    polls = sites.calls["pull-messages"] - polls
    online = sum(node.status == "online" for node in Link(folder).nodes().values())
    print(
        f"idle: {online} sites online, {spent / seconds:.2f} cores, {megabytes(*server):.0f} MB, "
        f"{polls / seconds:.0f} polls a second at {1000 * spent / polls:.2f} ms each"
    )

    flags = ("--rounds", 2, "--clients-per-round", 200, "--deadline", 1000)
    trainer = start_run(stack, work, *flags)
    await until(lambda: sites.asked["train"] or trainer.poll() is not None, tasks)
    began, spent = time.monotonic(), cpu_seconds(*server, trainer)
    sizes = [(megabytes(*server), megabytes(trainer))]

    def has_summed() -> bool:
        sizes.append((megabytes(*server), megabytes(trainer)))
        return bool(sites.asked["evaluate"])

    await until(has_summed, tasks)
    spent, seconds = cpu_seconds(*server, trainer) - spent, time.monotonic() - began
    start, rounds = (max(column) - column[0] for column in zip(*sizes, strict=True))
    await until(lambda: rounds_in(work / "run") or trainer.poll() is not None, tasks)
    record = rounds_in(work / "run")[0]
    print(
        f"round: {len(record['participants'])} updates, {record['bytes_up'] / 1e6:.0f} MB up, in "
        f"{seconds:.1f} s and {spent:.1f} CPU s; `start` grew by {start:.0f} MB, `run` by "
        f"{rounds:.0f} MB"
    )


async def endurance(stack: ExitStack, work: Path) -> None:
    sites = StandIns(ServerFolder(work / "fedocr-server"), 3)
    server = serve(stack, work)
    tasks, due = await connect(sites), {10, 100, 250, 500, 750, 1000}
    trainer = start_run(stack, work, "--rounds", 1000, "--quorum", 3)
    print_row("Round", "`start`, MB", "`run`, MB", "Server's folder, KB", "Run's folder, KB")

    def sample(number: int) -> None:
        if number in due:
            due.remove(number)
            memory = f"{megabytes(*server):.1f}", f"{megabytes(trainer):.1f}"
            print_row(number, *memory, *(kilobytes_in(work / n) for n in ("fedocr-server", "run")))

    sites.on_round = sample
    await until(lambda: trainer.poll() is not None, tasks)
    rounds = rounds_in(work / "run")
    counted = sum(record["counted"] for record in rounds)
    first, last = (median(r["seconds"] for r in part) for part in (rounds[100:200], rounds[-100:]))
    print(f"{counted} rounds counted, in {first:.2f} s each and at last in {last:.2f} s")


def quickly(work: Path, *arguments: object) -> str:
    """A command in this process."""
    for name in ("data_synth", "roster", "server"):
        import_module(f"fedocr.cli.{name}")
    with chdir(work):
        done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert not done.exit_code, done.output
    return done.stdout


async def latency(stack: ExitStack, work: Path) -> None:
    """Real devices take one step, so that a round's whole time bounds its overhead. Each of these
    rounds has two signed sums: of the updates, and of the scores.
    """
    names, rounds = ["attic", "cellar", "shed"], 8
    quickly(work, "data", "synth", "--length", 5, "--count", 60, "--out", "lines")
    for name in names:
        quickly(work, "server", "add-site", name)
        quickly(work, "client", "identity", f"{name}.bundle")
    identities = (f"{name}.site/{name}.identity" for name in names)
    roster = json.loads(quickly(work, "server", "roster", *identities, "--json"))
    clients = []
    for name in names:
        pin = ("fedocr-server/roster.json", "--pin", roster["fingerprint"])
        quickly(work, "client", "roster", f"{name}.bundle", *pin)
        start = command("client", "start", f"{name}.bundle", "--data", "lines")
        clients.append(spawn(stack, work, name, start))
    server = serve(stack, work)
    masked = ("--local-steps", 1, "--quorum", 3, "--secure-aggregation")
    trainer, spent = start_run(stack, work, "--rounds", rounds, *masked), []
    for done in (1, rounds - 1):  # The first loads the graphs, and the last calibrates.
        while len(rounds_in(work / "run")) < done:
            assert trainer.poll() is None, "see run.log"
            await asyncio.sleep(0.02)
        spent.append(cpu_seconds(*server, *clients, trainer))
    seconds = [record["seconds"] for record in rounds_in(work / "run")[1:] if record["counted"]]
    print(
        f"masked: {len(seconds)} rounds, median {median(seconds):.2f} s, and "
        f"{(spent[1] - spent[0]) / (rounds - 2):.2f} CPU s each in all processes together"
    )


PARTS = {part.__name__: part for part in (crowd, endurance, latency)}


def main(work: Path, parts: list[str], port: int) -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    work.mkdir(parents=True, exist_ok=True)
    if not (work / "fedocr-server").exists():
        run(work, "server", "init", *TASK, "--host", "127.0.0.1", "--port", port)
    for name in parts or PARTS:
        shutil.copytree(work / "fedocr-server", work / name / "fedocr-server")
        with ExitStack() as stack:
            asyncio.run(PARTS[name](stack, work / name))
        print(f"load average after {name}: {os.getloadavg()[0]:.1f}", file=sys.stderr)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("work", type=lambda p: Path(p).absolute())
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--port", type=int, default=18443)
    main(**vars(parser.parse_args()))
