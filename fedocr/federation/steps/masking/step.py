"""Secure aggregation as a step: only a sum of updates, or of tallies, reaches the server."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from flwr.app import Context, RecordDict

from fedocr.core.terminal import note
from fedocr.federation.steps.base import Call, Carrier, Outcome, Turn
from fedocr.federation.steps.masking import messages
from fedocr.federation.steps.masking.client import masker
from fedocr.federation.steps.masking.fixed_point import FixedPoint
from fedocr.federation.steps.masking.server import Aborted, secure_sum
from fedocr.federation.wire.exchange import Exchange
from fedocr.federation.wire.messages import MAX_COUNT, Update
from fedocr.training.objective import Tally


class Masking(Carrier):
    hides_clients = True

    @classmethod
    def asked(cls, fields: Mapping[str, Any], content: RecordDict) -> Self | None:
        return cls() if messages.is_secure(content) else None

    def encoder(
        self, turn: Turn, content: RecordDict, context: Context
    ) -> Callable[[Update], RecordDict]:
        mask = masker(content, context)
        return lambda update: mask(turn.sum.summand(update), _coding(turn))

    def gather(self, call: Call) -> Outcome:
        turn = call.turn
        try:
            total, nodes = secure_sum(call.exchange, call.requests(), _coding(turn), call.quorum)
            if not turn.sum.is_possible(total, len(nodes)):
                raise Aborted("valid updates cannot add up to this sum")
        except Aborted as reason:
            note(f"round {call.exchange.round}: secure aggregation aborted: {reason}")
            return Outcome(call.cohort, [], aborted=str(reason))
        return Outcome(call.cohort, nodes, total, turn.sum.updates(total))

    def tally_encoder(self, content: RecordDict, context: Context) -> Callable[[Tally], RecordDict]:
        mask = masker(content, context)

        def encode(tally: Tally) -> RecordDict:
            counts = np.concatenate(list(tally.values()))
            return mask(counts, FixedPoint(len(counts), MAX_COUNT, 64))

        return encode

    def gather_tallies(
        self, exchange: Exchange, requests: dict[int, RecordDict], lengths: Mapping[str, int]
    ) -> Tally:
        ends = np.cumsum(list(lengths.values()))
        try:
            coding = FixedPoint(int(ends[-1]), MAX_COUNT, 64)
            total, _ = secure_sum(exchange, requests, coding, kind="evaluate")
        except Aborted as reason:
            note(f"The clients' scores could not be summed: {reason}")
            return {}
        return dict(zip(lengths, np.split(total.astype(np.int64), ends[:-1]), strict=True))


def _coding(turn: Turn) -> FixedPoint:
    return FixedPoint(turn.sum.size, *turn.sum.limits)
