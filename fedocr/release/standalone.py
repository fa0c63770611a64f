"""What a program needs to know to use a plain `.tflite` graph without fedocr."""

import re
from typing import Any

from fedocr.core.colour import BRIGHTNESS_COST, COLOUR_GAIN, FAINT
from fedocr.core.errors import UserError
from fedocr.core.margins import KEPT_ACROSS, KEPT_DOWN
from fedocr.core.preprocess import NOISE_FLOOR
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers import reader_for

FORMAT = 2
"""Format 1 has no `grey`, and is written for the models that take plain brightness."""
_CONTRAST = (
    "Convert to grey, on the 0-1 scale. For a grey picture, and wherever the text shows in plain "
    "brightness, that is 0.299 R + 0.587 G + 0.114 B. Where it shows only in colour, work in 8-bit "
    "YCrCb, and take as paper the median over a square of the image's height. A pixel's gain is "
    f"{COLOUR_GAIN} (|Cr - paper| + |Cb - paper|) - {BRIGHTNESS_COST} |Y - paper| - {FAINT}, or "
    "else 0. Add it to Y if the line's ink is light or its paper dark, and else subtract it."
)
_REORDER = (
    "That is the line from the left. For logical order, apply the Unicode bidirectional algorithm "
    "to it, with `direction` as the paragraph's if it has a right-to-left letter, and mirror only "
    "the brackets whose twins are in the alphabet."
)
_TRIM = (
    f"On plain paper, crop to the ink, but for {KEPT_DOWN} of its height above and below and "
    f"{KEPT_ACROSS} at each end. A form's rules are no ink."
)
_WIDEN = "Multiply the width by widen."
_STANDARDIZE = "Subtract the mean, and divide by the standard deviation plus noise_floor."
_CENTRE = "Multiply by 2 and subtract 1, so that black is -1 and white is 1."
_STRETCH = "Resize to height x width, by area where it shrinks."
_PAD = (
    "Resize to the height, by area where it shrinks, keeping the shape but at least height / 2 and "
    "at most width columns. Pad on the right to the width with the image's mean."
)


def is_description(content: bytes) -> bool:
    """Whether a JSON file begins as one of `describe_graph` does."""
    return bool(re.match(rb'{\s+"format": \d+,\s+"model": "[^"]*",\s+"precision"', content))


def describe_graph(model: ModelFile) -> dict[str, Any]:
    spec, rule = model.spec, reader_for(model).decoding_rule()
    if model.locator or not rule:
        kind = "model with a locator" if model.locator else f"{spec.model} model"
        raise UserError(
            f"a {kind} is more than one LiteRT graph. Read with fedocr, or unzip the "
            "file: docs/formats.md describes its members."
        )
    return {
        "format": 1 if spec.is_plain else FORMAT,
        "model": spec.model,
        "precision": model.precision,
        "alphabet": spec.alphabet,
        "height": spec.height,
        "width": spec.width,
        "stretch": spec.stretch,
        **({} if spec.grey == "luma" else {"grey": spec.grey}),
        **({} if spec.direction == "visual" else {"direction": spec.direction}),
        **({"trim": True} if spec.trim else {}),
        **({} if spec.widen == 1 else {"widen": spec.widen}),
        **({} if spec.standardize else {"standardize": False}),
        "noise_floor": NOISE_FLOOR,
        "coding": spec.coding,
        "preprocessing": [
            "Convert to grey, on the 0-1 scale." if spec.grey == "luma" else _CONTRAST,
            *[_TRIM] * spec.trim,
            *[_WIDEN] * (spec.widen != 1),
            _STRETCH if spec.stretch else _PAD,
            _STANDARDIZE if spec.standardize else _CENTRE,
            "Shape as [1, height, width, 1]. For int8, apply the input's scale and zero point.",
        ],
        "decoding": [
            "The output is [1, steps, classes] probabilities. Class i + 1 is alphabet[i].",
            rule,
            *([] if spec.direction == "visual" else [_REORDER]),
        ],
    }
