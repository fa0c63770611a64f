"""What became of one region in one frame."""

from dataclasses import asdict, dataclass
from typing import Any, Literal, get_args

Accepted = Literal["ok", "corrected", "rollover"]
Unseen = Literal["missing", "dark", "frozen", "moved"]
Unread = Literal["glare", "no_text", "doubtful", "pattern"]
Implausible = Literal["unconfirmed", "rolling", "fell", "too_fast", "range"]
Status = Accepted | Unseen | Unread | Implausible
UNSEEN, IMPLAUSIBLE = get_args(Unseen), get_args(Implausible)
Value = int | float | str


@dataclass(frozen=True)
class Result:
    time: str
    """ISO 8601."""
    region: str
    text: str
    confidence: float
    status: Status
    value: Value | None = None
    """None unless the reading is accepted."""
    total: int | float | None = None
    """A counter's value, carried on over roll-overs, corrections and new meters."""
    unit: str | None = None
    detail: str | None = None

    def to_json(self) -> dict[str, Any]:
        return {name: x for name, x in asdict(self).items() if x is not None or name == "value"}


class NoReading(Exception):
    """The picture cannot be read now. It is a status, and the next one is tried."""

    def __init__(self, status: Status, detail: str) -> None:
        super().__init__(detail)
        self.status, self.detail = status, detail
