"""Updates that travel in fewer bytes, and what a client keeps for next time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from flwr.app import ConfigRecord, Context, RecordDict
from pydantic import Field, model_validator

from fedocr.core.seeds import Stream, random_stream
from fedocr.federation.steps.base import Carrier, Turn
from fedocr.federation.steps.codecs import Codec, Int8, Signs, TopK
from fedocr.federation.steps.options import StepOptions
from fedocr.federation.wire.messages import Invalid, Update, pack, unpack

RESIDUAL = "residual"
"""In a client's state: what top-k has not sent yet, in units of the learning rate."""


class Compression(Carrier):
    compression: Literal["int8", "topk", "sign"]
    share: float | None = Field(default=None, gt=0, le=1)

    @model_validator(mode="after")
    def _share_is_for_topk(self) -> Self:
        if (self.compression == TopK.name) != bool(self.share):
            raise ValueError("topk, and only it, takes a share")
        return self

    @classmethod
    def planned(cls, options: StepOptions) -> Self:
        return cls.taken_from(options, share=options.topk_share)

    @property
    def codec(self) -> Codec:
        if self.share:
            return TopK(self.share)
        return Int8() if self.compression == Int8.name else Signs()

    def encoder(
        self, turn: Turn, content: RecordDict, context: Context
    ) -> Callable[[Update], RecordDict]:
        """Under top-k, what is left out stays in the context and joins the client's next update."""
        settings, (exact, coded) = turn.request.settings, _parts(turn)
        assert settings
        rng, rate = random_stream(settings.seed, Stream.ROUNDING), settings.learning_rate
        feeds_back = bool(self.share) and rate > 0

        def encode(update: Update) -> RecordDict:
            reply, change = update.content(exact), update.change
            if feeds_back:
                change = change + np.float32(rate) * _residual(context.state, len(change))
            packed = self.codec.encode(change[coded], rng)
            reply.config_records["update"]["coded"] = packed
            if feeds_back and np.isfinite(change).all():
                unsent = np.where(coded, change - self._decoded(packed, coded), 0) / rate
                context.state[RESIDUAL] = ConfigRecord({"values": pack(unsent, None)})
            return reply

        return encode

    def decode(self, content: RecordDict, turn: Turn) -> Update:
        exact, coded = _parts(turn)
        update = Update.parse(content, turn.layout.size, exact)
        packed = content.config_records["update"].get("coded")
        if not isinstance(packed, bytes):
            raise Invalid(f"it is not compressed with {self.compression}")
        return replace(update, change=update.change + self._decoded(packed, coded)).checked()

    def _decoded(self, packed: bytes, coded: np.ndarray) -> np.ndarray:
        change = np.zeros(len(coded), np.float32)
        change[coded] = self.codec.decode(packed, int(np.count_nonzero(coded)))
        return change


def _parts(turn: Turn) -> tuple[np.ndarray, np.ndarray]:
    """The exact weights and the coded ones. A rounded variance could fall below zero."""
    sent = np.ones(turn.layout.size, bool) if turn.uploaded is None else turn.uploaded
    statistics = turn.layout.mask("statistic")
    return sent & statistics, sent & ~statistics


def _residual(state: RecordDict, size: int) -> np.ndarray:
    try:
        return unpack(state.config_records[RESIDUAL]["values"], size, None)
    except (KeyError, Invalid):  # The first round, or the first with this model.
        return np.zeros(size, np.float32)
