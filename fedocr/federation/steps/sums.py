"""The steps between a client's training and the server's strategy, each with its two halves.

    client: withhold and clip -> compress, or make a summand and mask it
    server: decode and validate -> clip again, or unmask the sum -> add noise -> aggregate

The server clips after it has decoded, so the sensitivity holds whatever the compression does.
"""

from dataclasses import replace

import numpy as np

from fedocr.core.spec import Layout
from fedocr.federation.steps.masking.fixed_point import FixedPoint
from fedocr.federation.wire.messages import MAX_CHANGE, MAX_EXAMPLES, Invalid, Request, Update
from fedocr.privacy.clipping import clipped, vote


def shared_weights(request: Request, layout: Layout) -> np.ndarray:
    """Which weights clients have a say in. Noise would drive a running variance below zero, so
    under differential privacy the running statistics are the server's own.
    """
    shared = ~layout.mask("fixed", *["statistic"] * request.private)
    return shared if request.mask is None else shared & request.mask.astype(bool)


def uploaded(request: Request, layout: Layout) -> np.ndarray | None:
    """Which weights an unmasked update holds, unless it is all: none that is pruned or fixed."""
    if not any(tensor.role == "fixed" for tensor in layout.tensors):
        return request.mask
    return shared_weights(replace(request, private=False), layout)


def bounded(update: Update, request: Request, layout: Layout) -> Update:
    """The client does this before it sends, and the server again to all that it can see."""
    if request.clip is None:
        return update
    if not request.private:
        return replace(update, change=clipped(update.change, request.clip))
    change = np.where(shared_weights(request, layout), update.change, np.float32(0))
    return Update(clipped(change, request.clip), examples=1)


def summand(update: Update, request: Request, layout: Layout) -> np.ndarray:
    """What a client adds to a round's sum: its change, and then its weight or its vote."""
    change = update.change[shared_weights(request, layout)].astype(np.float64)
    if request.private:
        assert request.clip
        return np.append(change, vote(change, request.clip))
    if not (np.abs(change) <= MAX_CHANGE).all():
        raise Invalid("the update is not finite, or too large to be summed")
    return np.append(change, 1) * min(update.examples, MAX_EXAMPLES)


def summand_coding(request: Request, layout: Layout) -> FixedPoint:
    """Clipped values fit 32 bits. 64 hold any valid change times any valid count."""
    size = int(shared_weights(request, layout).sum()) + 1
    if request.private:
        assert request.clip
        return FixedPoint(size, request.clip, 32)
    return FixedPoint(size, MAX_CHANGE * MAX_EXAMPLES, 64)


def spread(values: np.ndarray, request: Request, layout: Layout) -> np.ndarray:
    """A change to all the weights, from one to the shared ones."""
    change = np.zeros(layout.size, np.float32)
    change[shared_weights(request, layout)] = values
    return change
