"""Training settings that suit noise, and a warning when no settings would."""

import hashlib
import math
from pathlib import Path

from fedocr.core.options import Options
from fedocr.data.augment import STEPS
from fedocr.privacy.accounting import AnyUnit, Rounds, calibrate, calibrate_units, epsilon_of
from fedocr.privacy.ledger import FILE_NAME
from fedocr.privacy.mechanism import Mechanism
from fedocr.run.options import PLACEMENT
from fedocr.run.recipe import Recipe
from fedocr.run.strategy import with_private_step
from fedocr.training.schedule import walk

ROUNDS, COHORT, SECURE_COHORT = 60, 100, 30
DRIFT, AMPLE = 0.04, 200
"""The noise that a weight gathers in a whole run, when the signal is ample."""
MAX_STEP = 0.6
HOPELESS, USEFUL = 10, 100
"""Strengths of signal."""
TUNED = ("rounds", "local_steps", "batch_size", "learning_rate", "rehearsal", "augment")


class _Wanted(Options):
    dp_epsilon: float
    dp_delta: float
    dp_budget: float
    rounds: int
    clients_per_round: int
    local_steps: int
    learning_rate: float
    secure_aggregation: bool
    dp_unit: AnyUnit | None
    dp_sample_rate: float | None

    def calibrated(self, population: int) -> Rounds:
        if self.dp_unit and self.dp_sample_rate:  # It holds for a site that is in every round.
            rounds, rate = max(self.rounds, 1), self.dp_sample_rate
            return calibrate_units(self.dp_epsilon, self.dp_delta, rounds, rate, self.dp_unit)
        return calibrate(
            self.dp_epsilon,
            self.dp_delta,
            max(self.rounds, 1),
            self.clients_per_round / population,
            # Secure aggregation shows the cohort to its members, and its aborts show its size.
            secret_sample=not self.secure_aggregation,
        )


def with_private_training(recipe: Recipe, population: int) -> Recipe:
    """Clients send one gradient, nearly always clipped, and the server decides how far to go.

    What counts is how well the clients' directions agree. Local steps and augmentation make them
    differ, and noise already does augmentation's work against overfitting.
    """
    most = SECURE_COHORT if recipe.secure_aggregation else COHORT
    cohort = recipe.clients_per_round or min(population, most)
    recipe = recipe.with_defaults(
        clients_per_round=cohort,
        rounds=ROUNDS,
        local_steps=1,
        batch_size=16 * min(max(COHORT // cohort, 1), 4),
        learning_rate=0.003,
        rehearsal=0.0,
    )
    wanted = _Wanted.taken_from(recipe)
    plan, reach = wanted.calibrated(population), 2 * wanted.learning_rate * wanted.local_steps
    augment = dict.fromkeys(STEPS, 0.0) | recipe.augment
    recipe = recipe.with_defaults(clip_norm=min(max(reach, 1e-6), 1e4))
    recipe = recipe.model_copy(update={"augment": augment})
    # The weaker the signal, the less it pays to let noise into the warm-started weights.
    drift = DRIFT * min(signal(plan, cohort) / AMPLE, 1) ** 0.5
    step = min(drift * cohort / (plan.noise_multiplier * walk(plan.count)), MAX_STEP)
    return with_private_step(recipe, step, drift / walk(plan.count))


def mechanism_of(recipe: Recipe, population: int, folder: Path) -> Mechanism:
    assert recipe.dp_step
    wanted, seeded = _Wanted.taken_from(recipe), recipe.dp_seeded_noise
    settings = f"{folder.resolve()!r}{recipe.model_dump_json(exclude=PLACEMENT)}"
    return Mechanism(
        plan=wanted.calibrated(population),
        epsilon=wanted.dp_epsilon,
        delta=wanted.dp_delta,
        budget=wanted.dp_budget,
        cohort=wanted.clients_per_round,
        population=population,
        step=recipe.dp_step,
        clip_quantile=recipe.dp_clip_quantile,
        ledger_path=recipe.dp_ledger or folder / FILE_NAME,
        folder=folder,
        seed=recipe.seed if seeded else None,
        seeded_name=hashlib.sha256(settings.encode()).hexdigest()[:16] if seeded else None,
    )


def signal(plan: Rounds, cohort: int) -> float:
    """All that the clients add in a run over the noise in that, if they all agree."""
    return cohort * math.sqrt(plan.count) / plan.noise_multiplier


def hopelessness(mechanism: Mechanism) -> str | None:
    """Why the run will learn nothing, and what would help."""
    if mechanism.plan.unit != "site" or signal(mechanism.plan, mechanism.cohort) >= HOPELESS:
        return None
    clients, epsilon, delta = mechanism.population, mechanism.epsilon, mechanism.delta
    # With everyone in every round, the signal is the number of clients over one release's noise.
    needed = math.ceil(USEFUL * calibrate(epsilon, delta, 1, 1.0).noise_multiplier)
    cures = [f"more clients (about {needed:,} at this epsilon)"] if needed > clients else []
    if (larger := epsilon_of([Rounds(1, max(clients / HOPELESS / 2, 0.2), 1.0)], delta)) <= 20:
        cures += [f"a larger --dp-epsilon ({math.ceil(larger)} or more)"] * (larger > epsilon)
    if mechanism.cohort < clients:
        cures.append("more --clients-per-round or --rounds")
    cures.append("--dp-unit line or person, which a few sites are enough for")
    cures.append("--secure-aggregation without --dp-epsilon, which hides only single updates")
    return (
        f"epsilon = {epsilon:g} with {clients} clients is hopeless. The noise will drown their "
        "updates, so expect a model hardly better than the one it starts from. What would help: "
        f"{'; '.join(cures)}."
    )
