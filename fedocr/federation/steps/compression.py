"""How a single update travels: which weights, in which coding, and what is kept for next time."""

from dataclasses import dataclass, replace

import numpy as np
from flwr.app import ConfigRecord, RecordDict

from fedocr.core.spec import Layout
from fedocr.federation.steps import sums as steps
from fedocr.federation.steps.codecs import Codec, TopK
from fedocr.federation.wire.messages import Invalid, Request, Update, pack, unpack

RESIDUAL = "residual"
"""In a client's state: what top-k has not sent yet, in units of the learning rate."""


@dataclass(frozen=True)
class Upload:
    """The client's half is `content`, and the server's is `parse`."""

    size: int
    exact: np.ndarray | None
    """The weights that travel as float32, unless it is all."""
    coded: np.ndarray | None = None
    codec: Codec | None = None

    @classmethod
    def of(cls, request: Request, layout: Layout) -> "Upload":
        sent = steps.uploaded(request, layout)
        if not request.codec:
            return cls(layout.size, sent)
        sent = np.ones(layout.size, bool) if sent is None else sent
        statistics = layout.mask("statistic")  # A rounded variance could fall below zero.
        return cls(layout.size, sent & statistics, sent & ~statistics, request.codec)

    def content(self, update: Update, request: Request, state: RecordDict) -> RecordDict:
        """Under top-k, what is left out stays in `state` and joins the client's next update."""
        content = update.content(self.exact)
        if not self.codec:
            return content
        assert request.settings
        rng, rate = (
            np.random.default_rng([request.settings.seed, 2]),
            request.settings.learning_rate,
        )
        change, feeds_back = update.change, isinstance(self.codec, TopK) and rate > 0
        if feeds_back:
            change = change + np.float32(rate) * self._residual(state)
        packed = content["update"]["coded"] = self.codec.encode(change[self.coded], rng)  # type: ignore[assignment]
        if feeds_back and np.isfinite(change).all():
            unsent = np.where(self.coded, change - self._decoded(packed), 0) / rate  # type: ignore[arg-type]
            state[RESIDUAL] = ConfigRecord({"values": pack(unsent, None)})
        return content

    def parse(self, content: RecordDict) -> Update:
        update = Update.parse(content, self.size, self.exact)
        if not self.codec:
            return update
        packed = content.config_records["update"].get("coded")
        if not isinstance(packed, bytes):
            raise Invalid(f"it is not compressed with {self.codec.name}")
        return replace(update, change=update.change + self._decoded(packed)).checked()

    def _decoded(self, packed: bytes) -> np.ndarray:
        assert self.codec and self.coded is not None
        change = np.zeros(self.size, np.float32)
        change[self.coded] = self.codec.decode(packed, int(np.count_nonzero(self.coded)))
        return change

    def _residual(self, state: RecordDict) -> np.ndarray:
        try:
            return unpack(state.config_records[RESIDUAL]["values"], self.size, None)
        except (KeyError, Invalid):  # The first round, or the first with this model.
            return np.zeros(self.size, np.float32)
