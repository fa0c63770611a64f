"""Keeping no more of an adaptation than its lines call for.

Weights between a model's and its fine-tuned ones keep most of the gain and lose much less elsewhere
(Wortsman et al., 2022). How far to go is read off the training lines, as too few are kept aside.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fedocr.core.preprocess import inputs_of
from fedocr.runtime.coding import coding_for
from fedocr.runtime.network import Network, block_size

SHARES, PROBED = (0.25, 0.5, 0.75), 64
SLACK = 0.5
"""In lines: how much less of them a smaller change may explain."""


def label_odds(
    lines: Sequence[tuple[np.ndarray, str]], network: Network, weights: np.ndarray
) -> float:
    """The mean probability that the weights give to the labels."""
    coding = coding_for(network.spec)
    inputs = inputs_of((line for line, _ in lines), network.spec)
    targets = coding.encode([text for _, text in lines])
    block = block_size(network.spec)
    parts = (slice(start, start + block) for start in range(0, len(inputs), block))
    logs = [coding.log_likelihood(network.forward(weights, inputs[p]), targets[p]) for p in parts]
    return float(np.exp(np.concatenate(logs)).mean())


def restrained(
    start: np.ndarray,
    trained: np.ndarray,
    fit: Callable[[np.ndarray], float],
    lines: int,
    spans: Sequence[slice] = (slice(None),),
) -> np.ndarray:
    """For each network in turn, the smallest share of its change that fits about as well."""
    whole, weights = fit(trained), trained
    enough = max(whole - SLACK / lines, 0.9 * whole)
    for span in spans:
        for share in SHARES:
            between = weights.copy()
            between[span] = start[span] + np.float32(share) * (trained[span] - start[span])
            if fit(between) >= enough:
                weights = between
                break
    return weights
