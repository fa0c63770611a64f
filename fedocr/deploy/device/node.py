"""A device's SuperNode: Flower's Fleet connection, in the process that trains.

The stock program fetches the server's app and runs it, in a new process for each message. This
loop never asks for that app, and opens no port.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

import httpx
from cryptography.hazmat.primitives.asymmetric import ec
from flwr.app import Context, Message, RecordDict

from fedocr.core.files import write_atomic
from fedocr.core.terminal import note
from fedocr.deploy.common import flower_internals as flower
from fedocr.deploy.common.bundle import Bundle
from fedocr.deploy.common.flower_internals import fleet, objects
from fedocr.deploy.common.keys import wire_form
from fedocr.deploy.common.options import is_loopback
from fedocr.deploy.device.trouble import explain

HEARTBEAT_SECONDS = 10
"""The least that Flower allows. A node that is silent for twice as long counts as gone."""
IDLE_POLL_SECONDS, MAX_RETRY_SECONDS, DOWNLOAD_SECONDS = 2, 30, 60


class SuperNode:
    def __init__(
        self,
        bundle: Bundle,
        key: ec.EllipticCurvePrivateKey,
        id_file: Path,
        handle: Callable[[Message, Context], Message],
    ) -> None:
        self._bundle, self._id_file, self._handle = bundle, id_file, handle
        self._public_key = wire_form(bundle.public_key)
        self._node = flower.Node()
        self._context: Context | None = None
        self._fleet = flower.connect(
            flower.FleetHttpClient,
            bundle.server,
            bundle.authority,
            [flower.NodeAuthHttpInterceptor(key, key.public_key())],
            trust_env=not is_loopback(bundle.server.rpartition(":")[0].strip("[]")),
            headers={"accept-encoding": "identity"},
            event_hooks={"response": [_refuse_unbounded]},
            timeout=httpx.Timeout(60, connect=10),
        )

    def run(self) -> NoReturn:
        """Answer requests for ever, and connect again whenever that is needed."""
        told, failures = "", 0
        while True:
            try:
                with self._connected():
                    note(f"Connected to {self._bundle.server} as {self._bundle.site}.")
                    told, failures = "", 0
                    self._answer_requests()
            except (httpx.HTTPError, ValueError) as error:
                if (trouble := explain(error, self._bundle.server)) != told:
                    note(f"{trouble} Trying again.")
                told, failures = trouble, failures + 1
                time.sleep(min(1 + failures / 10, MAX_RETRY_SECONDS))

    @contextmanager
    def _connected(self) -> Iterator[None]:
        # After a crash the SuperLink still counts the node as connected, and would refuse it.
        with suppress(OSError, ValueError, httpx.HTTPStatusError):
            self._leave(int(self._id_file.read_text()))
        request = fleet.ActivateNodeRequest(
            public_key=self._public_key, heartbeat_interval=HEARTBEAT_SECONDS
        )
        self._node = flower.Node(node_id=self._fleet.ActivateNode(request).node_id)
        write_atomic(self._id_file, str(self._node.node_id))
        ended = threading.Event()
        threading.Thread(target=self._beat, args=(ended,), daemon=True).start()
        try:
            yield
        except (KeyboardInterrupt, SystemExit):
            ended.set()
            with suppress(httpx.HTTPError, ValueError):
                self._leave(self._node.node_id)
            raise
        finally:
            ended.set()

    def _leave(self, node_id: int) -> None:
        self._fleet.DeactivateNode(fleet.DeactivateNodeRequest(node_id=node_id))

    def _beat(self, ended: threading.Event) -> None:
        request = flower.heartbeat.SendNodeHeartbeatRequest(
            node=self._node, heartbeat_interval=HEARTBEAT_SECONDS
        )
        while not ended.wait(HEARTBEAT_SECONDS / 2):
            with suppress(httpx.HTTPError, ValueError):  # The main loop notices, and explains.
                self._fleet.SendNodeHeartbeat(request)

    def _answer_requests(self) -> NoReturn:
        active = time.monotonic()
        while True:
            found = _patiently(self._fleet.PullMessages, fleet.PullMessagesRequest(node=self._node))
            if not found.messages_list or not found.message_object_trees:
                # Within a run the next request comes soon; between runs there is no hurry.
                time.sleep(min(0.15 + (time.monotonic() - active) / 20, IDLE_POLL_SECONDS))
                continue
            run_id = found.messages_list[0].metadata.run_id
            try:
                message = self._receive(run_id, flower.Download(found.message_object_trees[0]))
                self._send(self._handle(message, self._context_of(run_id)))
            except httpx.HTTPStatusError as error:
                if not flower.failed_with(error, "FLEET_RUN_STATUS_NOT_ALLOWED"):
                    raise
                note("The server has ended that run.")
            active = time.monotonic()

    def _context_of(self, run_id: int) -> Context:
        """It holds a round's secrets, so it lives in memory alone, and for one run."""
        if self._context is None or self._context.run_id != run_id:
            self._context = Context(run_id, self._node.node_id, {}, RecordDict(), {})
            flower.assume_identity(run_id, self._node.node_id)
        return self._context

    def _receive(self, run_id: int, download: flower.Download) -> Message:
        def pull(name: str) -> objects.PullObjectResponse:
            request = objects.PullObjectRequest(node=self._node, run_id=run_id, object_id=name)
            return _patiently(self._fleet.PullObject, request)

        for _ in range(DOWNLOAD_SECONDS * 10):
            if message := download.advance(pull):
                receipt = objects.ConfirmMessageReceivedRequest(
                    node=self._node, run_id=run_id, message_object_id=download.tree.object_id
                )
                _patiently(self._fleet.ConfirmMessageReceived, receipt)
                return message
            time.sleep(0.1)
        raise ValueError("it never arrived in full")

    def _send(self, reply: Message) -> None:
        upload = flower.Upload(reply)
        request = fleet.PushMessagesRequest(
            node=self._node, messages_list=[upload.header], message_object_trees=[upload.tree]
        )
        accepted = _patiently(self._fleet.PushMessages, request)
        for name in upload.parts.keys() & accepted.objects_to_push:
            part = objects.PushObjectRequest(
                node=self._node,
                run_id=reply.metadata.run_id,
                session_id=accepted.session_id,
                object_id=name,
                object_content=upload.parts[name],
            )
            _patiently(self._fleet.PushObject, part)


def _patiently(call: Callable[[Any], Any], request: Any) -> Any:
    """A moment without Wi-Fi should not cost a round's work."""
    for pause in (0.2, 1, 2):
        with suppress(httpx.TransportError):
            return call(request)
        time.sleep(pause)
    return call(request)


def _refuse_unbounded(response: httpx.Response) -> None:
    """Runs before the body is read, so that a server cannot fill a device's memory."""
    length = response.headers.get("content-length", "")
    bounded = length.isdecimal() and int(length) <= flower.MAX_MESSAGE_BYTES
    if not bounded or {"content-encoding", "transfer-encoding"} & response.headers.keys():
        raise ValueError("it does not state a plain size of at most 64 MiB")
