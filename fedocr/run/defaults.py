"""Defaults that follow from the task and the amount of data, and never from the test set."""

import math

from fedocr.core.errors import UserError
from fedocr.data.augment import NAMES
from fedocr.run.recipe import Recipe
from fedocr.tasks.server import Workload

FADING_STEPS = ("shade", "gamma", "invert", "cutout", "scratch", "blur", "motion_blur", "no_text")
TOPK_SHARE = 0.08
CARELESS_WARM_STEPS = (500, 1000)
LOCATOR_WARM_SHARE = 0.4
COHORT = 10
"""Clients in a round, unless there are fewer than twice as many in all."""


def with_training_defaults(recipe: Recipe, workload: Workload) -> Recipe:
    recipe = recipe.with_defaults(**workload.settings).model_copy(update={"base": workload.base})
    if recipe.adversarial:  # An attack on a line that is already faint leaves nothing to learn.
        preferred = workload.settings.get("augment", {})
        augment = dict.fromkeys(FADING_STEPS, 0.0) | preferred | recipe.augment
        recipe = recipe.model_copy(update={"augment": augment})
        # Against too few long strides, a model learns to mislead the attack instead.
        strides = max(round(recipe.adversarial / 0.05) + 1, 3)
        recipe = recipe.with_defaults(rehearsal=0.0, adversarial_steps=strides)
    if steps := workload.locator_warm_steps:
        if (asked := recipe.warm_start_steps) is not None:  # A short run is short for both.
            steps = min(steps, math.ceil(LOCATOR_WARM_SHARE * asked))
        recipe = recipe.with_defaults(locator_warm_start_steps=steps)
    recipe = recipe.with_defaults(
        warm_start_steps=0 if recipe.init else workload.warm_steps,
        from_twin=True,
        corrector_steps=workload.corrector_steps,
        check_corrector=recipe.corrector_steps is None,
        optimizer="muon",
        weight_decay=0.05,
        restarts=0,
        sam=0.0,
    )
    return recipe.with_defaults(
        learning_rate=workload.rate_share * (0.03 if recipe.optimizer == "sgd" else 0.004),
        rehearsal=0.2 if recipe.warm_start_steps else workload.rehearsal,
        careless=_usual_carelessness(recipe, workload),
        upright=recipe.by_unit or any(recipe.augment.get(name) != 0 for name in NAMES),
        calibrate=workload.calibrates and not recipe.dp_epsilon,
    )


def _usual_carelessness(recipe: Recipe, workload: Workload) -> float:
    """It would only slow down a network that cannot yet read well-cropped lines."""
    if recipe.adversarial or recipe.augment.get("warp") == 0:
        return 0.0
    if workload.starts_careless:
        return 1.0
    first, full = CARELESS_WARM_STEPS
    share = min(max((recipe.warm_start_steps or 0) - first, 0) / (full - first), 1)
    return round(share, 2) if workload.suits_careless else 0.0


def with_central_defaults(recipe: Recipe, lines_seen: float) -> Recipe:
    batch_size = recipe.batch_size or 32
    steps = math.ceil(lines_seen / 20 / batch_size)
    return recipe.with_defaults(batch_size=batch_size, rounds=20, local_steps=steps)


def with_round_defaults(recipe: Recipe, lines_seen: float, clients: int) -> Recipe:
    cohort = recipe.clients_per_round or (clients if clients < 2 * COHORT else COHORT)
    if recipe.quorum and recipe.quorum > cohort:
        raise UserError(f"--quorum is {recipe.quorum}, but only {cohort} clients are in a round.")
    steps = recipe.local_steps or min(max(math.ceil(80 / cohort), 2), 30)
    batch_size = recipe.batch_size or 8
    return recipe.with_defaults(
        clients_per_round=cohort,
        local_steps=steps,
        batch_size=batch_size,
        quorum=math.ceil(cohort * (1 - recipe.dropout) / 2),
        rounds=math.ceil(lines_seen / (cohort * steps * batch_size)),
        topk_share=TOPK_SHARE if recipe.compression == "topk" else None,
    )


def with_fault_defaults(recipe: Recipe, clients: int) -> Recipe:
    if not recipe.faulty_clients:
        if recipe.fault or recipe.fault_scale:
            raise UserError("--fault and --fault-scale need a number of --faulty-clients.")
        return recipe
    if recipe.faulty_clients > clients:
        raise UserError(f"--faulty-clients is {recipe.faulty_clients}, but only {clients} train.")
    recipe = recipe.with_defaults(fault="flip")
    if recipe.fault in ("flip", "scale"):
        return recipe.with_defaults(fault_scale=10.0)
    if recipe.fault_scale:
        raise UserError(f"--fault-scale is for --fault flip or scale, not {recipe.fault}.")
    return recipe
