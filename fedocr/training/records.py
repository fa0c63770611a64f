"""A round's line in `rounds.jsonl`. docs/formats.md gives the meanings."""

from typing import Any, TypedDict


class ClientScore(TypedDict):
    lines: int
    line_accuracy: float


class RoundRecord(TypedDict, total=False):
    round: int
    seconds: float | None
    counted: bool
    loss: float | None
    test: dict[str, Any]
    sparsity: float
    # Of a federated round. Clients go by name.
    sampled: int | None
    participants: list[str]
    absent: dict[str, str]
    rejected: dict[str, str]
    aborted: str
    sent: dict[str, int]
    bytes_up: int
    bytes_down: int
    held_out_accuracy: float
    clients: dict[str, ClientScore]
    start: "RoundRecord"
    signed: bool
    scored: list[list[str]]
    clip_norm: float
    calibration: dict[str, list[int]]


def line_accuracy(record: RoundRecord) -> float | None:
    """On the test lines, or else on the clients' held-out ones."""
    return record.get("test", {}).get("line_accuracy", record.get("held_out_accuracy"))
