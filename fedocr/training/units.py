"""One gradient for each line or person, which follows from that one's lines alone."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from fedocr.core.preprocess import inputs_of
from fedocr.core.terminal import note
from fedocr.data.lines import Lines
from fedocr.labelling.own import Labeller
from fedocr.labelling.turn import each_labelled
from fedocr.runtime.coding import coding_for
from fedocr.runtime.network import Gradient, Network
from fedocr.runtime.recognizer import turn
from fedocr.training.batches import TURNED_ADVANTAGE


def units_of(lines: Lines, by_person: bool) -> Sequence[Sequence[int]]:
    """The positions of each one's lines. Lines without a person are nobody's, and are left out."""
    if not by_person:
        return [(position,) for position in range(len(lines))]
    people = defaultdict(list)
    for position, sample in enumerate(lines.samples):
        if sample.person:
            people[sample.person].append(position)
    return list(people.values())


def unit_gradient(
    own: Lines, network: Network, weights: np.ndarray, pattern: str | None = None
) -> np.ndarray:
    """Always one number for each weight. A server may know how to make one line fail, and no noise
    would cover the refusal. A shorter gradient would be broadcast, past its clip norm.
    """
    try:
        return _gradient(own, network, weights, pattern).reshape(network.layout.size)
    except Exception as error:
        note(f"warning: {own.samples[0].origin} adds nothing: {type(error).__name__}: {error}")
        return np.zeros(network.layout.size, np.float32)


def _gradient(own: Lines, network: Network, weights: np.ndarray, pattern: str | None) -> np.ndarray:
    """Turned by 180 degrees, if the lines then match their labels far better. A picture that gets
    no label adds nothing, and its unit counts all the same.
    """
    if own.has_unlabelled and not (own := each_labelled(own, Labeller(network, weights, pattern))):
        return np.zeros(network.layout.size, np.float32)
    texts = [own.text(position) for position in range(len(own))]
    targets = coding_for(network.spec).encode(texts)

    def gradient(lines: Sequence[np.ndarray]) -> Gradient:
        return network.gradient(weights, inputs_of(lines, network.spec), targets)

    upright = gradient(lines := list(own))
    if upright.loss > TURNED_ADVANTAGE:
        turned = gradient([turn(line) for line in lines])
        readable = 2 * sum(map(len, texts)) / len(texts)
        if turned.loss < min(upright.loss - TURNED_ADVANTAGE, readable):
            return turned.flat
    return upright.flat
