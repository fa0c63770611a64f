"""A Flower Grid that hands each message to a thread of this process."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from itertools import count

from flwr.app import Context, Message, RecordDict
from flwr.clientapp.typing import ClientAppCallable

from fedocr.federation.wire.flower_internals import Run, assume_identity
from fedocr.federation.wire.grid import BaseGrid

RUN_ID, SERVER_NODE, FIRST_NODE = 1, 1, 2
AHEAD = 4
"""Messages under way for each worker, so that none waits for the server."""


def client_index(node_id: int) -> int:
    return node_id - FIRST_NODE


class LocalGrid(BaseGrid):
    """The app runs on the pool's threads, or hands its messages on from there."""

    def __init__(
        self,
        app: ClientAppCallable,
        clients: int,
        pool: Executor,
        workers: int = 1,
        names: Sequence[str] = (),
    ) -> None:
        assume_identity(RUN_ID, SERVER_NODE)
        super().__init__(Run.create_empty(RUN_ID))
        self._app, self._pool, self._names = app, pool, names
        self._nodes, self._window = range(FIRST_NODE, FIRST_NODE + clients), AHEAD * workers
        self._contexts: dict[int, Context] = {}
        self._pending: dict[str, Future[Message]] = {}
        self._ids = map(str, count())

    def name_of(self, node: int) -> str:
        return self._names[client_index(node)]

    def get_node_ids(self) -> range:
        return self._nodes

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        pushed = {next(self._ids): self._pool.submit(self._answer, m) for m in messages}
        self._pending |= pushed
        return list(pushed)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        return [self._pending.pop(i).result() for i in message_ids if self._pending[i].done()]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterator[Message]:
        """Lazy and in order, with a few messages under way for each worker. No simulated time
        passes, so nothing times out. An exception in a client is a bug, and is raised here.
        """
        under_way: deque[Future[Message]] = deque()
        try:
            for message in messages:
                under_way.append(self._pool.submit(self._answer, message))
                if len(under_way) >= self._window:
                    yield under_way.popleft().result()
            while under_way:
                yield under_way.popleft().result()
        finally:
            for future in under_way:
                future.cancel()

    def _answer(self, message: Message) -> Message:
        """Only a node that has state costs memory between its messages."""
        node = message.metadata.dst_node_id
        context = self._contexts.pop(node, None) or Context(RUN_ID, node, {}, RecordDict(), {})
        reply = self._app(message, context)
        if context.state:
            self._contexts[node] = context
        return reply
