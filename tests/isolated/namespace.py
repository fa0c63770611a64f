"""A network of loopback alone, in which commands run with their connections traced."""

import ipaddress
import os
import re
import subprocess
import time
from contextlib import suppress
from itertools import count
from pathlib import Path

import psutil
from deploy.federation import Process

AS_ROOT = hasattr(os, "geteuid") and os.geteuid() == 0
ADDRESS = re.compile(r'sin6?_port=htons\((\d+)\).*?"([0-9a-f.:]+)"')
DNS = 53


class Namespace:
    UNSHARE = ("unshare", "--net") if AS_ROOT else ("unshare", "--net", "--map-root-user")

    def __init__(self, path):
        self.path, self._numbers = path, count()
        # No switch is inherited: the product must set its own. A proxy would hide an address.
        self.environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("RAY_", "FLWR_")) and not name.lower().endswith("_proxy")
        } | {"HOME": str(path)}
        script = "ip link set lo up && echo up && exec cat"
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._holder = subprocess.Popen([*self.UNSHARE, "sh", "-c", script], **pipes)
        assert self._holder.stdout.readline() == b"up\n"
        user = () if AS_ROOT else ("--user", "--preserve-credentials")
        self.enter = ("nsenter", "--target", self._holder.pid, "--net", *user)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        kill(self.processes())
        self._holder.communicate()

    def spawn(self, *command, traced=True, **variables):
        if "start" in command:  # As the docs advise for a Ray cluster of the user's own.
            variables["RAY_worker_niceness"] = "0"
        name = self.path / f"command-{next(self._numbers)}"
        calls = "trace=connect,sendto,sendmmsg"
        tracer = ("strace", "-DD", "-f", "--seccomp-bpf", "-e", calls, "-o", f"{name}.trace")
        return Process(
            [*self.enter, *tracer * traced, *command],
            name.with_suffix(".log"),
            cwd=self.path,
            env=self.environment | variables,
        )

    def processes(self, **spaces):
        """Those in this network, wherever they were adopted, and in the other spaces given."""
        wanted, found = spaces | {"net": space(self._holder, "net")}, []
        for process in psutil.process_iter():
            with suppress(OSError):
                if all(space(process, kind) == name for kind, name in wanted.items()):
                    found.append(process)
        return [process for process in found if process.pid != self._holder.pid]

    def leftovers(self, seconds=20):
        end = time.monotonic() + seconds
        while self.processes() and time.monotonic() < end:
            time.sleep(0.2)
        return [" ".join(process.cmdline())[:150] for process in self.processes()]

    def addresses(self):
        traces = (trace.read_text() for trace in self.path.glob("*.trace"))
        return {(host, int(port)) for text in traces for port, host in ADDRESS.findall(text)}

    def calls_out(self):
        """Looking up a name counts, wherever the resolver is."""
        return {(h, port) for h, port in self.addresses() if port == DNS or not _is_loopback(h)}


def space(process, kind):
    return Path(f"/proc/{process.pid}/ns/{kind}").readlink()


def kill(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            process.kill()


def _is_loopback(host):
    address = ipaddress.ip_address(host)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
