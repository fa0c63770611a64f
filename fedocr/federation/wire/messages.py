"""What crosses the wire. Each side checks all that it reads here."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from flwr.app import ConfigRecord, Error, Message, MetricRecord, RecordDict
from pydantic import ValidationError

from fedocr.federation.steps.codecs import Codec, TopK, codec_named
from fedocr.federation.wire.invalid import Invalid
from fedocr.training.settings import LocalSettings

MAX_EXAMPLES = 10_000_000
MAX_CHANGE = 1e4
"""No training moves a weight this far in a round."""
REFUSED = 100
"""The error code of a reply that gives a reason for not taking part."""


@dataclass(frozen=True)
class Request:
    """To train, if it has settings, or else to evaluate."""

    round: int
    weights: np.ndarray
    settings: LocalSettings | None = None
    mask: np.ndarray | None = None
    """The weights that pruning has kept. The others are 0, and travel in neither direction."""
    clip: float | None = None
    """The greatest norm of the update."""
    private: bool = False
    """Under differential privacy the clipped change is all that a client tells."""
    codec: Codec | None = None
    """How to compress the update."""

    def content(self) -> RecordDict:
        record = ConfigRecord({"round": self.round, "weights": pack(self.weights, self.mask)})
        if self.settings:
            record["settings"] = self.settings.model_dump_json()
        if self.mask is not None:
            record["mask"] = np.packbits(self.mask).tobytes()
        if self.clip is not None:
            record["clip"], record["private"] = float(self.clip), self.private
        if self.codec:
            record["compression"] = self.codec.name
        if isinstance(self.codec, TopK):
            record["share"] = float(self.codec.share)
        return RecordDict({"request": record})

    def contents(self, settings: Mapping[int, LocalSettings]) -> dict[int, RecordDict]:
        """For each node, with its own settings. They share one copy of the weights."""
        common = self.content().config_records["request"]
        return {
            node: RecordDict(
                {"request": ConfigRecord({**common, "settings": own.model_dump_json()})}
            )
            for node, own in settings.items()
        }

    @classmethod
    def parse(cls, content: RecordDict, size: int) -> "Request":
        record = content.config_records.get("request", ConfigRecord())
        number, settings, bits = record.get("round"), record.get("settings"), record.get("mask")
        if not isinstance(number, int) or not isinstance(settings, str | None):
            raise Invalid("the request is malformed")
        mask = None
        if bits is not None:
            if not isinstance(bits, bytes) or len(bits) != -(-size // 8):
                raise Invalid("the mask does not fit the model")
            mask = np.unpackbits(np.frombuffer(bits, np.uint8), count=size).astype(bool)
        clip, private = record.get("clip"), record.get("private") is True
        if not isinstance(clip, float | None) or (private and clip is None):
            raise Invalid("the request is malformed")
        if clip is not None and not 1e-6 <= clip <= MAX_CHANGE:
            raise Invalid("the clip norm is out of bounds")
        try:
            local = LocalSettings.model_validate_json(settings) if settings else None
        except ValidationError as error:
            raise Invalid("the training settings are out of bounds") from error
        codec = codec_named(record.get("compression"), record.get("share"))
        weights = unpack(record.get("weights"), size, mask)
        return cls(number, weights, local, mask, clip, private, codec)


@dataclass(frozen=True)
class Update:
    change: np.ndarray
    """The client's weights less the server's."""
    examples: int
    loss: float | None = None

    def content(self, mask: np.ndarray | None) -> RecordDict:
        metrics = MetricRecord({"examples": self.examples})
        if self.loss is not None:
            metrics["loss"] = self.loss
        change = ConfigRecord({"change": pack(self.change, mask)})
        return RecordDict({"update": change, "metrics": metrics})

    @classmethod
    def parse(cls, content: RecordDict, size: int, mask: np.ndarray | None) -> "Update":
        record = content.config_records.get("update", ConfigRecord())
        change = unpack(record.get("change"), size, mask)
        metrics = content.metric_records.get("metrics", MetricRecord())
        loss = metrics.get("loss")
        if loss is not None and not (isinstance(loss, int | float) and abs(loss) < 1e12):
            raise Invalid("its loss is not a finite number")
        return cls(change, _count(metrics, "examples", 1, MAX_EXAMPLES), loss).checked()

    def checked(self) -> "Update":
        if np.abs(self.change).max() > MAX_CHANGE:
            raise Invalid(f"it changes a weight by more than {MAX_CHANGE:g}")
        return self


@dataclass(frozen=True)
class Tally:
    """How many of a client's held-out lines were read right."""

    lines: int
    right: int

    def content(self) -> RecordDict:
        return RecordDict({"metrics": MetricRecord({"lines": self.lines, "right": self.right})})

    @classmethod
    def parse(cls, content: RecordDict) -> "Tally":
        metrics = content.metric_records.get("metrics", MetricRecord())
        lines = _count(metrics, "lines", 0, MAX_EXAMPLES)
        return cls(lines, _count(metrics, "right", 0, lines))


def refusal(message: Message, reason: str) -> Message:
    return Message(Error(REFUSED, reason), reply_to=message)


def pack(vector: np.ndarray, mask: np.ndarray | None) -> bytes:
    return (vector if mask is None else vector[mask]).astype("<f4", copy=False).tobytes()


def unpack(packed: object, size: int, mask: np.ndarray | None) -> np.ndarray:
    sent = size if mask is None else int(mask.sum())
    if not isinstance(packed, bytes) or len(packed) != 4 * sent:
        raise Invalid(f"it has the wrong size: {sent} float32 values were expected")
    values = np.frombuffer(packed, "<f4")
    if not np.isfinite(values).all():
        raise Invalid("it holds NaN or infinite values")
    if mask is None:
        return values  # Read-only, and no copy.
    vector = np.zeros(size, np.float32)
    vector[mask] = values
    return vector


def _count(metrics: MetricRecord, name: str, least: int, most: int) -> int:
    value = metrics.get(name)
    if not isinstance(value, int) or not least <= value <= most:
        raise Invalid(f"its count of {name} is not a whole number from {least} to {most}")
    return value
