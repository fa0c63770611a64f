"""What crosses the wire. Each side checks all that it reads here."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, cast, get_args

import numpy as np
from flwr.app import ConfigRecord, Error, Message, MetricRecord, RecordDict
from pydantic import ValidationError

from fedocr.core.spec import Grey
from fedocr.federation.wire.features import RELEASED
from fedocr.federation.wire.invalid import Invalid
from fedocr.runtime.calibration import Doubt
from fedocr.training.objective import Tally
from fedocr.training.settings import LocalSettings

MAX_EXAMPLES, MAX_COUNT = 10_000_000, 2**40
MAX_CHANGE = 1e4
"""No training moves a weight this far in a round."""
INSTALL = "query.install"
"""The message that carries a finished model's weights."""
REQUEST_KEYS = {"round", "weights", "mask", "settings", "grey"}
REQUEST_KEYS |= {"by_confidence", "closer_look", "calibration"}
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
    steps: Mapping[str, Any] = field(default_factory=dict)
    """The fields of the steps that the update is to take."""
    grey: Grey = "luma"
    """How a device is to load its lines, and what its finished model does."""
    by_confidence: bool = False
    """Whether an evaluation is to count its lines in bands of confidence."""
    doubt: Doubt = field(default_factory=Doubt)
    """Of a model to install."""

    def content(self) -> RecordDict:
        record = ConfigRecord({"round": self.round, "weights": pack(self.weights, self.mask)})
        if self.settings:
            record["settings"] = _told(self.settings)
        if self.mask is not None:
            record["mask"] = np.packbits(self.mask).tobytes()
        if self.grey != "luma":
            record["grey"] = self.grey
        if self.by_confidence:
            record["by_confidence"] = True
        record.update({**self.steps, **self.doubt.to_fields()})
        return RecordDict({"request": record})

    def contents(self, settings: Mapping[int, LocalSettings]) -> dict[int, RecordDict]:
        """For each node, with its own settings. They share one copy of the weights."""
        common = self.content().config_records["request"]
        return {
            node: RecordDict({"request": ConfigRecord({**common, "settings": _told(own)})})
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
        try:
            local = LocalSettings.model_validate_json(settings) if settings else None
        except ValidationError as error:
            raise Invalid("the training settings are out of bounds") from error
        steps = {key: value for key, value in record.items() if key not in REQUEST_KEYS}
        weights = unpack(record.get("weights"), size, mask)
        try:
            doubt = Doubt.from_fields(record)
        except ValueError as error:
            raise Invalid(str(error)) from error
        by_confidence = bool(record.get("by_confidence"))
        return cls(number, weights, local, mask, steps, asked_grey(content), by_confidence, doubt)


def asked_grey(content: RecordDict) -> Grey:
    grey = content.config_records.get("request", ConfigRecord()).get("grey", "luma")
    if not isinstance(grey, str) or grey not in get_args(Grey):
        raise Invalid("it names no known conversion to grey")
    return cast(Grey, grey)


def _told(settings: LocalSettings) -> str:
    """A setting that the release lacks is left out while it has its default."""
    idle = {
        name
        for name, kind in LocalSettings.model_fields.items()
        if f"train/settings/{name}" not in RELEASED and getattr(settings, name) == kind.default
    }
    return settings.model_dump_json(exclude=idle)


@dataclass(frozen=True)
class Update:
    change: np.ndarray
    """The client's weights less the server's."""
    examples: int
    loss: float | None = None
    node: int = 0
    """Whose it is, once the server has it."""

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


def tally_content(tally: Tally) -> RecordDict:
    counts = {name: row.item() if row.size == 1 else row.tolist() for name, row in tally.items()}
    return RecordDict({"metrics": MetricRecord(counts)})


def parse_tally(content: RecordDict, lengths: Mapping[str, int]) -> Tally:
    metrics = content.metric_records.get("metrics", MetricRecord())
    _count(metrics, "right", 0, _count(metrics, "lines", 0, MAX_EXAMPLES))
    tally = {name: np.ravel(metrics.get(name, [])) for name in lengths}
    for name, row in tally.items():
        fits = len(row) == lengths[name] and row.dtype.kind == "i"
        if not fits or not 0 <= row.min() <= row.max() <= MAX_COUNT:
            raise Invalid(f"its {name} are not {lengths[name]} counts up to {MAX_COUNT}")
        # A row named for a count, such as `band_lines` for `lines`, is a breakdown of it.
        if (whole := name.rpartition("_")[2]) in tally and row.sum() > tally[whole].sum():
            raise Invalid(f"its {name} add up to more than its {whole}")
    return tally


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
