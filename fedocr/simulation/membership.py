"""A membership-inference attack, run by the simulator on its own result.

The attacker has a client's lines and both the starting and the trained model. It guesses that the
client took part if training has lowered the loss on those lines.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fedocr.core.preprocess import inputs_of
from fedocr.data.lines import Lines
from fedocr.runtime.coding import coding_for
from fedocr.runtime.network import Network

LINES_EACH = 64


def membership(
    network: Network,
    start: np.ndarray,
    trained: np.ndarray,
    members: Sequence[Lines],
    others: Sequence[Lines],
) -> dict[str, Any]:
    """The attack's area under the curve, for whole clients and for single lines.

    0.5 is a coin's, and 1 is always right. The scores come from the better of two attacks: by the
    trained model's loss alone, and by how far it has fallen.
    """
    losses = [
        np.stack([_log_losses(network, weights, lines) for weights in (start, trained)])
        for lines in (*members, *others)
    ]
    attacks = ([-loss[1] for loss in losses], [loss[0] - loss[1] for loss in losses])
    cut = len(members)
    by_client = max(
        area_under_curve(*np.split(np.array([s.mean() for s in scores]), [cut]))
        for scores in attacks
    )
    by_line = max(
        area_under_curve(np.concatenate(scores[:cut]), np.concatenate(scores[cut:]))
        for scores in attacks
    )
    return {"client_auc": by_client, "line_auc": by_line}


def chance_margin(members: int, others: int) -> float:
    """How far above 0.5 the better of two attacks that know nothing gets, one time in twenty."""
    return 1.96 * math.sqrt((members + others + 1) / (12 * members * others))


def area_under_curve(inside: np.ndarray, outside: np.ndarray) -> float:
    """The chance that a member scores above a non-member, with ties as a half."""
    ordered = np.sort(outside)
    below = np.searchsorted(ordered, inside, "left") + np.searchsorted(ordered, inside, "right")
    return float(below.mean() / 2 / len(outside))


def _log_losses(network: Network, weights: np.ndarray, lines: Lines) -> np.ndarray:
    """On a log scale, where a memorized line stands out from one that is merely read right."""
    lines, coding = replace(lines, indices=lines.indices[:LINES_EACH]), coding_for(network.spec)
    probabilities = network.forward(weights, inputs_of(lines, network.spec))
    loss = -coding.log_likelihood(probabilities, coding.encode(lines.texts))
    return np.log(np.maximum(loss, 0) + 1e-6)
