"""The Grid of a real federation: Flower's messages, with a deadline that holds."""

import secrets
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cached_property

import httpx
from flwr.app import Error, Message, RecordDict

from fedocr.core.errors import RunError, UserError
from fedocr.core.spec import Grey
from fedocr.core.terminal import note, printable
from fedocr.deploy.common import flower_internals as flower
from fedocr.deploy.common.flower_internals import runtime
from fedocr.deploy.server import dispatch
from fedocr.deploy.server.folder import ServerFolder
from fedocr.deploy.server.link import Channel
from fedocr.federation.wire.exchange import MAX_REASON, Exchange
from fedocr.federation.wire.features import (
    FEATURES,
    RELEASED,
    name_graph,
    needs,
    outermost,
    parse_features,
)
from fedocr.federation.wire.grid import BaseGrid
from fedocr.federation.wire.messages import INSTALL, REFUSED
from fedocr.runtime.modelfile import ModelFile

GRACE_SECONDS = 5
"""How long the first round waits for the other sites, once it has its quorum."""
_ANY_SITE = RELEASED | {FEATURES}
_ABOUT_LINES = ("train", "evaluate", INSTALL)
_NOT_KNOWN = "the site does not know this kind of request"
"""How a released device answers the question for its features."""


Features = dict[tuple[int, str | None], frozenset[str]]
"""What each site knows, by its node and the time at which it connected."""


class SiteGrid(BaseGrid):
    """Every request names the training graph, by its hash. Raises httpx.HTTPError if cut off."""

    keeps_order = False

    def __init__(
        self,
        channel: Channel,
        folder: ServerFolder,
        graph: str,
        quorum: int,
        wait: float,
        deadline: float,
        grey: Grey = "luma",
        always_needs: Collection[str] = (),
    ) -> None:
        client, run = channel
        super().__init__(run, deadline)
        self._client, self._folder = client, folder
        self._graph, self._quorum, self._wait = graph, quorum, wait
        self._grey, self._always_needs = grey, always_needs
        self._names: dict[int, str] = {}
        self._online: dict[int, str] = {}
        self._awaited: dict[str, Message] = {}
        self.features: Features = {}
        self._told: dict[tuple[int, str], str] = {}

    def name_of(self, node: int) -> str:
        return self._names.get(node, str(node))

    def roll_call(self) -> list[int]:
        """The sites that are connected now."""
        names = {site.wire_key: site.name for site in self._folder.active_sites()}
        nodes = self._client.GetNodes(runtime.GetNodesRequest()).nodes
        known = [node for node in nodes if node.public_key in names]
        self._names |= {node.node_id: names[node.public_key] for node in known}
        self._online = {node.node_id: node.last_activated_at for node in known}
        return list(self._online)

    def get_node_ids(self) -> list[int]:
        """Waits for a quorum, so that rounds are not used up while sites are away."""
        is_first, began = not self._names, time.monotonic()
        if len(self.roll_call()) < self._quorum:
            note(f"Waiting for sites: {len(self._online)} connected, {self._quorum} needed.")
        while len(self._online) < self._quorum:
            if time.monotonic() - began > self._wait:
                raise RunError(
                    f"only {len(self._online)} sites connected within {self._wait:g} s, and a "
                    f"round needs {self._quorum}. See `fedocr server status`, and repeat this "
                    "command with --resume."
                )
            time.sleep(0.5)
            self.roll_call()
        if is_first:
            self.wait_for_stragglers()
        return list(self._online)

    def wait_for_stragglers(self) -> None:
        end = time.monotonic() + GRACE_SECONDS
        while len(self.roll_call()) < len(self._folder.active_sites()) and time.monotonic() < end:
            time.sleep(0.25)

    def lacking(
        self, needed: Mapping[int, set[str]], presumed: frozenset[str] | None = None
    ) -> dict[int, list[str]]:
        """By node, what it would have to know and does not. A site is asked once a connection,
        and only for what goes beyond the release. One that has not answered is taken to know what
        is `presumed`, or else everything.
        """
        new = {node: beyond for node, names in needed.items() if (beyond := names - _ANY_SITE)}
        if unasked := [node for node in new if self._session(node) not in self.features]:
            exchange = Exchange(self, 0, self.deadline)
            known = exchange.ask(FEATURES, {node: RecordDict() for node in unasked}, parse_features)
            known |= {n: RELEASED for n, why in exchange.absent.items() if why == _NOT_KNOWN}
            self.features |= {self._session(node): names for node, names in known.items()}
        lacks = {n: new[n] - self.features.get(self._session(n), presumed or new[n]) for n in new}
        return {node: outermost(names) for node, names in lacks.items() if names}

    def _needs_of(self, message: Message) -> set[str]:
        is_question = message.metadata.message_type == FEATURES
        return _needs(message).union(() if is_question else self._always_needs)

    def _why_not(self, node: int, names: list[str]) -> str:
        if self._session(node) not in self.features:
            return "it has not said what it knows"
        return f"upgrade its fedocr, which lacks {', '.join(names)}"

    def _session(self, node: int) -> tuple[int, str | None]:
        return node, self._online.get(node)

    @cached_property
    def _released_name(self) -> str | None:
        for path in self._folder.offered_models():
            with suppress(UserError):
                if (model := ModelFile.load(path)).training_hash == self._graph:
                    return model.released_hash
        return None

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        requests: dict[str, Message] = {}

        def parcel(message: Message) -> flower.Parcel:
            is_released = _needs(message) <= RELEASED
            name_graph(message.content, self._graph, is_released, self._released_name)
            message.metadata.__dict__["_run_id"] = self._run.run_id
            # A request is named by its hash. This field, which no device reads, makes it a secret.
            message.metadata.src_task_id = secrets.randbits(64)
            made = flower.Parcel.of(message)
            requests[made.id] = message
            return made

        dispatch.send(self._client, map(parcel, messages))
        self._awaited |= requests
        return list(requests)

    def pull_messages(self, message_ids: Iterable[str]) -> list[Message]:
        """It waits a moment for the first. Each is rebuilt on its request, whatever it claims."""
        ids = [name for name in message_ids if name in self._awaited]
        return [
            self._reply(self._awaited.pop(p.header.metadata.reply_to_message_id), _outcome(p))
            for p in dispatch.collect(self._client, ids)
        ]

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterator[Message]:
        """The replies as they arrive, so that the caller need not hold them all."""
        asked = list(messages)
        for message in asked:
            if self._grey != "luma" and message.metadata.message_type in _ABOUT_LINES:
                message.content.config_records["request"]["grey"] = self._grey
        lacks = self.lacking({m.metadata.dst_node_id: self._needs_of(m) for m in asked}, RELEASED)
        for message in asked:
            if names := lacks.get(node := message.metadata.dst_node_id):
                yield self._reply(message, Error(REFUSED, self._why_not(node, names)))
        began = time.monotonic()
        ids = self.push_messages(m for m in asked if m.metadata.dst_node_id not in lacks)
        try:
            while self._awaited.keys() & ids:
                is_late = timeout is not None and time.monotonic() - began > timeout
                yield from (replies := self.pull_messages(ids))
                if is_late and not replies:  # Those that came in time count, however slow we were.
                    break
            for name in self._awaited.keys() & ids:
                self._tell(self._awaited[name], dispatch.TOO_LATE)
        finally:
            if unanswered := [name for name in ids if self._awaited.pop(name, None)]:
                with suppress(httpx.HTTPError):  # They expire anyway.
                    dispatch.withdraw(self._client, unanswered)

    def _reply(self, request: Message, outcome: RecordDict | Error) -> Message:
        self._tell(request, outcome.reason if isinstance(outcome, Error) else None)
        # The request may have expired by now, and Flower refuses a reply without time left.
        request.metadata.ttl += 3600
        return Message(outcome, reply_to=request)

    def _tell(self, request: Message, reason: str | None) -> None:
        """Say why a site is absent, once for as long as the reason stays."""
        node, kind = request.metadata.dst_node_id, request.metadata.message_type
        if reason and reason != _NOT_KNOWN and self._told.get((node, kind)) != reason:
            where = f"round {request.metadata.group_id}, {kind}"
            note(f"{where}: nothing from {self.name_of(node)}: {printable(reason[:MAX_REASON])}")
        self._told[node, kind] = reason or ""


def _outcome(parcel: flower.Parcel) -> RecordDict | Error:
    if not parcel.parts:
        return Error(REFUSED, parcel.header.error.reason)
    try:
        reply = parcel.open()
    except ValueError as error:
        return Error(REFUSED, f"its reply is unusable: {error}")
    return reply.error if reply.has_error() else reply.content


def _needs(message: Message) -> set[str]:
    return needs(message.metadata.message_type, message.content)
