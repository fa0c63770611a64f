"""A recognizer and its locator as one flat vector, so that a round treats them as one network.

One update is then clipped, noised, compressed and masked, and one epsilon covers both.
"""

from dataclasses import replace

import numpy as np

from fedocr.core.spec import Layout
from fedocr.runtime.network import Gradient, Network


def joined_layout(recognizer: Layout, locator: Layout) -> Layout:
    renamed = (replace(tensor, name=f"locator/{tensor.name}") for tensor in locator.tensors)
    return Layout((*recognizer.tensors, *renamed))


class NetworkPair:
    """Given lines, it is the recognizer. The locator's weights follow that one's."""

    def __init__(self, recognizer: Network, locator: Network) -> None:
        self.recognizer, self.locator = recognizer, locator
        self.spec, self.layout = recognizer.spec, joined_layout(recognizer.layout, locator.layout)
        self.reading = slice(0, recognizer.layout.size)
        self.locating = slice(recognizer.layout.size, self.layout.size)

    def forward(self, weights: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return self.recognizer.forward(weights[self.reading], inputs)

    def gradient(self, weights: np.ndarray, inputs: np.ndarray, targets: np.ndarray) -> Gradient:
        own = self.recognizer.gradient(weights[self.reading], inputs, targets)
        return Gradient(own.loss, np.pad(own.flat, (0, self.locator.layout.size)))

    def input_gradient(
        self, weights: np.ndarray, inputs: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        return self.recognizer.input_gradient(weights[self.reading], inputs, targets)


def joined(*networks: Network) -> Network:
    """A task's one network, or its two."""
    return networks[0] if len(networks) == 1 else NetworkPair(*networks)
