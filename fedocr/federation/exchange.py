"""Sending requests to nodes, and keeping account of what came back."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from fedocr.federation.flower_internals import content_bytes
from fedocr.federation.protocol import Invalid

Reply = TypeVar("Reply")
MAX_REASON = 300


@dataclass
class Exchange:
    """The traffic of one round."""

    grid: Grid
    round: int
    deadline: float | None = None
    """Seconds to wait for the replies to one batch of requests."""
    bytes_up: int = 0
    bytes_down: int = 0
    sent: Counter[int] = field(default_factory=Counter)
    """The bytes that came from each node."""
    absent: dict[int, str] = field(default_factory=dict)
    """Nodes that refused, failed or did not answer, with the reason."""
    rejected: dict[int, str] = field(default_factory=dict)
    """Nodes whose reply was not valid, with the reason."""

    def ask(
        self, kind: str, requests: Mapping[int, RecordDict], parse: Callable[[RecordDict], Reply]
    ) -> dict[int, Reply]:
        """The valid replies by node, in the order of the requests rather than of arrival."""
        messages = [
            Message(content, node, kind, group_id=str(self.round), ttl=self.deadline)
            for node, content in requests.items()
        ]
        self.bytes_down += sum(map(content_bytes, messages))
        replies = self.grid.send_and_receive(messages, timeout=self.deadline) if messages else []
        by_node = {reply.metadata.src_node_id: reply for reply in replies}
        valid = {}
        for node in requests:
            reply = by_node.get(node)
            if reply is None or reply.has_error():
                reason = (reply.error.reason or "failed") if reply else "no answer in time"
                self.absent[node] = reason[:MAX_REASON]
                continue
            size = content_bytes(reply)
            self.bytes_up += size
            self.sent[node] += size
            try:
                valid[node] = parse(reply.content)
            except Invalid as error:
                self.rejected[node] = str(error)
        return valid

    def traffic(self, name_of: Callable[[int], str]) -> dict[str, Any]:
        """For the round's record."""
        return {
            "rejected": {name_of(node): reason for node, reason in self.rejected.items()},
            "sent": {name_of(node): size for node, size in self.sent.items()},
            "bytes_up": self.bytes_up,
            "bytes_down": self.bytes_down,
        }
