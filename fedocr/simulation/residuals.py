"""Simulated clients' top-k residuals, on disk: memory stays flat, and a run resumes exactly."""

from pathlib import Path

from flwr.app import ConfigRecord, Context, Message
from flwr.clientapp.typing import ClientAppCallable

from fedocr.core.files import write_atomic
from fedocr.federation.steps.compression import RESIDUAL


def with_stored_residuals(app: ClientAppCallable, folder: Path) -> ClientAppCallable:
    """A file is named by the round that wrote it. The one before stays, since a run that is
    stopped now plays this round again.
    """

    def call(message: Message, context: Context) -> Message:
        if message.metadata.message_type != "train":
            return app(message, context)
        own, number = folder / str(context.node_id), int(message.metadata.group_id)
        rounds = (int(path.stem) for path in own.glob("[0-9]*.f32"))
        if earlier := sorted(written for written in rounds if written < number):
            values = (own / f"{earlier[-1]}.f32").read_bytes()
            context.state[RESIDUAL] = ConfigRecord({"values": values})
        reply = app(message, context)
        if record := context.state.pop(RESIDUAL, None):
            write_atomic(own / f"{number}.f32", record["values"])  # type: ignore[arg-type]
        for older in earlier[:-1]:
            (own / f"{older}.f32").unlink()
        return reply

    return call
