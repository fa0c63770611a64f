"""Gradient attacks on pixels of the 0-1 scale, for training against and for testing with."""

from collections.abc import Callable

import numpy as np

from fedocr.core.preprocess import NOISE_FLOOR, to_inputs
from fedocr.core.spec import ModelSpec

InputGradient = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From a network's inputs and targets to the gradient of each line's loss for its input."""
PixelGradient = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The same from and for [lines, height, width] pixels."""


def for_pixels(gradient_of: InputGradient, spec: ModelSpec) -> PixelGradient:
    """Carries the gradient back through the model's preprocessing."""

    def pixel_gradient(pixels: np.ndarray, targets: np.ndarray) -> np.ndarray:
        outer = gradient_of(to_inputs(pixels, spec), targets)[..., 0]
        if not spec.standardize:
            return 2 * outer
        centred = pixels - pixels.mean((1, 2), keepdims=True)
        deviation = centred.std((1, 2), keepdims=True)
        scale = deviation + NOISE_FLOOR
        along = (outer * centred).mean((1, 2), keepdims=True) / ((deviation + 1e-12) * scale)
        return (outer - outer.mean((1, 2), keepdims=True) - centred * along) / scale

    return pixel_gradient


def reach(pixels: np.ndarray, spec: ModelSpec, eps: float) -> float | np.ndarray:
    """How far training moves each pixel. Padding is grey, so an attack could draw on it through a
    threshold, though a real one cannot touch it. Other models train as they did in the release.
    """
    if spec.standardize or spec.stretch:
        return eps
    differs = (pixels != pixels[:, :1, -1:]).any(1, keepdims=True)
    return np.float32(eps) * np.logical_or.accumulate(differs[..., ::-1], 2)[..., ::-1]


def fgsm(
    gradient_of: PixelGradient, pixels: np.ndarray, targets: np.ndarray, eps: float | np.ndarray
) -> np.ndarray:
    """The fast gradient sign method (Goodfellow et al., 2015). `eps` may differ by pixel."""
    return (pixels + eps * np.sign(gradient_of(pixels, targets))).clip(0, 1)


def pgd(
    gradient_of: PixelGradient,
    pixels: np.ndarray,
    targets: np.ndarray,
    eps: float | np.ndarray,
    steps: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Projected gradient descent from a random start (Madry et al., 2018).

    The gradient is taken at the clipped image and never through the clip, where it would be zero
    on every saturated background pixel.
    """
    low, high = (pixels - eps).clip(0, 1), (pixels + eps).clip(0, 1)
    attacked = (pixels + eps * (2 * rng.random(pixels.shape, np.float32) - 1)).clip(low, high)
    for step in range(steps):
        # Long strides reach the corners of the box, and short ones then settle.
        stride = max(1.25 * (1 - step / steps) ** 2 / steps**0.25, min(2.5 / steps, 1.25))
        climb = np.sign(gradient_of(attacked, targets))
        attacked = (attacked + stride * eps * climb).clip(low, high)
    return attacked
