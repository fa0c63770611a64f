"""Copies of this process that run clients beside it.

Augmentation and the optimizer are thousands of small calls. Threads would spend much of a round
handing Python's lock to each other.
"""

import ctypes
import os
import signal
import sys
import warnings
from contextlib import suppress
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from queue import SimpleQueue
from typing import NoReturn

from flwr.app import Context, Message
from flwr.clientapp.typing import ClientAppCallable

from fedocr.core.terminal import note

CAN_FORK = sys.platform == "linux"
_SIGNAL_ON_PARENT_DEATH = 1


class ForkedApp:
    """A ClientApp for threads to share. One at a time runs it here, and the others in the forks.

    A client's state travels with its message, so where it runs cannot change the result.
    """

    def __init__(self, app: ClientAppCallable, forks: int) -> None:
        self._app, self._wanted = app, forks
        self._forks: dict[int, Connection] = {}
        self._idle: SimpleQueue[Connection | None] = SimpleQueue()
        self._idle.put(None)

    def start(self) -> None:
        """Once the lines have their last change, and while no other thread of the run works."""
        while self._wanted:
            self._wanted -= 1
            ours, theirs = Pipe()
            parent, child = os.getpid(), None
            # A fork needs none of the threads that Python warns of, such as TensorFlow's.
            with suppress(OSError), warnings.catch_warnings(action="ignore"):
                child = os.fork()
            if child == 0:
                _serve(self._app, theirs, parent)
            theirs.close()
            if child:
                self._forks[child] = ours
            self._idle.put(ours if child else None)

    def close(self) -> None:
        forks, self._forks = self._forks, {}  # First, or a waiting thread would report a loss.
        for child in forks:
            with suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)

    def __call__(self, message: Message, context: Context) -> Message:
        if not self._forks:
            return self._app(message, context)
        fork = self._idle.get()
        try:
            if fork:
                try:
                    fork.send((message, context))
                    reply, context.state = fork.recv()
                    return reply
                except (EOFError, OSError):
                    fork = None
                    if self._forks:
                        note("Lost a worker process. A thread takes its place.")
            return self._app(message, context)
        finally:
            self._idle.put(fork)


def _serve(app: ClientAppCallable, connection: Connection, parent: int) -> NoReturn:
    """An error ends the fork. The parent then meets it too, and reports it."""
    try:
        ctypes.CDLL(None).prctl(_SIGNAL_ON_PARENT_DEATH, signal.SIGKILL)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        # The progress bar's thread may have held the old stream's lock.
        sys.stderr = open(2, "w", buffering=1, errors="backslashreplace", closefd=False)  # noqa: SIM115
        while os.getppid() == parent:
            message, context = connection.recv()
            connection.send((app(message, context), context.state))
    finally:
        os._exit(1)
