"""The model for a run with --adversarial, where the lines allow a threshold."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from fedocr.core.boxes import LineLoader
from fedocr.core.errors import UserError
from fedocr.core.preprocess import resize
from fedocr.core.sample import Sample
from fedocr.core.spec import Task
from fedocr.core.terminal import note
from fedocr.models import LARGE_ALPHABET
from fedocr.run.recipe import Recipe
from fedocr.run.scale import MEASURED_LINES

WITH_SLOTS, WITH_CTC = "geotrnet-robust", "crnn-robust"
LEAST_EPS = 0.05
"""Below it, what a base knows is taken to be worth more than a threshold."""
LEAST_MARGIN = 0.25
"""Between the threshold and both the ink and the paper, in nine lines of ten."""
LEAST_EXAMPLES = 30
"""For each character, on average, since these models start from no base."""
LONGEST_LABEL = 16
"""In a longer line, CTC is too slow to find which stroke is which letter."""
HEIGHTS, USUAL_HEIGHT = (16, 48), 32
"""Lines within the first two keep their size, as resizing turns the edges of strokes grey."""
MAX_WIDTH = 4096


@dataclass(frozen=True)
class Tones:
    """How some of a set's lines look at the height at which a model would see them."""

    height: int
    widths: np.ndarray
    is_own_size: bool
    level: float
    """Halfway between ink and paper, on the 0-1 scale."""
    margin: float

    @classmethod
    def of(cls, images: Sequence[np.ndarray]) -> "Tones":
        own = int(np.median([len(image) for image in images]))
        height = own if HEIGHTS[0] <= own <= HEIGHTS[1] else USUAL_HEIGHT
        widths = np.array([max(round(x.shape[1] * height / len(x)), 1) for x in images])
        lines = (resize(x, height, int(width)) for x, width in zip(images, widths, strict=True))
        dark, paper, light = np.array([np.quantile(x, (0.01, 0.5, 0.99)) for x in lines]).T / 255
        level = float(np.median(dark + light) / 2)
        margins = np.min([level - dark, light - level, abs(paper - level)], 0)
        return cls(height, widths, height == own, level, float(np.quantile(margins, 0.1)))


def with_robust_model(recipe: Recipe, task: Task, samples: Sequence[Sample]) -> Recipe:
    """A robust model that is named, as in a resumed run, gets the same options from the lines."""
    is_named = recipe.model in (WITH_SLOTS, WITH_CTC)
    if recipe.init or recipe.locator or not (is_named or _is_open(recipe, task, samples)):
        return recipe
    if not (images := _some_images(recipe, samples)):
        return recipe
    tones = Tones.of(images)
    if not is_named and tones.margin < LEAST_MARGIN:
        note("No one grey level parts ink from paper in these lines, so the usual model trains.")
        return recipe
    is_regular = task.min_length == task.max_length and np.ptp(tones.widths) == 0
    model = recipe.model or (WITH_SLOTS if is_regular else WITH_CTC)
    height = recipe.model_options.get("height", tones.height)
    # Lines that were not measured may be a little longer.
    width = np.median(tones.widths) if model == WITH_SLOTS else 1.05 * tones.widths.max()
    options = {"height": height, "threshold": min(max(round(tones.level, 2), 0.01), 0.99)}
    if isinstance(height, int):  # Anything else is refused by name, when the model is designed.
        options["width"] = min(math.ceil(width * height / tones.height), MAX_WIDTH)
    chosen = {"model": model, "model_options": options | recipe.model_options}
    recipe = recipe.model_copy(update=chosen)
    return recipe.with_defaults(trim=False, widen=1.0) if tones.is_own_size else recipe


def _is_open(recipe: Recipe, task: Task, samples: Sequence[Sample]) -> bool:
    """Whether the user left the choice of a model to fedocr, and one can be trained afresh."""
    # A sweep of fedocr 0.1 resumes with the base "none", and all its runs must get one model.
    has_chosen = recipe.model or recipe.model_options or recipe.base
    has_material = recipe.warm_start_steps or recipe.base_steps or recipe.fonts or recipe.words
    return (
        recipe.adversarial >= LEAST_EPS
        and not (has_chosen or has_material)
        and all(sample.labelled for sample in samples)
        and len(task.alphabet) < LARGE_ALPHABET
        and task.max_length <= LONGEST_LABEL
        and sum(len(sample.text) for sample in samples) >= LEAST_EXAMPLES * len(task.alphabet)
    )


def _some_images(recipe: Recipe, samples: Sequence[Sample]) -> list[np.ndarray]:
    images, load = [], LineLoader(recipe.grey or "contrast")
    for sample in samples[:: math.ceil(len(samples) / MEASURED_LINES) or 1]:
        with suppress(UserError):  # It is reported, with all the others, when they are decoded.
            images.append(load(sample))
    return images
