"""Reading a run's data, and choosing the model that fits it."""

from dataclasses import dataclass

from fedocr.core.errors import UserError
from fedocr.core.sample import Sample
from fedocr.core.spec import ModelSpec
from fedocr.core.terminal import note
from fedocr.data.labels import read_labels
from fedocr.data.lines import Lines
from fedocr.data.options import Stickers
from fedocr.data.stickers import composed, rendered
from fedocr.data.synth.source import digit_stickers
from fedocr.run.defaults import choose_spec, describe_task
from fedocr.run.recipe import Recipe
from fedocr.run.start import load_init
from fedocr.runtime.modelfile import ModelFile

GENERATED_LINES, GENERATED_TEST_LINES = 3000, 1000


@dataclass(frozen=True)
class Inputs:
    spec: ModelSpec
    init: ModelFile | None
    lines: Lines
    test: Lines | None


def load_inputs(recipe: Recipe) -> Inputs:
    samples, test = read_samples(recipe)
    init = load_init(recipe.init)
    spec = choose_spec(recipe, describe_task(samples), init)
    lines = Lines.load(samples, spec, recipe.skip_bad)
    return Inputs(spec, init, lines, Lines.load(test, spec, recipe.skip_bad) if test else None)


def read_samples(recipe: Recipe) -> tuple[list[Sample], list[Sample]]:
    """To train on, and to test on."""
    return _stickers(recipe, recipe.stickers) if recipe.stickers else _samples(recipe)


def _samples(recipe: Recipe) -> tuple[list[Sample], list[Sample]]:
    """Without `data`, the lines are generated digits."""
    test: list[Sample] = []
    if recipe.data:
        samples = read_labels(recipe.data, recipe.encoding)
    else:
        count = max(GENERATED_LINES, recipe.clients or 0)
        samples = list(digit_stickers(count, [recipe.seed, 6], recipe.fonts))
        test = list(digit_stickers(GENERATED_TEST_LINES, [recipe.seed, 7], recipe.fonts))
    return samples, read_labels(recipe.test, recipe.encoding, part="test") if recipe.test else test


def _stickers(recipe: Recipe, wanted: Stickers) -> tuple[list[Sample], list[Sample]]:
    seed, test_seed = 2 * recipe.seed, 2 * recipe.seed + 1
    if not wanted.composed:
        if recipe.data or recipe.test:
            raise UserError(
                "this recipe's [stickers] are rendered, so it takes no --data or --test. To make "
                "them from your images of single characters, add composed = true to that table."
            )
        return (
            rendered(wanted, wanted.lines, seed, recipe.fonts),
            rendered(wanted, wanted.test_lines, test_seed, recipe.fonts),
        )
    if not (recipe.data and recipe.test):
        raise UserError(
            "this recipe composes its lines from single characters. Name them with --data, and "
            "others with --test, as held-out lines would share their characters with the rest."
        )
    characters, unseen = _samples(recipe)
    if shared := {sample.path for sample in characters} & {sample.path for sample in unseen}:
        note(f"warning: {len(shared):,} characters are in both --data and --test.")
    return (
        composed(wanted, wanted.lines, seed, characters),
        composed(wanted, wanted.test_lines, test_seed, unseen),
    )
