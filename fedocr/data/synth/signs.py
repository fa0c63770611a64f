"""What a designer and a small picture do to a line's ink: weights, outlines, grounds and JPEG."""

import cv2
import numpy as np

from fedocr.data.augment import clutter, elastic, noise, scratch, shade, shapes

Rng = np.random.Generator
_BOLD_STROKE = np.ones((4, 4), np.uint8)


def reweighted(ink: np.ndarray, rng: Rng) -> np.ndarray:
    """As another typeface might be: bolder or lighter, rounded, or heavier in one direction."""
    chance = rng.random()
    if chance < 0.25:
        is_bold = cv2.countNonZero(cv2.erode(ink, _BOLD_STROKE)) > 0.3 * cv2.countNonZero(ink)
        sizes = ((1, 2), (2, 1), (2, 2), (1, 3), (2, 3), (3, 3), (1, 4), (2, 4), (3, 2))
        return cv2.dilate(ink, np.ones(sizes[rng.integers(3 if is_bold else 9)], np.uint8))
    if chance < 0.42:
        soft, level = cv2.GaussianBlur(ink, (5, 5), rng.uniform(0.6, 1.1)), rng.uniform(0.25, 0.55)
        return cv2.addWeighted(soft, 2.5, soft, 0, 128 - 2.5 * level * int(soft.max()))
    return ink


def as_sign(ink: np.ndarray, rng: Rng) -> np.ndarray:
    """From uint8 ink to an image on the 0-1 scale. Characters stay in their places."""
    chances = iter(rng.random(12).tolist())
    text = ink * np.float32(1 / max(int(ink.max()), 1))
    if (chance := next(chances)) < 0.6:
        text = (_restyled if chance < 0.3 else elastic if chance < 0.42 else _brushed)(text, rng)
    ground: np.ndarray = np.zeros_like(text)
    if next(chances) < 0.25:
        texture = (shapes if rng.random() < 0.4 else clutter)(text.shape, rng)
        ground = (texture - texture.mean()) * np.float32(rng.uniform(0.2, 1.0))
    if next(chances) < 0.2:
        ground = _outlined(text, ground, rng)
    image = ground + (1 - ground) * text
    low, high, *_ = cv2.minMaxLoc(image)
    contrast = rng.uniform(0.12, 0.4) if next(chances) < 0.15 else rng.uniform(0.4, 1)
    image = (image - low) * (contrast / max(high - low, 0.1)) + rng.uniform(0, 1 - contrast)
    if next(chances) < 0.5:
        image = 1 - image
    if next(chances) < 0.3:
        image = shade(image, rng)
    if next(chances) < 0.03:
        image = scratch(image, rng)
    if (sharpness := next(chances)) > 0.88:
        image = cv2.GaussianBlur(image, (5, 5), rng.uniform(0.4, 1.2) * len(image) / 32)
    if next(chances) < 0.2:
        image = image + (noise(image, rng) - image) * (1.5 * contrast)
    return _small(image, rng) if sharpness < 0.4 else image.clip(0, 1)


def _restyled(text: np.ndarray, rng: Rng) -> np.ndarray:
    """Typefaces place their strokes differently, but keep them straight."""
    height, width = text.shape
    knots = 2 + 4 * width // height
    across = rng.normal(0, 0.028 * height, (1, knots)).astype(np.float32)
    down = rng.normal(0, 0.028 * height, (5, 1 + knots // 5)).astype(np.float32)
    x = cv2.resize(across, (width, height)) + np.arange(width, dtype=np.float32)
    y = cv2.resize(down, (width, height)) + np.arange(height, dtype=np.float32)[:, None]
    return cv2.remap(text, x, y, cv2.INTER_LINEAR)


def _brushed(text: np.ndarray, rng: Rng) -> np.ndarray:
    """Strokes that bend, swell and taper, as in calligraphy."""
    height, width = text.shape
    coarse = rng.standard_normal((5, 2 + 4 * width // height, 3), np.float32)
    x, y, weight = cv2.split(cv2.resize(coarse, (width, height), interpolation=cv2.INTER_CUBIC))
    x = x * (0.028 * height) + np.arange(width, dtype=np.float32)
    y = y * (0.028 * height) + np.arange(height, dtype=np.float32)[:, None]
    bent = cv2.remap(text, x, y, cv2.INTER_LINEAR)
    swollen = cv2.dilate(bent, cv2.getStructuringElement(cv2.MORPH_CROSS, (3, 3)))
    return bent + (swollen - bent) * (0.5 * weight + rng.uniform(-0.3, 0.4)).clip(0, 1)


def _outlined(text: np.ndarray, ground: np.ndarray, rng: Rng) -> np.ndarray:
    """The ground with an outline, a glow or a shadow. It may itself be as light as the text."""
    if rng.random() < 0.65:
        halo = cv2.GaussianBlur(text, (7, 7), rng.uniform(0.7, 1.8)) * rng.uniform(2, 8)
    else:
        halo = np.roll(cv2.blur(text, (2, 2)), rng.integers(-2, 3, 2), (0, 1)) * 1.5
    ground = ground + np.float32(rng.uniform(0.2, 1.0))
    return ground * (1 - np.minimum(halo, 1))


def _small(image: np.ndarray, rng: Rng) -> np.ndarray:
    """As a line of 12 to 30 pixels in a JPEG file, enlarged again."""
    height, width = image.shape
    scale = np.exp(rng.uniform(np.log(12), np.log(30))) / height
    size = max(round(width * scale), 1), round(height * scale)
    small = cv2.resize(image.clip(0, 1) * 255, size, interpolation=cv2.INTER_AREA).astype(np.uint8)
    if rng.random() < 0.6:
        packed = cv2.imencode(".jpg", small, [cv2.IMWRITE_JPEG_QUALITY, int(rng.uniform(45, 95))])
        small = np.asarray(cv2.imdecode(packed[1], cv2.IMREAD_GRAYSCALE))
    return cv2.resize(small, (width, height)) * np.float32(1 / 255)
