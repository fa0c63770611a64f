"""Reading a run's data, and choosing the model that fits it."""

from dataclasses import dataclass, replace

from fedocr.core.errors import UserError
from fedocr.core.sample import Sample
from fedocr.core.seeds import Stream
from fedocr.core.terminal import note
from fedocr.data.formats.fields import GROUPS_AS_PEOPLE
from fedocr.data.frames import are_frames
from fedocr.data.labels import read_labels, read_second_set
from fedocr.data.lines import Lines
from fedocr.data.options import Stickers
from fedocr.data.stickers import composed, rendered
from fedocr.data.synth.source import digit_stickers
from fedocr.run.design import choose_spec, text_task
from fedocr.run.direction import with_direction
from fedocr.run.recipe import Recipe
from fedocr.run.robust import with_robust_model
from fedocr.run.scale import at_fitting_scale
from fedocr.run.start import load_init
from fedocr.runtime.modelfile import ModelFile
from fedocr.simulation.given import NOTHING, Given
from fedocr.simulation.unlabelled import pictures_of, task_of, with_hints
from fedocr.tasks.text.server.task import TextTask

GENERATED_LINES, GENERATED_TEST_LINES = 3000, 1000


@dataclass(frozen=True)
class Inputs:
    task: TextTask
    init: ModelFile | None
    lines: Lines
    test: Lines | None


def load_inputs(recipe: Recipe, given: Given = NOTHING) -> Inputs:
    if recipe.teacher and not (recipe.unlabelled or given.unlabelled):
        raise UserError("--teacher reads unlabelled pictures. Name them with --unlabelled.")
    samples, test = read_samples(recipe, given)
    samples = samples + pictures_of(recipe, given, samples, test)
    init = load_init(recipe.init)
    if recipe.boxes is False:
        samples, test = ([replace(s, box=None) for s in part] for part in (samples, test))
    recipe = recipe.model_copy(update={"locator": _trains_locator(recipe, samples, init)})
    samples = with_hints(recipe, samples, init)
    described = task_of(recipe, samples, init)
    recipe = with_robust_model(recipe, described, samples)
    spec = at_fitting_scale(choose_spec(recipe, described, init), recipe, described, samples)
    spec = with_direction(spec, recipe, init, (sample.text for sample in samples))
    is_demo = not (given.has_lines(recipe) or recipe.stickers)
    task = text_task(recipe, spec, init, is_demo)
    lines = task.objective.load(samples, task.spec, recipe.skip_bad)
    scored = task.objective.load_test(test, task.spec, recipe.skip_bad) if test else None
    return Inputs(task, init, lines, scored)


def _trains_locator(recipe: Recipe, samples: list[Sample], init: ModelFile | None) -> bool:
    """With --locator, or an initial model that has one, texts alone will do."""
    has_boxes = any(sample.box for sample in samples)
    if recipe.locator is False or (has_boxes and not are_frames(samples)):
        if recipe.locator:
            raise UserError("--locator needs frames with one line each. Leave it out.")
        return False
    if not has_boxes and not recipe.locator and init and init.locator:
        note(f"{recipe.init} has a locator, so these are frames. If not, add --no-locator.")
    return bool(has_boxes or recipe.locator or (init and init.locator))


def read_samples(recipe: Recipe, given: Given = NOTHING) -> tuple[list[Sample], list[Sample]]:
    """To train on, and to test on."""
    return _stickers(recipe, given, recipe.stickers) if recipe.stickers else _samples(recipe, given)


def _samples(recipe: Recipe, given: Given) -> tuple[list[Sample], list[Sample]]:
    """Without `data` or `unlabelled`, the lines are generated digits."""
    test: list[Sample] = []
    if given.data:
        samples = given.data
        if recipe.person_column == GROUPS_AS_PEOPLE:
            samples = [replace(sample, person=sample.group) for sample in samples]
    elif recipe.data:
        samples = read_labels(recipe.data, options=recipe)
    elif given.has_lines(recipe):
        samples = []
    else:
        count = max(GENERATED_LINES, recipe.clients or 0)
        samples = list(digit_stickers(count, [recipe.seed, Stream.DEMO_LINES], recipe.fonts))
        test = list(
            digit_stickers(
                GENERATED_TEST_LINES, [recipe.seed, Stream.DEMO_TEST_LINES], recipe.fonts
            )
        )
    if recipe.test and not given.test:
        test = read_second_set(recipe.test, recipe)
    return samples, given.test or test


def _stickers(recipe: Recipe, given: Given, wanted: Stickers) -> tuple[list[Sample], list[Sample]]:
    seed, test_seed = 2 * recipe.seed, 2 * recipe.seed + 1
    named = [recipe.data or given.data, recipe.test or given.test]
    if not wanted.composed:
        if any(named):
            raise UserError(
                "this recipe's [stickers] are rendered, so it takes no --data or --test. To make "
                "them from your images of single characters, add composed = true to that table."
            )
        return (
            rendered(wanted, wanted.lines, seed, recipe.fonts),
            rendered(wanted, wanted.test_lines, test_seed, recipe.fonts),
        )
    if not all(named):
        raise UserError(
            "this recipe composes its lines from single characters. Name them with --data, and "
            "others with --test, as held-out lines would share their characters with the rest."
        )
    characters, unseen = _samples(recipe, given)
    if shared := {sample.path for sample in characters} & {sample.path for sample in unseen}:
        note(f"warning: {len(shared):,} characters are in both --data and --test.")
    return (
        composed(wanted, wanted.lines, seed, characters, recipe.dp_unit == "person"),
        composed(wanted, wanted.test_lines, test_seed, unseen),
    )
