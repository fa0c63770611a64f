"""A Flower Grid whose nodes are threads of this process."""

from collections.abc import Iterable
from concurrent.futures import Executor, Future, wait
from itertools import count

from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid

from fedocr.federation.flower_internals import Run, assume_identity

RUN_ID, SERVER_NODE, FIRST_NODE = 1, 1, 2


def client_index(node_id: int) -> int:
    return node_id - FIRST_NODE


class LocalGrid(Grid):
    """TensorFlow, LiteRT and OpenCV release the interpreter lock, so threads fill the cores."""

    def __init__(self, app: ClientApp, clients: int, pool: Executor) -> None:
        assume_identity(RUN_ID, SERVER_NODE)
        self._app, self._pool, self._run = app, pool, Run.create_empty(RUN_ID)
        self._contexts = {
            node: Context(RUN_ID, node, {}, RecordDict(), {})
            for node in range(FIRST_NODE, FIRST_NODE + clients)
        }
        self._pending: dict[str, Future[Message]] = {}
        self._ids = map(str, count())

    @property
    def server_context(self) -> Context:
        return Context(RUN_ID, SERVER_NODE, {}, RecordDict(), {})

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, group_id=group_id, ttl=ttl)

    def get_node_ids(self) -> list[int]:
        return list(self._contexts)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        pushed = {
            next(self._ids): self._pool.submit(self._app, m, self._contexts[m.metadata.dst_node_id])
            for m in messages
        }
        self._pending |= pushed
        return list(pushed)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        """An exception in a simulated client is a bug, and is raised here."""
        return [self._pending.pop(i).result() for i in message_ids if self._pending[i].done()]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> list[Message]:
        ids = self.push_messages(messages)
        try:
            wait([self._pending[i] for i in ids], timeout)
            return self.pull_messages(ids)
        finally:
            for late in self._pending.keys() & set(ids):
                self._pending.pop(late).cancel()
