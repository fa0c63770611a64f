"""Differential privacy for a site. Clients reach a round's outcome through the noised sum alone."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, Self

import numpy as np
from flwr.app import Context, Message, RecordDict

from fedocr.core.errors import StopTraining
from fedocr.core.spec import Layout
from fedocr.core.terminal import note
from fedocr.federation.steps.base import Call, Outcome, Step, Turn
from fedocr.federation.steps.clipping import ClipNorm
from fedocr.federation.steps.options import StepOptions
from fedocr.federation.steps.sums import ClippedSum, WeightedSum
from fedocr.federation.wire.flower_internals import content_bytes
from fedocr.federation.wire.messages import Update
from fedocr.training.records import RoundRecord
from fedocr.training.state import Memory

RUN, CLIP = "noise.run", "noise.clip"
"""What it keeps: the run's name in the ledger, and the current clip norm."""


class Noise(Step):
    private: Literal[True] = True
    clip: ClipNorm
    """The same field switches on `Clipping`, which bounds what the noise must cover."""

    hides_clients = True

    @classmethod
    def planned(cls, options: StepOptions) -> Self:
        return cls.taken_from(options, clip=options.clip_norm)

    def send(self, update: Update, turn: Turn) -> Update:
        """The change is all that a client tells."""
        return Update(np.where(turn.sum.shared, update.change, np.float32(0)), examples=1)

    receive = send

    def summed(self, usual: WeightedSum, layout: Layout) -> WeightedSum:
        """Noise would drive a running variance below zero, so those are the server's own."""
        return ClippedSum(usual.shared & ~layout.mask("statistic"), self.clip)

    def serve(self, call: Call, gather: Callable[[Call], Outcome]) -> Outcome:
        mechanism, number = call.privacy, call.exchange.round
        assert mechanism
        run = run_name(call.memory) or mechanism.seeded_name or os.urandom(8).hex()
        spent = StopTraining(
            f"the privacy budget of epsilon = {mechanism.budget:g} allows no more."
        )
        if not mechanism.can_pay(run, number):
            raise spent
        clip = next_clip = float(call.memory.get(CLIP, self.clip))
        call = replace(
            call,
            turn=_clipped_at(call.turn, clip),
            chosen=mechanism.sample(range(len(call.nodes)), number),
            # A bounded norm is best spent on the gradient alone. The server applies the schedule,
            # so that one clip norm suits every round.
            overrides={
                "optimizer": "sgd",
                "weight_decay": 0.0,
                "learning_rate": call.schedule.local.learning_rate,
            },
        )
        outcome, noised = gather(call), []
        # An aborted round is paid for too: the accounting assumes that no sample is drawn again.
        if not mechanism.charge(run, number):
            raise spent
        if outcome.total is not None:  # There is no quorum: it would tell how many took part.
            mean, next_clip = mechanism.noised_mean(outcome.total, clip, number)
            scale = mechanism.step * call.schedule.rate(number) / clip
            noised.append(Update(call.turn.sum.spread(scale * mean), 1))
        kept = {RUN: np.frombuffer(bytes.fromhex(run), np.uint8), CLIP: np.array(next_clip)}
        return replace(
            outcome,
            total=None,
            updates=noised,
            loss=None,
            memory=outcome.memory | kept,
            disclose=partial(_disclosed, call, clip),
        )


def run_name(memory: Memory) -> str | None:
    return memory[RUN].tobytes().hex() if RUN in memory else None


def _clipped_at(turn: Turn, clip: float) -> Turn:
    steps = [s.model_copy(update={"clip": clip}) if "clip" in dict(s) else s for s in turn.steps]
    return replace(turn, steps=steps)


def _disclosed(call: Call, clip: float, record: RoundRecord) -> RoundRecord:
    """Where the sample is a secret, counts, bytes and time would all give it away. The files then
    get the expected traffic, and only the operator's terminal hears of trouble.
    """
    assert call.privacy
    if not call.privacy.secret_sample:
        return record | {"clip_norm": clip}
    number = call.exchange.round
    reasons = Counter([*record["absent"].values(), *record["rejected"].values()])
    for reason, count in reasons.most_common(3):
        if reason != "dropped out":
            note(f"round {number}: no update from {count} of the clients: {reason}")
    settings = call.schedule.settings(number, 0, **call.overrides)
    turn = replace(call.turn, request=replace(call.turn.request, settings=settings))
    request = turn.told().content()
    encode = turn.carrier.encoder(turn, request, Context(0, 0, {}, RecordDict(), {}))
    reply = encode(Update(turn.request.weights, 1))
    up, down = (content_bytes(Message(each, 0, "train")) for each in (reply, request))
    return {
        "counted": record["counted"],
        "loss": None,
        "clip_norm": clip,
        "sampled": None,
        "participants": [],
        "absent": {},
        "rejected": {},
        "bytes_up": call.privacy.cohort * up,
        "bytes_down": call.privacy.cohort * down,
        "seconds": None,
    }
