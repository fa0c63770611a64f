"""The simulator's leakage check: can an attack tell the clients that trained from the others?"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.progress import progress
from fedocr.data.lines import Lines
from fedocr.federation.server.round import federated_round
from fedocr.federation.server.strategies import with_strategy_defaults
from fedocr.federation.steps.options import PrivacyOptions
from fedocr.privacy.mechanism import outsiders
from fedocr.run.defaults import with_training_defaults
from fedocr.run.job import Job
from fedocr.run.options import RoundOptions
from fedocr.run.privacy.tuning import TUNED
from fedocr.run.recipe import Recipe
from fedocr.run.state import RunState
from fedocr.simulation.engines import Clients, local_grid
from fedocr.simulation.membership import chance_margin, membership

MIN_CLIENTS = 4


def left_out(recipe: Recipe, names: Sequence[str]) -> list[str]:
    if recipe.leakage_check and len(names) < MIN_CLIENTS:
        raise UserError(f"--leakage-check needs at least {MIN_CLIENTS} clients. Raise --clients.")
    order = np.random.default_rng([recipe.seed, 14]).permutation(len(names))
    return [names[index] for index in order[: outsiders(recipe)]]


def check(job: Job, state: RunState, clients: Clients, others: Sequence[Lines]) -> dict[str, Any]:
    """A private run is compared with an ordinary one, which is trained here and thrown away."""
    members = [lines for lines, _ in clients.values()]

    def attack(weights: np.ndarray) -> dict[str, Any]:
        trained = job.reading_weights(weights)
        return membership(job.network, state.start_weights, trained, members, others)

    private = bool(job.recipe.dp_epsilon)
    return {
        "members": len(members),
        "others": len(others),
        "chance_margin": chance_margin(len(members), len(others)),
        "with_dp": attack(state.weights) if private else None,
        "without_dp": attack(_without_dp(job, state, clients) if private else state.weights),
    }


def _without_dp(job: Job, private: RunState, clients: Clients) -> np.ndarray:
    """With the ordinary defaults, for as many lines as the private run saw."""
    recipe = job.recipe
    opened = {*PrivacyOptions.model_fields, *RoundOptions.model_fields, *TUNED}
    plain = recipe.model_copy(update={name: Recipe.model_fields[name].default for name in opened})
    lines = sum(len(own) for own, _ in clients.values())
    plain = with_training_defaults(with_strategy_defaults(plain), job.spec, lines, len(clients))
    seen = private.round * _lines_a_round(recipe)
    rounds = min(plain.need("rounds"), -(-seen // _lines_a_round(plain)))
    twin = replace(job, recipe=plain.model_copy(update={"rounds": rounds}))
    grid = local_grid(twin, clients)
    state = RunState("", private.start_weights, private.start_weights)
    with progress("leakage check, without noise: round", rounds) as advance:
        for _ in range(rounds):
            state = federated_round(twin, grid, state)[0]
            state = replace(state, history=(*state.history, {}))
            advance("")
    return state.weights


def _lines_a_round(recipe: Recipe) -> int:
    return recipe.need("clients_per_round") * recipe.need("local_steps") * recipe.need("batch_size")
