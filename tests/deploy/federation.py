"""A server and its clients as real processes, over TLS on loopback."""

import json
import shutil
import socket
import subprocess
import sys
import time
from itertools import count

import cv2
import numpy as np
from filelock import FileLock

FEDOCR = (sys.executable, "-m", "fedocr")
WITHOUT_TRAIN_EXTRA = (
    sys.executable,
    "-c",
    "import sys; from fedocr.cli import TRAIN_EXTRA, main; "
    "sys.modules.update(dict.fromkeys(TRAIN_EXTRA)); main()",
)
"""The command as on a device: importing any package of [train] fails."""
QUICK = ("--warm-start-steps", 0, "--local-steps", 2, "--deadline", 200, "--wait", 200)
PATIENCE = 300


def make_template(tmp_path_factory):
    """One `server init` for all of xdist's workers, as converting the graphs is slow."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if base.name.startswith("popen-") else base) / "server-template"
    with FileLock(f"{folder}.lock"):
        if not folder.exists():
            task = ["--alphabet", "0123456789", "--min-length", "3", "--max-length", "3"]
            options = ["--model", "geotrnet", "--host", "127.0.0.1", "--dir", str(folder)]
            subprocess.run([*FEDOCR, "server", "init", *task, *options], check=True)
    return folder


def write_lines(folder, lines, seed=0):
    """Add drawn three-digit lines to the folder's labels.csv."""
    folder.mkdir(exist_ok=True)
    labels, rng = folder / "labels.csv", np.random.default_rng(seed)
    rows = [labels.read_text() if labels.exists() else "path,text\n"]
    for index in range(lines):
        text, image = f"{rng.integers(1000):03}", np.full((32, 72), 230, np.uint8)
        cv2.putText(image, text, (6 + int(rng.integers(4)), 25), 0, 0.95, 20, 2)
        cv2.imwrite(str(folder / f"secret-{seed}-{index}.png"), image)
        rows.append(f"secret-{seed}-{index}.png,{text}\n")
    labels.write_text("".join(rows))
    return labels


def free_ports(number):
    """Below the ephemeral range, where no connection takes one while a server restarts."""
    ports = []
    for port in np.random.default_rng().permutation(np.arange(20000, 32000)).tolist():
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        ports.append(port)
        if len(ports) == number:
            return ports
    raise OSError("no free ports")


class Process(subprocess.Popen):
    def __init__(self, command, log, **options):
        self.log = log
        with log.open("wb") as stream:
            super().__init__(list(map(str, command)), stdout=stream, stderr=stream, **options)

    @property
    def output(self):
        return self.log.read_text()

    def until(self, condition):
        end = time.monotonic() + PATIENCE
        while not condition():
            assert self.poll() is None or condition(), self.output
            assert time.monotonic() < end, self.output
            time.sleep(0.05)
        return self

    def says(self, text, times=1):
        return self.until(lambda: self.output.count(text) >= times)

    def ends(self, status=0):
        assert self.wait(PATIENCE) == status, self.output
        assert "Traceback" not in self.output
        return self.output


class Federation:
    def __init__(self, template, path):
        self.path, self.folder = path, path / "fedocr-server"
        self._processes, self._numbers = [], count()
        shutil.copytree(template, self.folder)
        self.port, self.link_port = free_ports(2)
        (self.folder / "server.toml").write_text(
            f'host = ["127.0.0.1"]\nport = {self.port}\nlink_port = {self.link_port}\n'
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._processes:
            process.kill()
            process.wait()

    def spawn(self, *arguments, program=FEDOCR, **options):
        log = self.path / f"{next(self._numbers)}.log"
        self._processes.append(Process([*program, *arguments], log, cwd=self.path, **options))
        return self._processes[-1]

    def command(self, *arguments, status=0):
        return self.spawn(*arguments, program=WITHOUT_TRAIN_EXTRA).ends(status)

    def result(self, *arguments):
        """What a command prints with --json, after its notes."""
        return json.loads(self.command(*arguments, "--json").splitlines()[-1])

    def add_site(self, name, *options, lines=60):
        self.command("server", "add-site", name, *options)
        write_lines(self.path / name, lines, seed=sum(name.encode()))

    def serve(self, *options):
        return self.spawn("server", "start", *options).says("Listening")

    def client(self, name, *options, program=WITHOUT_TRAIN_EXTRA, **process):
        data = f"{name}/labels.csv"
        return self.spawn(
            "client",
            "start",
            f"{name}.bundle",
            "--data",
            data,
            *options,
            program=program,
            **process,
        )

    def run(self, out, *options):
        return self.spawn("server", "run", "--out", out, *QUICK, *options)

    def status(self):
        return json.loads(self.command("server", "status", "--json"))

    def json_lines(self, name):
        path = self.path / name
        return [json.loads(row) for row in path.read_text().splitlines()] if path.exists() else []
