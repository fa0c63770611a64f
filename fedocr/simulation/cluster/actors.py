"""A pool of Flower's ClientApp actors that replaces the ones it loses. Flower's own does not."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import ray
from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from ray.exceptions import RayActorError, RayError

from fedocr.core.errors import RunError
from fedocr.core.terminal import note
from fedocr.core.version import VERSION
from fedocr.federation.wire.flower_internals import client_app_actor
from fedocr.simulation.cluster.worker import prepare

PATIENCE_SECONDS = 120
"""How long a run waits when the cluster gives it no worker at all."""
SPARE_TRIES = 3


class Actors:
    """Threads may share it."""

    def __init__(self, count: int) -> None:
        self._count, self._is_closed = count, False
        self._all: list[Any] = []
        self._busy: set[Any] = set()
        self._idle: SimpleQueue[Any] = SimpleQueue()
        self._lock = threading.Lock()
        for _ in range(count):
            self._start()

    def run(self, load: Callable[[], ClientApp], message: Message, context: Context) -> Message:
        """A client's state comes back with its reply, so a lost message can simply be repeated."""
        for _ in range(self._count + SPARE_TRIES):  # A lost node may take every worker with it.
            actor = self._take()
            try:
                _, reply, after = ray.get(actor.run.remote(load, message, "", context))
            except RayError as error:
                cause = _last_line(error)
                if not isinstance(error, RayActorError | ray.exceptions.OutOfMemoryError):
                    raise RunError(f"a client failed on a Ray worker: {cause}") from error
                self._replace(actor)
            else:
                context.state = after.state
                self._idle.put(actor)
                return reply
            finally:
                self._busy.discard(actor)
        raise RunError(
            f"Ray's workers keep failing: {cause}\nEach node needs this version of fedocr, and "
            "enough memory. Then go on with --resume."
        )

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            for actor in self._all:
                ray.kill(actor)

    def _start(self) -> None:
        """It gets work once it runs: in a cluster that has shrunk, it may never find a place."""
        actor = client_app_actor().options(num_cpus=1).remote(partial(prepare, VERSION))
        self._all.append(actor)
        actor.__ray_ready__.remote().future().add_done_callback(lambda _: self._idle.put(actor))

    def _replace(self, actor: Any) -> None:
        with self._lock:
            if not self._is_closed:
                note("Lost a Ray worker. Its client trains again on another.")
                ray.kill(actor)
                self._all.remove(actor)
                self._start()

    def _take(self) -> Any:
        last_seen = time.monotonic()
        while not self._is_closed and time.monotonic() - last_seen < PATIENCE_SECONDS:
            with suppress(Empty):
                self._busy.add(actor := self._idle.get(timeout=0.2))
                return actor
            if self._busy:
                last_seen = time.monotonic()
        raise RunError(
            f"the Ray cluster has had no free CPU for {PATIENCE_SECONDS} s. See `ray status`. "
            "On busy nodes, start Ray with RAY_worker_niceness=0. Then go on with --resume."
        )


def _last_line(error: Exception) -> str:
    """Ray puts the worker's traceback first."""
    return (str(error).strip() or type(error).__name__).splitlines()[-1][:300]
