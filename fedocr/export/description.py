"""The JSON beside an export: what a program needs to know of the model, whatever runs it."""

import re
from typing import Any

from fedocr.core.colour import BRIGHTNESS_COST, COLOUR_GAIN, FAINT
from fedocr.core.preprocess import NOISE_FLOOR
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers import reader_for
from fedocr.runtime.recognizer import ODD_LENGTH_ODDS

FORMAT = 2
"""Format 1 is written for the models that need none of the keys that a reader must not miss."""
CONTRAST = (
    "For a grey picture, and wherever the text shows in plain "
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
_SLOT_CONFIDENCE = ["Multiply the probabilities of each step's likeliest class."]
_CTC_CONFIDENCE = [
    "Split the steps into runs that have the same likeliest class, and multiply these factors.",
    "A run of a character gives 1 - the product of (1 - that character's probability), over its "
    "steps and one more on each side.",
    "Each step in a run of class 0 gives its probability of class 0. If that is below 0.999, add "
    "the probability of the character before the run at its first step, and of the one after it "
    "at its last step, unless the run is a single step between equal characters.",
]


def is_description(content: bytes) -> bool:
    """Whether a JSON file begins as one of `describe_model` does."""
    return bool(re.match(rb'{\s+"format": \d+,\s+"model": "[^"]*",\s+"precision"', content))


def describe_model(model: ModelFile) -> dict[str, Any]:
    spec = model.spec
    return {
        "format": 1 if spec.is_plain and not model.locator else FORMAT,
        "model": spec.model,
        "precision": model.precision,
        "id": model.id,
        "alphabet": spec.alphabet,
        "min_length": spec.min_length,
        "max_length": spec.max_length,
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
        "decoding": decoding_steps(model, "The output is [steps, classes] probabilities."),
        "confidence": _confidence(model),
    }


def grey_rule(model: ModelFile) -> str:
    if model.spec.grey == "luma" or model.locator:
        return "Grey is 0.299 R + 0.587 G + 0.114 B."
    return f"Convert colour to grey. {CONTRAST}"


def decoding_steps(model: ModelFile, output: str) -> list[str | None]:
    return [
        f"{output} Class i + 1 is alphabet[i].",
        reader_for(model).decoding_rule(),
        *([] if model.spec.direction == "visual" else [_REORDER]),
    ]


def _confidence(model: ModelFile) -> dict[str, Any]:
    """That of `Recognizer`, for a line that it reads only once."""
    curve = model.doubt.calibration
    odd = "shorter than min_length" + " or longer than max_length" * model.doubt.closer_look
    return {
        "steps": [
            *(_CTC_CONFIDENCE if model.spec.coding == "ctc" else _SLOT_CONFIDENCE),
            "Map the product from `raw` to `calibrated`, along straight lines between the points.",
            f"If the text is {odd}, multiply by odd_length. An empty text has the confidence 0.",
        ],
        "raw": list(curve.raw) if curve else [0, 1],
        "calibrated": list(curve.calibrated) if curve else [0, 1],
        "odd_length": ODD_LENGTH_ODDS,
        "long_is_odd": model.doubt.closer_look,
    }
