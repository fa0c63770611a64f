"""The server's side: it relays keys and sealed shares, and can unmask nothing but the sum."""

from collections.abc import Mapping, Sized
from dataclasses import replace

import numpy as np
from flwr.app import RecordDict

from fedocr.federation.steps.masking import messages, primitives
from fedocr.federation.steps.masking.fixed_point import FixedPoint
from fedocr.federation.steps.masking.messages import MAX_COHORT, MIN_COHORT
from fedocr.federation.steps.masking.primitives import SEALED, SECRET, KeyPair, MaskStream
from fedocr.federation.wire.exchange import Exchange
from fedocr.federation.wire.messages import Invalid


class Aborted(Exception):
    """The round has no sum."""


def threshold_for(cohort: int, quorum: int) -> int:
    return max(cohort // 2 + 1, quorum, MIN_COHORT)


def secure_sum(
    exchange: Exchange,
    requests: Mapping[int, RecordDict],
    coding: FixedPoint,
    quorum: int = 1,
    kind: str = messages.MASKED,
) -> tuple[np.ndarray, list[int]]:
    """The sum of the vectors that the requests give, and the nodes that are in it."""
    threshold = threshold_for(len(requests), quorum)
    _require(requests, threshold, "were sampled")
    keys, threshold = _gather_keys(exchange, list(requests), threshold)
    nodes = list(keys)
    place = {node: number for number, node in enumerate(nodes)}
    coding = replace(coding, clients=len(nodes))

    roster = b"".join(keys.values())
    boxes = exchange.ask(
        messages.SHARES,
        {n: messages.content(cohort=len(nodes), threshold=threshold, keys=roster) for n in nodes},
        lambda reply: messages.pieces(reply, "boxes", SEALED, len(nodes)),
    )
    _require(boxes, threshold, "dealt their shares")

    dealers = [place[node] for node in boxes]
    for node in boxes:
        delivered = b"".join(dealt[place[node]] for dealt in boxes.values())
        requests[node].update(messages.content(dealers=dealers, boxes=delivered))
    total = np.zeros(coding.words, coding.dtype)

    def add(reply: RecordDict) -> None:
        (words,) = messages.pieces(reply, "words", total.nbytes, 1)
        np.add(total, np.frombuffer(words, total.dtype), out=total)

    survivors = list(exchange.ask(kind, {node: requests[node] for node in boxes}, add))
    _require(survivors, threshold, "sent a masked update")

    shares = exchange.ask(
        messages.UNMASK,
        {node: messages.content(survivors=[place[n] for n in survivors]) for node in survivors},
        lambda reply: messages.pieces(reply, "shares", SECRET, len(dealers)),
    )
    _require(shares, threshold, "helped to unmask the sum")

    stream, helpers = MaskStream(total), list(shares)[:threshold]
    for index, dealer in enumerate(boxes):
        secret = primitives.combine({place[node]: shares[node][index] for node in helpers})
        if dealer in survivors:
            total -= stream(secret)
            continue
        pairing = KeyPair(secret)  # Add what the missing client would have added.
        for node in survivors:
            pair_mask = stream(pairing.agree(keys[node][SECRET:], b"mask"))
            (np.add if place[dealer] < place[node] else np.subtract)(total, pair_mask, out=total)
    try:
        return coding.decode(total, len(survivors)), survivors
    except Invalid as error:
        raise Aborted(str(error)) from error


def _gather_keys(
    exchange: Exchange, nodes: list[int], threshold: int
) -> tuple[dict[int, bytes], int]:
    """Each node's public keys, and a threshold that meets every least cohort that can be met."""
    probe = KeyPair(primitives.new_secret())

    def parse(reply: RecordDict) -> tuple[bytes, int]:
        halves = messages.pieces(reply, "keys", SECRET, 2)
        for half in halves:  # One unusable key would make every peer refuse.
            probe.agree(half, b"probe")
        return b"".join(halves), messages.number(reply, "least_cohort", 1, 2**31)

    offers = exchange.ask(messages.KEYS, {node: messages.content() for node in nodes}, parse)
    for node in sorted(offers, key=lambda node: -offers[node][1]):
        if (least := offers[node][1]) > len(offers):
            exchange.absent[node] = f"its policy demands a cohort of at least {least}"
            del offers[node]
    _require(offers, threshold, "sent keys")
    if len(offers) > MAX_COHORT:
        raise Aborted(f"{len(offers)} clients are more than the limit of {MAX_COHORT}")
    threshold = max(threshold, *(least for _, least in offers.values()))
    return {node: keys for node, (keys, _) in offers.items()}, threshold


def _require(clients: Sized, threshold: int, did: str) -> None:
    if len(clients) < threshold:
        raise Aborted(f"{len(clients)} clients {did}, and the threshold is {threshold}")
