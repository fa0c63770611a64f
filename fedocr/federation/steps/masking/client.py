"""A client's four steps. Each can be taken once, in order, on keys made for this round alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp

from fedocr.federation.steps.masking import messages, primitives
from fedocr.federation.steps.masking.fixed_point import FixedPoint
from fedocr.federation.steps.masking.messages import MAX_COHORT, MIN_COHORT
from fedocr.federation.steps.masking.primitives import SEALED, SECRET, KeyPair, MaskStream
from fedocr.federation.wire.messages import Invalid

_STATE = "secure-aggregation"


def add_steps(app: ClientApp) -> None:
    """Answer the three queries. The fourth step, `masker`, is a part of training."""

    def add(kind: str, step: Callable[[RecordDict, Context], RecordDict]) -> None:
        @app.query(kind.removeprefix("query."))
        def answer(message: Message, context: Context) -> Message:
            return Message(step(message.content, context), reply_to=message)

    add(messages.KEYS, advertise_keys)
    add(messages.SHARES, share_secrets)
    add(messages.UNMASK, reveal_shares)


def advertise_keys(request: RecordDict, context: Context) -> RecordDict:
    channel, pairing = primitives.new_secret(), primitives.new_secret()
    _keep(context, messages.SHARES, channel=channel, pairing=pairing)
    keys = KeyPair(channel).public + KeyPair(pairing).public
    return messages.content(keys=keys, least_cohort=MIN_COHORT)


def share_secrets(request: RecordDict, context: Context) -> RecordDict:
    state = _take(context, messages.SHARES)
    count = messages.number(request, "cohort", MIN_COHORT, MAX_COHORT)
    # Without a majority, one half could be asked for one secret and the other half for the other.
    threshold = messages.number(request, "threshold", count // 2 + 1, count)
    roster = messages.pieces(request, "keys", 2 * SECRET, count)
    channel = KeyPair(state["channel"])
    own = channel.public + KeyPair(state["pairing"]).public
    halves = {half for keys in roster for half in (keys[:SECRET], keys[SECRET:])}
    if own not in roster or len(halves) != 2 * count:
        raise Invalid("the roster lacks this client's keys, or repeats a key")
    me, seed = roster.index(own), primitives.new_secret()
    dealt = (primitives.split(secret, threshold, count) for secret in (seed, state["pairing"]))
    shares = [a + b for a, b in zip(*dealt, strict=True)]
    links = [channel.agree(keys[:SECRET], b"shares") for keys in roster]
    boxes = [primitives.seal(key, me, share) for key, share in zip(links, shares, strict=True)]
    _keep(
        context,
        messages.MASKED,
        me=me,
        threshold=threshold,
        seed=seed,
        pairing=state["pairing"],
        links=links,
        peers=[keys[SECRET:] for keys in roster],
    )
    return messages.content(boxes=b"".join(boxes))


def masker(request: RecordDict, context: Context) -> Callable[[np.ndarray, FixedPoint], RecordDict]:
    """Check the request before any training, and give the function that masks one vector."""
    state = _take(context, messages.MASKED)
    me, threshold = state["me"], state["threshold"]
    dealers = _enough(request, "dealers", list(range(len(state["peers"]))), state)
    boxes = messages.pieces(request, "boxes", SEALED, len(dealers))
    held = [
        primitives.unseal(state["links"][dealer], dealer, box)
        for dealer, box in zip(dealers, boxes, strict=True)
    ]

    def mask(values: np.ndarray, coding: FixedPoint) -> RecordDict:
        words = replace(coding, clients=len(state["peers"])).encode(values)
        stream, pairing = MaskStream(words), KeyPair(state["pairing"])
        words += stream(state["seed"])
        for peer in dealers:
            if peer != me:
                pair_mask = stream(pairing.agree(state["peers"][peer], b"mask"))
                (np.add if me < peer else np.subtract)(words, pair_mask, out=words)
        _keep(context, messages.UNMASK, me=me, threshold=threshold, dealers=dealers, held=held)
        return messages.content(words=words.tobytes())

    return mask


def reveal_shares(request: RecordDict, context: Context) -> RecordDict:
    """One share for each dealer: of its seed if it survived, or else of its pairing key."""
    state = _take(context, messages.UNMASK)
    survivors = _enough(request, "survivors", state["dealers"], state)
    shares = [
        both[:SECRET] if dealer in survivors else both[SECRET:]
        for dealer, both in zip(state["dealers"], state["held"], strict=True)
    ]
    return messages.content(shares=b"".join(shares))


def _enough(request: RecordDict, name: str, among: list[int], state: dict[str, Any]) -> list[int]:
    named = messages.members(request, name, among)
    if state["me"] not in named or len(named) < state["threshold"]:
        raise Invalid(f"its {name} are fewer than the threshold, or leave this client out")
    return named


def _keep(context: Context, next_step: str, **values: Any) -> None:
    context.state[_STATE] = ConfigRecord({"next": next_step, **values})


def _take(context: Context, step: str) -> dict[str, Any]:
    """The secrets leave the context, so no request, valid or not, can be answered twice."""
    state = dict(context.state.config_records.get(_STATE, {}))
    context.state.pop(_STATE, None)
    if state.get("next") != step:
        raise Invalid("this step of secure aggregation is out of order, or repeated")
    return state
