"""The warm start: a family's stages on generated lines, which can be resumed from within."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fedocr.core.preprocess import standardize_batch
from fedocr.core.progress import progress
from fedocr.core.terminal import note
from fedocr.core.threads import prefetched
from fedocr.models.family import CLOCK, Stage
from fedocr.models.keras_network import KerasNetwork
from fedocr.run.job import Job
from fedocr.runtime.network import Network
from fedocr.training.local import Learner
from fedocr.training.schedule import rate_at
from fedocr.training.settings import LocalSettings
from fedocr.training.state import RunState, StageState

RATES = {"muon": 0.005, "adam": 0.003}


def warm_start(job: Job, state: RunState) -> RunState:
    """From the stage and step at which `state` stands. A checkpoint follows each stretch."""
    stages = job.task.family.stages(job.task.spec, is_fresh=job.init is None)
    done, weights = job.task.keras, state.weights
    assert state.stage
    at = state.stage
    for index in range(at.index, len(stages)):
        stage = stages[index]
        network = (
            job.task.keras
            if stage.spec == job.task.spec
            else KerasNetwork(stage.spec, job.task.seed)
        )
        if index > at.index or not at.step:
            weights, at = _handed_over(job, done, weights, network, index > 0), StageState(index)
            if not index and job.init is None:
                guessed = job.task.first_guess(stage.spec)
                weights = _by_name(network, network.layout.named(weights) | guessed)
        is_usual = network is job.task.keras and not network.family.learns_from_masks
        trainer = job.network if is_usual else network
        for weights, at in _train(job, stage, trainer, weights, at):  # noqa: B020
            job.folder.save_state(replace(state, weights=weights, stage=at))
        done = network
    weights = _handed_over(job, done, weights, job.task.keras, is_trained=True)
    return RunState(state.fingerprint, weights, weights)


def _train(
    job: Job, stage: Stage, network: Network, weights: np.ndarray, at: StageState
) -> Iterator[tuple[np.ndarray, StageState]]:
    settings = _settings(job, stage)
    learner, steps = Learner(network, weights, settings), settings.steps
    learner.optimizer.restore(at.optimizer, at.step)
    clock = network.layout.named(learner.weights).get(CLOCK, np.zeros(1))
    stretch = stage.checkpoint_steps or steps
    if at.step:
        note(f"Resuming the stage '{stage.name}' after step {at.step}.")
    with progress(stage.name, steps, at.step) as advance:
        for first in range(at.step, steps, stretch):
            # Each stretch has a random stream of its own, so that a resumed run matches.
            seed = job.task.seed + 2**32 * (first + 2**24 * at.index)
            part = settings.model_copy(update={"steps": min(stretch, steps - first), "seed": seed})
            hardness = (first + part.steps / 2) / (stage.easing * steps) if stage.easing else 1
            lines = prefetched(job.task.generated_batches(stage.spec, part, hardness))
            for step, batch in enumerate(lines, first + 1):
                clock[:] = step / steps
                loss = learner.step(batch, rate_at(step / (steps + 1), stage.final_rate))
                advance(f"loss {loss:.2f}")
            yield learner.weights, StageState(at.index, step, learner.optimizer.moments())


def _settings(job: Job, stage: Stage) -> LocalSettings:
    optimizer = "muon" if job.plan.schedule.local.optimizer == "muon" else "adam"
    return LocalSettings(
        steps=max(round(stage.share * job.plan.server.warm_start_steps), 1),
        batch_size=stage.batch_size,
        optimizer=optimizer,  # type: ignore[arg-type]
        learning_rate=stage.rate * RATES[optimizer],
        weight_decay=job.plan.schedule.local.weight_decay,
        careless=job.plan.schedule.local.careless,
        seed=job.task.seed,
    )


def _handed_over(
    job: Job, done: KerasNetwork, weights: np.ndarray, coming: KerasNetwork, is_trained: bool
) -> np.ndarray:
    """The weights for the coming network: those of the same names, and what the family adds."""
    if coming is done:
        return weights
    known = done.layout.named(weights)
    if is_trained:
        endless = LocalSettings(steps=10**6, batch_size=32, learning_rate=0, seed=job.task.seed)
        lines = job.task.generated_batches(done.spec, endless, hardness=0.5)
        batches = ((standardize_batch(pixels), targets) for pixels, targets in lines)
        known |= done.family.hand_over(coming.spec, done, weights, batches)
    return _by_name(coming, known)


def _by_name(network: KerasNetwork, known: dict[str, np.ndarray]) -> np.ndarray:
    result = network.initial_weights.copy()
    for name, values in network.layout.named(result).items():
        if name in known and known[name].shape == values.shape:
            values[...] = known[name]
    return result
