"""Defaults that follow from the labels and the amount of data, and never from the test set."""

import math
from collections.abc import Sequence
from dataclasses import replace

from fedocr.core.errors import UserError
from fedocr.core.sample import MAX_LABEL_LENGTH, Sample
from fedocr.core.spec import ModelSpec, Task
from fedocr.core.wordlist import read_words
from fedocr.data.lines import usual_aspect
from fedocr.models import default_model, design_model, family_of, preset_named
from fedocr.run.recipe import Recipe
from fedocr.runtime.modelfile import ModelFile

WARM_START_BATCH = 32
FADING_STEPS = ("shade", "gamma", "invert", "cutout", "scratch", "blur", "motion_blur", "no_text")
GENERATED_SHARE = 0.25
LONG_LINE = 5
"""In units of its height."""
CORRECTOR_STEPS = 1000
TOPK_SHARE = 0.08
COHORT = 10
"""Clients in a round, unless there are fewer than twice as many in all."""


def describe_task(samples: Sequence[Sample]) -> Task:
    longest = max(samples, key=lambda sample: len(sample.text))
    if len(longest.text) > MAX_LABEL_LENGTH:
        raise UserError(
            f"{longest.origin}: this label has {len(longest.text)} characters, over the limit of "
            f"{MAX_LABEL_LENGTH}. fedocr reads single lines: cut the image into its lines."
        )
    alphabet = "".join(sorted({char for sample in samples for char in sample.text}))
    if not alphabet.strip():
        raise UserError(f"{samples[0].origin}: every label is empty, so there is nothing to learn.")
    shortest = min(len(sample.text) for sample in samples if sample.text)
    return Task(alphabet, shortest, len(longest.text), usual_aspect(samples))


def choose_spec(recipe: Recipe, task: Task, init: ModelFile | None) -> ModelSpec:
    """A new model for the task, or the initial model with room for the task's labels."""
    if recipe.charset:
        listed = "".join("".join(read_words(recipe.charset, recipe.encoding)).split())
        task = replace(task, alphabet="".join(sorted({*task.alphabet, *listed})))
    if init is None:
        return design_model(recipe.model or default_model(task), task, recipe.model_options)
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
        return design_model(old.model, wider, old.options)
    return replace(old, alphabet=wider.alphabet, min_length=wider.min_length)


def with_training_defaults(
    recipe: Recipe, spec: ModelSpec, lines: int, clients: int | None = None
) -> Recipe:
    """`lines` is how many there are to train on, or a guess. A central run has no `clients`."""
    recipe = recipe.with_defaults(model=spec.model, **preset_named(spec.model).training)
    if recipe.adversarial:  # An attack on a line that is already faint leaves nothing to learn.
        augment = dict.fromkeys(FADING_STEPS, 0.0) | recipe.augment
        recipe = recipe.model_copy(update={"augment": augment})
        # Against too few long strides, a model learns to mislead the attack instead.
        strides = max(round(recipe.adversarial / 0.05) + 1, 3)
        recipe = recipe.with_defaults(rehearsal=0.0, adversarial_steps=strides)
    # More characters take longer to tell apart, and a line of one character teaches least.
    effort = min(max(len(spec.alphabet) / 11, 1) ** 0.5, 3)
    warm_steps = 5000 * effort**0.5 * (1.5 if spec.max_length < 3 else 1)
    # A long line costs more and teaches more, so fewer of them are needed.
    share = min(LONG_LINE * spec.height / spec.width, 1)
    if recipe.split and not (recipe.data or recipe.stickers):  # The built-in lines are easy.
        share = GENERATED_SHARE
    family, usual_steps = family_of(spec.model), 100 * round(share * warm_steps / 100)
    recipe = recipe.with_defaults(
        warm_start_steps=0 if recipe.init else family.warm_steps(spec, usual_steps),
        corrector_steps=CORRECTOR_STEPS * (3 if recipe.words else 1) * (spec.coding == "salience"),
        optimizer="muon",
        weight_decay=0.05,
        restarts=0,
        sam=0.0,
    )
    recipe = recipe.with_defaults(
        learning_rate=0.03 if recipe.optimizer == "sgd" else 0.004,
        rehearsal=0.2 if recipe.warm_start_steps else 0.0,
    )
    # Lines seen in the rounds: many epochs of a small set, and at least one of a huge one.
    budget = share * effort * min(max(24 * lines, 45_000), 150_000)
    budget = max(budget * preset_named(spec.model).round_share, lines)
    if clients is None:
        recipe = recipe.with_defaults(batch_size=32, rounds=20)
        steps = budget / 20 / recipe.need("batch_size")
        return recipe.with_defaults(local_steps=math.ceil(steps))
    recipe = recipe.with_defaults(
        clients_per_round=clients if clients < 2 * COHORT else COHORT, batch_size=8
    )
    if recipe.compression == "topk":
        recipe = recipe.with_defaults(topk_share=TOPK_SHARE)
    cohort = recipe.need("clients_per_round")
    if cohort > clients:
        raise UserError(f"--clients-per-round is {cohort}, but there are only {clients} clients.")
    if recipe.quorum and recipe.quorum > cohort:
        raise UserError(f"--quorum is {recipe.quorum}, but only {cohort} clients are in a round.")
    recipe = recipe.with_defaults(
        local_steps=min(max(math.ceil(80 / cohort), 2), 30),
        quorum=math.ceil(cohort * (1 - recipe.dropout) / 2),
    )
    each_round = cohort * recipe.need("local_steps") * recipe.need("batch_size")
    return recipe.with_defaults(rounds=math.ceil(budget / each_round))
