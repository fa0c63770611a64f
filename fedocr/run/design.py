"""Choosing the model that fits a run's labels."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median

from fedocr.core.boxes import corners_of, size_of
from fedocr.core.errors import UserError
from fedocr.core.sample import Sample, label_faults
from fedocr.core.spec import ModelSpec, Task, guessed_aspect
from fedocr.core.wordlist import note_unspellable, read_words
from fedocr.data.lines import usual_aspect
from fedocr.models import design_locator, design_model
from fedocr.run.base import base_for, model_name
from fedocr.run.recipe import Recipe
from fedocr.runtime.modelfile import ModelFile
from fedocr.tasks.locator.device.objective import FrameObjective
from fedocr.tasks.locator.server.task import FrameTask
from fedocr.tasks.objectives import objective_for
from fedocr.tasks.text.server.task import TextTask


def describe_task(samples: Sequence[Sample], are_frames: bool = False) -> Task:
    if fault := next(label_faults(samples), None):
        raise UserError(fault[1])
    longest = max(len(sample.text) for sample in samples)
    alphabet = "".join(sorted({char for sample in samples for char in sample.text}))
    shortest = min(len(sample.text) for sample in samples if sample.text)
    if sizes := [size_of(corners_of(sample.box)) for sample in samples if sample.box]:
        aspect = median(width / max(height, 1) for width, height in sizes)
    else:
        aspect = guessed_aspect(shortest, longest) if are_frames else usual_aspect(samples)
    return Task(alphabet, shortest, longest, aspect)


def choose_spec(recipe: Recipe, task: Task, init: ModelFile | None) -> ModelSpec:
    """A new model for the task, or the initial model with room for the task's labels."""
    return with_grey(_fitting_spec(recipe, task, init), recipe, init)


def with_grey(spec: ModelSpec, recipe: Recipe, init: ModelFile | None) -> ModelSpec:
    return replace(spec, grey=recipe.grey or (init.spec.grey if init else "contrast"))


def _fitting_spec(recipe: Recipe, task: Task, init: ModelFile | None) -> ModelSpec:
    labelled = task.alphabet
    if recipe.charset:
        listed = "".join("".join(read_words(recipe.charset, recipe.encoding)).split())
        task = replace(task, alphabet="".join(sorted({*task.alphabet, *listed})))
    if init is None:
        spec = design_model(model_name(recipe, task), task, recipe.model_options)
        return spec if recipe.dp_epsilon else _common_first(spec, labelled)
    old = init.spec
    if recipe.model not in (None, old.model) or old.options | recipe.model_options != old.options:
        raise UserError(
            f"{recipe.init} is a {old.model} model, which fixes --model and --model-options. "
            "Leave them out."
        )
    added = "".join(char for char in task.alphabet if char not in old.alphabet)
    wider = Task(
        old.alphabet + added,
        min(old.min_length, task.min_length),
        max(old.max_length, task.max_length),
        task.aspect,
    )
    if wider.max_length > old.max_length:
        longer = design_model(old.model, wider, old.options)
        return replace(longer, trim=old.trim, widen=old.widen)
    return replace(old, alphabet=wider.alphabet, min_length=wider.min_length)


def _common_first(spec: ModelSpec, labelled: str) -> ModelSpec:
    """For a model that generates the labels' characters more often than the rest of --charset."""
    rest = "".join(sorted(set(spec.alphabet) - set(labelled)))
    if "common" not in spec.options or not rest:
        return spec
    return replace(spec, alphabet=labelled + rest, options=spec.options | {"common": len(labelled)})


def text_task(
    recipe: Recipe, spec: ModelSpec, init: ModelFile | None, is_demo: bool = False
) -> TextTask:
    """Of whole frames, if the recipe asks for a locator."""
    words = read_words(recipe.words, recipe.encoding) if recipe.words else ()
    letters = set(spec.alphabet)

    def objection(word: str) -> str | None:
        if unknown := "".join(sorted(set(word) - letters)):
            return f"{unknown!r} is not in the model's alphabet"
        return "it is longer than any label" if len(word) > spec.max_length else None

    note_unspellable(words, objection, "be generated")
    base = base_for(recipe, spec)
    starts_careless = bool(base or (init and init.doubt.closer_look))
    common = recipe.seed, recipe.fonts, words, is_demo, starts_careless, base
    shaping, from_twin = recipe.shaping is not False, recipe.from_twin is not False
    if not recipe.locator:
        return TextTask(spec, objective_for(spec), *common, shaping=shaping, from_twin=from_twin)
    if recipe.grey == "contrast":
        raise UserError("--grey contrast is for lines. Leave it out, or add --no-locator.")
    trained = init.locator if init else None
    return FrameTask(
        replace(spec, grey="luma", trim=False),
        FrameObjective(),
        *common,
        locator_spec=trained.spec if trained else design_locator(),
        is_fresh=not (trained or recipe.locator_base),
        has_shipped_locator=recipe.locator_base and not trained,
        shaping=shaping,
        from_twin=from_twin,
    )
