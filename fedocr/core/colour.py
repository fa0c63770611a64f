"""From colour to grey, which is a property of a model: `ModelSpec.grey`."""

import cv2
import numpy as np

from fedocr.core.spec import Grey

COLOUR_GAIN, BRIGHTNESS_COST, FAINT = 1.8, 1.5, 26
"""A pixel gains COLOUR_GAIN times its difference from the paper in colour, less BRIGHTNESS_COST
times that in brightness, less FAINT. So ink that stands out already, and tints, stay as they are.
"""
SHOWN_OF_COLOUR, SHOWN_OF_OTHER_INK = 0.35, 0.4
"""Ink gains nothing if its contrast in brightness reaches both of these shares."""
PAPER_ROWS, SAMPLED_ROWS = 11, 16
CLEAR_INK = 25
"""Grey levels from the paper, from which on the line's ink is known to be light or dark."""
OWN_LEANING = 0.2
_GAIN = np.array([[-BRIGHTNESS_COST, COLOUR_GAIN, COLOUR_GAIN, -FAINT]], np.float32)


def to_grey(pixels: np.ndarray, grey: Grey) -> np.ndarray:
    """Of a grey or BGR uint8 picture. One without colour gives the same either way."""
    if pixels.ndim == 2:
        return pixels
    luma = cv2.cvtColor(pixels, cv2.COLOR_BGR2GRAY)
    return luma if grey == "luma" else _with_colour_contrast(pixels, luma)


def _with_colour_contrast(pixels: np.ndarray, luma: np.ndarray) -> np.ndarray:
    """Ink that differs from its paper only in colour becomes as light or dark as other ink."""
    colours = cv2.cvtColor(pixels, cv2.COLOR_BGR2YCrCb)
    ranges = (cv2.minMaxLoc(cv2.extractChannel(colours, chroma))[:2] for chroma in (1, 2))
    if COLOUR_GAIN * sum(high - low for low, high in ranges) <= FAINT:  # Whatever the paper is.
        return luma
    paper = _paper(colours)
    difference = _difference(colours, paper)
    gain = cv2.transform(difference, _GAIN)
    if not cv2.countNonZero(gain):
        return luma
    step = max(1, len(luma) // SAMPLED_ROWS)
    need = _need(difference[::step, ::step].astype(np.float32))
    if not need.any():
        return luma
    # The border between two papers is known only roughly, and must not turn into a stroke.
    for beside in (np.r_[paper[:2], paper[:-2]], np.r_[paper[2:], paper[-2:]]):
        gain = cv2.min(gain, cv2.transform(_difference(colours, beside), _GAIN))
    gain = cv2.multiply(gain, _spread(need, luma.shape), scale=1 / 255)
    shade = _spread(paper[:, 0], luma.shape)[::step, ::step]
    ink = luma[::step, ::step].astype(np.float32) - shade
    is_light = _is_light(ink, gain[::step, ::step], shade)
    return cv2.add(luma, gain) if is_light else cv2.subtract(luma, gain)


def _need(difference: np.ndarray) -> np.ndarray:
    """For each column, from 0 to 255: how little of the coloured ink near it shows in brightness.

    Where it shows, colour would only add a blur: cameras keep it at half the resolution.
    """
    bright, colour = difference[..., 0], difference[..., 1] + difference[..., 2]
    weights, reach = colour * colour, max(len(bright) // 5, 1)
    sums = np.stack([weights.sum(0), (weights * bright).sum(0), (weights * colour).sum(0)])
    total, *weighted = cv2.blur(sums, (2 * reach + 1, 1))
    shown, coloured = (values / (total + 1) for values in weighted)
    other_ink = np.sort(bright.max(0))[bright.shape[1] * 4 // 5]
    wanted = np.maximum(SHOWN_OF_COLOUR * coloured, SHOWN_OF_OTHER_INK * other_ink)
    need = np.clip(3 * (1 - shown / (wanted + 1)), 0, 1) * (coloured > FAINT / COLOUR_GAIN)
    return cv2.dilate((255 * need[None]).astype(np.uint8), np.ones((1, 2 * reach + 1), np.uint8))[0]


def _paper(colours: np.ndarray) -> np.ndarray:
    """[places, 3]: the median colour of each square along the line, as wheels differ in theirs."""
    height, width = colours.shape[:2]
    places = min(max(round(PAPER_ROWS * width / height), PAPER_ROWS), 100 * PAPER_ROWS)
    picked = cv2.resize(colours, (places, PAPER_ROWS), interpolation=cv2.INTER_NEAREST_EXACT)
    half = PAPER_ROWS // 2
    mirrored = cv2.copyMakeBorder(picked, 0, 0, half, half, cv2.BORDER_REFLECT)
    return cv2.medianBlur(mirrored, PAPER_ROWS)[half, half:-half]


def _spread(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """From places along the line to every pixel."""
    row = cv2.resize(values[None], (shape[1], 1), interpolation=cv2.INTER_NEAREST_EXACT)
    return cv2.repeat(row, shape[0], 1)


def _difference(colours: np.ndarray, paper: np.ndarray) -> np.ndarray:
    return cv2.absdiff(colours, _spread(paper, colours.shape))


def _is_light(ink: np.ndarray, gain: np.ndarray, shade: np.ndarray) -> bool:
    """`ink` is each pixel's brightness above its paper's `shade`."""
    weights = gain.astype(np.float32)
    leaning, strength = float((ink * weights).sum()), float((weights * weights).sum())
    if abs(leaning) > OWN_LEANING * strength:  # The other way would cancel what contrast it has.
        return leaning > 0
    skew = float((ink * ink * ink).mean())
    return skew > 0 if abs(skew) > CLEAR_INK**3 else float(shade.mean()) < 128
