"""Training settings that suit noise, and a warning when no settings would."""

import math

import numpy as np

from fedocr.data.augment import STEPS
from fedocr.federation.server.strategies import with_strategy_defaults
from fedocr.privacy.accounting import Rounds, calibrate, epsilon_of
from fedocr.privacy.mechanism import Mechanism, population
from fedocr.run.recipe import Recipe
from fedocr.training.local import cosine

ROUNDS, COHORT, SECURE_COHORT = 60, 100, 30
DRIFT, AMPLE = 0.04, 200
"""The noise that a weight gathers in a whole run, when the signal is ample."""
MAX_STEP = 0.6
HOPELESS, USEFUL = 10, 100
"""Strengths of signal."""
TUNED = ("rounds", "local_steps", "batch_size", "learning_rate", "rehearsal", "augment")


def with_private_training(recipe: Recipe) -> Recipe:
    """Clients send one gradient, nearly always clipped, and the server decides how far to go.

    What counts is how well the clients' directions agree. Local steps and augmentation make them
    differ, and noise already does augmentation's work against overfitting.
    """
    most = SECURE_COHORT if recipe.secure_aggregation else COHORT
    recipe = recipe.with_defaults(clients_per_round=min(population(recipe), most))
    cohort = recipe.need("clients_per_round")
    recipe = recipe.with_defaults(
        rounds=ROUNDS,
        local_steps=1,
        batch_size=16 * min(max(COHORT // cohort, 1), 4),
        learning_rate=0.003,
        rehearsal=0.0,
    )
    reach = 2 * recipe.need("learning_rate") * recipe.need("local_steps")
    augment = dict.fromkeys(STEPS, 0.0) | recipe.augment
    recipe = recipe.with_defaults(clip_norm=min(max(reach, 1e-6), 1e4))
    recipe = recipe.model_copy(update={"augment": augment})

    # The weaker the signal, the less it pays to let noise into the warm-started weights.
    drift = DRIFT * min(signal(recipe) / AMPLE, 1) ** 0.5
    rounds = max(recipe.need("rounds"), 1)
    walk = float(np.linalg.norm([cosine(done / rounds) for done in range(rounds)]))
    if (recipe.strategy or "").lower() in ("fedadam", "fedyogi"):  # They rescale every step.
        recipe = recipe.with_defaults(server_learning_rate=drift / walk)
    step = min(drift * cohort / (Mechanism(recipe).plan.noise_multiplier * walk), MAX_STEP)
    momentum = with_strategy_defaults(recipe).server_momentum or 0.0
    return recipe.with_defaults(dp_step=step * (1 - momentum))


def signal(recipe: Recipe) -> float:
    """All that the clients add in a run over the noise in that, if they all agree."""
    plan = Mechanism(recipe).plan
    return recipe.need("clients_per_round") * math.sqrt(plan.count) / plan.noise_multiplier


def outlook(recipe: Recipe) -> str | None:
    """Why the run will learn nothing, and what would help."""
    if signal(recipe) >= HOPELESS:
        return None
    clients, epsilon, delta = population(recipe), recipe.need("dp_epsilon"), recipe.need("dp_delta")
    # With everyone in every round, the signal is the number of clients over one release's noise.
    needed = math.ceil(USEFUL * calibrate(epsilon, delta, 1, 1.0).noise_multiplier)
    cures = [f"more clients (about {needed:,} at this epsilon)"] if needed > clients else []
    if (larger := epsilon_of([Rounds(1, max(clients / HOPELESS / 2, 0.2), 1.0)], delta)) <= 20:
        cures += [f"a larger --dp-epsilon ({math.ceil(larger)} or more)"] * (larger > epsilon)
    if recipe.need("clients_per_round") < clients:
        cures.append("more --clients-per-round or --rounds")
    cures.append("--secure-aggregation without --dp-epsilon, which hides only single updates")
    return (
        f"epsilon = {epsilon:g} with {clients} clients is hopeless. The noise will drown their "
        "updates, so expect a model hardly better than the one it starts from. What would help: "
        f"{'; '.join(cures)}."
    )
