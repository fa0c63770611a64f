"""Everything that fedocr takes from Flower's private modules, which the version pin protects."""

from typing import Any

from flwr.app import Message
from flwr.common.serde import recorddict_to_proto
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

__all__ = ["Run", "assume_identity", "client_app_actor", "content_bytes"]


def assume_identity(run_id: int, node_id: int) -> None:
    """Flower's runtime does this before it starts an app; no Message can be made without it."""
    TaskIdentity.run_id, TaskIdentity.node_id, TaskIdentity.task_id = run_id, node_id, 1


def client_app_actor() -> Any:
    """The Ray actor on which Flower's simulation runtime runs a ClientApp. This imports Ray."""
    from flwr.simulation.ray_transport.ray_actor import ClientAppActor

    return ClientAppActor


def content_bytes(message: Message) -> int:
    """The size of a message's serialized content."""
    return recorddict_to_proto(message.content).ByteSize() if message.has_content() else 0
