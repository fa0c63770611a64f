"""The settings of a run with --dp-unit line or person. None follows from the lines."""

import math

from fedocr.core.documents import flag
from fedocr.core.errors import UserError
from fedocr.federation.steps.base import Step
from fedocr.federation.steps.options import StepOptions
from fedocr.federation.steps.pipeline import planned_steps
from fedocr.federation.steps.unit_noise import UnitNoise
from fedocr.privacy.accounting import Rounds
from fedocr.privacy.renyi import LEAST_EPSILON
from fedocr.run.recipe import Recipe
from fedocr.run.strategy import with_private_step
from fedocr.training.schedule import walk

ROUNDS = {"line": 30, "person": 40}
SAMPLE_RATES = {"line": 0.2, "person": 0.5}
LINES_A_PERSON = 8
DRIFT = 0.04
"""The noise that a weight gathers in a whole run, when the signal is ample."""
_ONE_GRADIENT = "a round takes one plain gradient of each line or person"
_EXCLUDED = {
    "dp_clip_quantile": "the clip norm is the same in every round",
    "leakage_check": "no noise would cover its figures",
    "sam": _ONE_GRADIENT,
    "adversarial": _ONE_GRADIENT,
    "proximal_mu": _ONE_GRADIENT,
}


def check_unit(recipe: Recipe) -> None:
    if recipe.task:
        raise UserError(f"--dp-unit {recipe.dp_unit} is for recognizers. Leave it out.")
    asked = {flag(name): why for name, why in _EXCLUDED.items() if getattr(recipe, name)}
    if recipe.compression != "none":
        asked["--compression"] = "the noise is added to whole numbers, which travel as they are"
    if (recipe.local_steps or 1) > 1:
        asked["--local-steps"] = _ONE_GRADIENT
    if any(recipe.augment.values()):
        asked["--augment"] = _ONE_GRADIENT
    for name, why in asked.items():
        raise UserError(f"--dp-unit {recipe.dp_unit} does not go with {name}: {why}.")
    if min(recipe.dp_epsilon or 0, recipe.dp_budget or math.inf) < LEAST_EPSILON:
        raise UserError(f"--dp-unit {recipe.dp_unit} needs an epsilon of {LEAST_EPSILON} or more.")


def with_unit_training(recipe: Recipe, sites: int) -> Recipe:
    assert recipe.dp_unit
    cohort = recipe.clients_per_round or sites
    recipe = recipe.with_defaults(
        clients_per_round=cohort,
        rounds=ROUNDS[recipe.dp_unit],
        dp_sample_rate=SAMPLE_RATES[recipe.dp_unit],
        local_steps=1,
        batch_size=LINES_A_PERSON if recipe.dp_unit == "person" else 1,
        clip_norm=1.0,
        rehearsal=0.0,
        careless=0.0,  # The rounds see no careless crops, so a closer look would only guess.
    )
    if recipe.secure_aggregation:
        # The noise is shared by the fewest sites that a sum may hold, so all others' is in excess.
        spare = max(0.2, 2 * recipe.dropout) * cohort
        recipe = recipe.with_defaults(quorum=max(math.ceil(cohort - spare), cohort // 2 + 1))
    step = DRIFT / walk(recipe.rounds or 1)
    return with_private_step(recipe, step, step)


def unit_steps(recipe: Recipe, plan: Rounds) -> tuple[Step, ...]:
    noise = UnitNoise.taken_from(
        recipe,
        unit=plan.unit,
        unit_clip=recipe.clip_norm,
        noise_multiplier=plan.noise_multiplier,
        sample_rate=plan.sample_rate,
    )
    return noise, *planned_steps(StepOptions(secure_aggregation=recipe.secure_aggregation))
