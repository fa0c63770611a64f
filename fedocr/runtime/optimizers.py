"""Optimizers on the flat weight vector, in NumPy, so that every trainer shares them."""

import math

import numpy as np

from fedocr.core.spec import Layout

MOMENTUM = 0.9
MAX_GRADIENT_NORM = 5.0


class Sgd:
    """Stochastic gradient descent with momentum."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.momentum = np.zeros(layout.size, np.float32)
        self.steps = 0

    def moments(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def restore(self, moments: dict[str, np.ndarray], steps: int) -> None:
        vars(self).update(moments, steps=steps)

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """The step to subtract from the weights, before the learning rate."""
        norm = float(np.linalg.norm(gradient))
        gradient = gradient * (MAX_GRADIENT_NORM / max(norm, MAX_GRADIENT_NORM))
        self.steps += 1
        self.momentum += (1 - MOMENTUM) * (gradient - self.momentum)
        return self._precondition(gradient)

    def _precondition(self, gradient: np.ndarray) -> np.ndarray:
        return self.momentum / (1 - MOMENTUM)


class Adam(Sgd):
    """Kingma and Ba, 2015."""

    SQUARE_DECAY = 0.99

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.square = np.zeros(layout.size, np.float32)

    def _precondition(self, gradient: np.ndarray) -> np.ndarray:
        # The tiny constant keeps dead units' moments out of the slow denormal range.
        self.square += (1 - self.SQUARE_DECAY) * (gradient * gradient + 1e-16 - self.square)
        correction = math.sqrt(1 - self.SQUARE_DECAY**self.steps) / (1 - MOMENTUM**self.steps)
        return self.momentum * correction / np.sqrt(self.square)


class Muon(Sgd):
    """Orthogonalized momentum for the hidden kernels (Jordan et al., 2024).

    The other tensors are scaled as a whole, where Muon usually leaves them to Adam. Scaled weight
    by weight, a client would push down every character that it lacks at full speed.
    """

    STEP = 0.2
    """The root mean square of a typical Adam step, so that one learning rate serves both."""

    def _precondition(self, gradient: np.ndarray) -> np.ndarray:
        step = MOMENTUM * self.momentum + (1 - MOMENTUM) * gradient
        for tensor, values in zip(self.layout.tensors, self.layout.split(step), strict=True):
            if tensor.role in ("kernel", "latent") and tensor.shape[-1] > 1:
                matrix = values.reshape(-1, tensor.shape[-1])
                matrix[...] = orthogonalize(matrix) * (self.STEP * math.sqrt(max(matrix.shape)))
            else:
                values *= self.STEP * math.sqrt(tensor.size) / (np.linalg.norm(values) + 1e-12)
        return step


def orthogonalize(matrix: np.ndarray) -> np.ndarray:
    """Bring the singular values near 1 by Newton-Schulz iteration."""
    if matrix.shape[0] < matrix.shape[1]:
        return orthogonalize(matrix.T).T
    matrix = matrix / (np.linalg.norm(matrix) + 1e-12)
    # Iterating on the small Gram matrix touches the tall one only twice.
    gram = matrix.T @ matrix
    identity = np.eye(len(gram), dtype=np.float32)
    product = identity
    for _ in range(4):
        factor = 3.4445 * identity - 4.775 * gram + 2.0315 * (gram @ gram)
        product = product @ factor
        gram = factor @ gram @ factor
    return matrix @ product


OPTIMIZERS = {"muon": Muon, "adam": Adam, "sgd": Sgd}
