"""Starting Ray, or attaching to it, without a word to any host that the user did not name."""

import logging
import os
import re
import site
import socket
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

from fedocr.core.errors import UserError
from fedocr.core.extras import how_to_install

CONNECT_SECONDS = 10


@contextmanager
def ray_session(address: str | None, cpus: int) -> Iterator[None]:
    """Without an address, a Ray of our own on loopback, which ends with the block."""
    if address:
        _require_answer(address)
    switches = {
        "RAY_USAGE_STATS_ENABLED": "0",
        # Or Ray finds its own address by a route to a public server. A node's is known anyway.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
        # At Ray's own niceness of 15, a busy machine gives its workers no time to start.
        "RAY_worker_niceness": os.environ.get("RAY_worker_niceness", "0"),  # noqa: SIM112
    }
    with ExitStack() as stack:
        stack.enter_context(patch.dict(os.environ, switches))
        ray = _import_ray()
        stack.enter_context(patch.object(ray._private.ray_constants, "ENABLE_RAY_CLUSTER", False))
        if ray.is_initialized():
            raise UserError("this program has already started Ray. Call ray.shutdown() first.")
        stack.callback(ray.shutdown)
        debug = bool(os.environ.get("FEDOCR_DEBUG"))
        logs = {"log_to_driver": debug, "logging_level": logging.INFO if debug else logging.ERROR}
        if address:
            try:
                ray.init(address, **logs)
            except (ConnectionError, RuntimeError, ValueError) as error:
                raise UserError(
                    f"could not join the Ray cluster at {address}: {error}\nRun fedocr on one of "
                    "its nodes, with the same versions of Ray and Python."
                ) from error
        else:
            home = stack.enter_context(TemporaryDirectory())
            # Without this file, Ray asks the clouds' metadata addresses where it is running.
            Path(home, "ray_bootstrap_config.yaml").write_text("{}")
            with patch.dict(os.environ, _moved_home(home)):
                ray.init("local", num_cpus=cpus, num_gpus=0, include_dashboard=False, **logs)
            if os.name == "posix":
                stack.enter_context(_agents_end_with_us(ray))
        yield


@contextmanager
def _agents_end_with_us(ray: Any) -> Iterator[None]:
    """If this process is killed, they would spend a minute trying to tell of it."""
    import psutil  # Ray brings it along.

    (raylet,) = ray._private.worker._global_node.all_processes["raylet"]
    agents = [str(child.pid) for child in psutil.Process(raylet.process.pid).children()]
    command = ["sh", "-c", 'read -r _ || kill -9 "$@" 2>/dev/null', "sh", *agents]
    watcher = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    try:
        yield
    finally:
        watcher.communicate(b"\n")


def _import_ray() -> Any:
    try:
        import ray
    except ModuleNotFoundError as error:
        raise UserError(f"--engine ray needs Ray. {how_to_install('cluster')}") from error
    return ray


def _moved_home(home: str) -> dict[str, str]:
    """Workers still find packages that were installed for the user."""
    return {"HOME": home, "PYTHONUSERBASE": site.getuserbase()}


def _require_answer(address: str) -> None:
    """Ray itself would try a dead address for minutes."""
    parts = re.fullmatch(r"\[?([\w.:-]+?)\]?:(\d{1,5})", address)
    if not parts or int(parts[2]) > 65535:
        raise UserError(f"--ray-address {address} is not HOST:PORT, such as 10.0.0.5:6379.")
    try:
        socket.create_connection((parts[1], int(parts[2])), CONNECT_SECONDS).close()
    except OSError as error:
        raise UserError(
            f"nothing answers at --ray-address {address} ({error.strerror or error}). Start the "
            "cluster with `ray start --head`, or leave the address out."
        ) from error
