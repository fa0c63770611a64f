"""The warm start: a family's stages on generated lines, which can be resumed from within."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fedocr.core.preprocess import to_inputs
from fedocr.core.progress import progress
from fedocr.core.terminal import note
from fedocr.core.threads import prefetched
from fedocr.models.blueprint import Blueprint
from fedocr.models.family import CLOCK, Stage
from fedocr.run.job import Job
from fedocr.runtime.network import Network
from fedocr.tasks.server import ServerTask
from fedocr.training.local import Learner
from fedocr.training.schedule import rate_at
from fedocr.training.settings import LocalSettings
from fedocr.training.state import RunState, StageState

RATES = {"muon": 0.005, "adam": 0.003}
BASE_RATE = 0.3
"""The share of those that a base gets, so that it keeps what the generator cannot show."""


def warm_start(job: Job, state: RunState) -> RunState:
    """From the stage and step at which `state` stands. A checkpoint follows each stretch.

    Stages are counted through all of the task's parts. The finished ones are in `start_weights`.
    """
    first = 0
    for part, (task, span) in enumerate(zip(job.task.parts, job.spans(), strict=True)):
        if not job.plan.server.warm_steps[part]:
            continue
        assert state.stage
        stages = task.stages(is_fresh=_is_fresh(job, part))
        if state.stage.index < first + len(stages):
            weights = state.start_weights.copy()
            if state.stage.index == first and not state.stage.step:
                state = replace(state, weights=weights[span])
            weights[span] = _warm_part(job, part, dict(enumerate(stages, first)), state)
            state = RunState(
                state.fingerprint, weights, weights, stage=StageState(first + len(stages))
            )
        first += len(stages)
    return replace(state, stage=None)


def _is_fresh(job: Job, part: int) -> bool:
    return job.init is None or part >= len(job.init.parts)


def _warm_part(job: Job, part: int, stages: dict[int, Stage], state: RunState) -> np.ndarray:
    task, first = job.task.parts[part], min(stages)
    done, weights, at = task.blueprint, state.weights, state.stage
    assert at
    for index in range(at.index, first + len(stages)):
        stage, is_later = stages[index], index > first
        network = task.blueprint if stage.spec == task.spec else Blueprint(stage.spec, task.seed)
        if index > at.index or not at.step:
            weights, at = _handed_over(task, done, weights, network, is_later), StageState(index)
            if not is_later and _is_fresh(job, part):
                guessed = task.first_guess(stage.spec)
                weights = _by_name(network, network.layout.named(weights) | guessed)
        is_usual = network is task.blueprint and not network.family.learns_from_masks
        trainer = job.part_networks[part] if is_usual else network.keras
        settings = _settings(job, stage, part)
        for weights, at in _train(task, stage, settings, trainer, weights, at):  # noqa: B020
            job.folder.save_state(replace(state, weights=weights, stage=at))
        done = network
    return _handed_over(task, done, weights, task.blueprint, is_trained=True)


def _train(
    task: ServerTask,
    stage: Stage,
    settings: LocalSettings,
    network: Network,
    weights: np.ndarray,
    at: StageState,
) -> Iterator[tuple[np.ndarray, StageState]]:
    learner, steps = Learner(network, weights, settings), settings.steps
    learner.optimizer.restore(at.optimizer, at.step)
    clock = network.layout.named(learner.weights).get(CLOCK, np.zeros(1))
    stretch = stage.checkpoint_steps or steps
    if at.step:
        note(f"Resuming the stage '{stage.name}' after step {at.step}.")
    with progress(stage.name, steps, at.step) as advance:
        for first in range(at.step, steps, stretch):
            # Each stretch has a random stream of its own, so that a resumed run matches.
            seed = task.seed + 2**32 * (first + 2**24 * at.index)
            part = settings.model_copy(update={"steps": min(stretch, steps - first), "seed": seed})
            hardness = (first + part.steps / 2) / (stage.easing * steps) if stage.easing else 1
            lines = prefetched(task.generated_batches(stage.spec, part, hardness))
            for step, batch in enumerate(lines, first + 1):
                clock[:] = step / steps
                loss = learner.step(batch, rate_at(step / (steps + 1), stage.final_rate))
                advance(f"loss {loss:.2f}")
            yield learner.weights, StageState(at.index, step, learner.optimizer.moments())


def _settings(job: Job, stage: Stage, part: int) -> LocalSettings:
    steps, is_adjusted = job.plan.server.warm_steps[part], job.plan.server.base_steps and not part
    optimizer = "muon" if job.plan.schedule.local.optimizer == "muon" else "adam"
    return LocalSettings(
        steps=max(round(stage.share * steps), 1),
        batch_size=stage.batch_size,
        optimizer=optimizer,  # type: ignore[arg-type]
        learning_rate=stage.rate * RATES[optimizer] * (BASE_RATE if is_adjusted else 1),
        weight_decay=job.plan.schedule.local.weight_decay,
        careless=job.plan.schedule.local.careless,
        seed=job.task.seed,
    )


def _handed_over(
    task: ServerTask,
    done: Blueprint,
    weights: np.ndarray,
    coming: Blueprint,
    is_trained: bool,
) -> np.ndarray:
    """The weights for the coming network: those of the same names, and what the family adds."""
    if coming is done:
        return weights
    known = done.layout.named(weights)
    if is_trained:
        endless = LocalSettings(steps=10**6, batch_size=32, learning_rate=0, seed=task.seed)
        lines = task.generated_batches(done.spec, endless, hardness=0.5)
        batches = ((to_inputs(pixels, done.spec), targets) for pixels, targets in lines)
        known |= done.family.hand_over(coming.spec, done.keras, weights, batches)
    return _by_name(coming, known)


def _by_name(network: Blueprint, known: dict[str, np.ndarray]) -> np.ndarray:
    result = network.initial_weights.copy()
    for name, values in network.layout.named(result).items():
        if name in known and known[name].shape == values.shape:
            values[...] = known[name]
    return result
