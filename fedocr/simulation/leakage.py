"""The simulator's leakage check: can an attack tell the clients that trained from the others?"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.progress import progress
from fedocr.core.seeds import Stream, random_stream
from fedocr.data.lines import Lines
from fedocr.run.job import Job
from fedocr.run.options import PrivacyOptions, RoundOptions
from fedocr.run.plan import Facts, Plan, resolve
from fedocr.run.privacy.tuning import TUNED
from fedocr.run.recipe import Recipe
from fedocr.simulation.engines import Clients, local_grid
from fedocr.simulation.membership import chance_margin, membership
from fedocr.training.state import RunState

MIN_CLIENTS = 4


def left_out(recipe: Recipe, names: Sequence[str]) -> list[str]:
    if recipe.leakage_check and len(names) < MIN_CLIENTS:
        raise UserError(f"--leakage-check needs at least {MIN_CLIENTS} clients. Raise --clients.")
    order = random_stream(recipe.seed, Stream.OUTSIDERS).permutation(len(names))
    return [names[index] for index in order[: max(2, len(names) // 4) * recipe.leakage_check]]


def check(job: Job, state: RunState, clients: Clients, others: Sequence[Lines]) -> dict[str, Any]:
    """A private run is compared with an ordinary one, which is trained here and thrown away."""
    members = [lines for lines, _ in clients.values()]

    def attack(weights: np.ndarray) -> dict[str, Any]:
        trained = job.reading_weights(weights)
        shown = partial(job.task.objective.lines_in, network=job.network, weights=trained)
        inside, outside = ([shown(lines) for lines in side] for side in (members, others))
        return membership(job.network, state.start_weights, trained, inside, outside)

    private = job.plan.is_private
    return {
        "members": len(members),
        "others": len(others),
        "chance_margin": chance_margin(len(members), len(others)),
        "with_dp": attack(state.weights) if private else None,
        "without_dp": attack(_without_dp(job, state, clients) if private else state.weights),
    }


def _without_dp(job: Job, private: RunState, clients: Clients) -> np.ndarray:
    """With the ordinary defaults, for as many lines as the private run saw."""
    opened = {*PrivacyOptions.model_fields, *RoundOptions.model_fields, *TUNED}
    reopened = {name: Recipe.model_fields[name].default for name in opened}
    recipe = job.plan.recipe.model_copy(update=reopened | {"dp_seeded_noise": False})
    facts = Facts(
        job.task, job.folder.path, sum(len(own) for own, _ in clients.values()), len(clients)
    )
    plain, seen = resolve(recipe, facts), private.round * _lines_a_round(job.plan)
    rounds = min(plain.schedule.rounds, -(-seen // _lines_a_round(plain)))
    twin = replace(job, plan=resolve(recipe.model_copy(update={"rounds": rounds}), facts))
    play = twin.round_on(local_grid(twin, clients)).play
    state = RunState("", private.start_weights, private.start_weights)
    with progress("leakage check, without noise: round", rounds) as advance:
        for _ in range(rounds):
            state, record = play(state)
            state = replace(state, history=(*state.history, record))
            advance("")
    return state.weights


def _lines_a_round(plan: Plan) -> int:
    assert plan.rounds
    return (
        plan.rounds.clients_per_round * plan.schedule.local.steps * plan.schedule.local.batch_size
    )
