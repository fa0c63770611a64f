"""Reading a run's data, and choosing the model that fits it."""

from dataclasses import dataclass

from fedocr.data.labels import read_labels
from fedocr.data.lines import Lines
from fedocr.data.sample import Sample
from fedocr.data.synth.source import digit_stickers
from fedocr.recipe import Recipe
from fedocr.run.defaults import choose_spec, describe_task
from fedocr.run.start import load_init
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.spec import ModelSpec

GENERATED_LINES, GENERATED_TEST_LINES = 3000, 1000


@dataclass(frozen=True)
class Inputs:
    spec: ModelSpec
    init: ModelFile | None
    lines: Lines
    test: Lines | None


def load_inputs(recipe: Recipe) -> Inputs:
    """Without `data`, the lines are generated digits."""
    test: list[Sample] = []
    if recipe.data:
        samples = read_labels(recipe.data, recipe.encoding)
    else:
        clients = recipe.clients or 0
        samples = list(
            digit_stickers(max(GENERATED_LINES, clients), [recipe.seed, 6], recipe.fonts)
        )
        test = list(digit_stickers(GENERATED_TEST_LINES, [recipe.seed, 7], recipe.fonts))
    if recipe.test:
        test = read_labels(recipe.test, recipe.encoding, part="test")
    init = load_init(recipe.init)
    spec = choose_spec(recipe, describe_task(samples), init)
    lines = Lines.load(samples, spec, recipe.skip_bad)
    return Inputs(spec, init, lines, Lines.load(test, spec, recipe.skip_bad) if test else None)
