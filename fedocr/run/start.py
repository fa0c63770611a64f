"""The state that a run starts from: its checkpoint, a model file, or a warm start."""

import hashlib
from collections import deque
from pathlib import Path

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.terminal import note
from fedocr.models.family import CLASS_LAYER
from fedocr.run.job import Job
from fedocr.run.options import (
    AdversaryOptions,
    DataOptions,
    PrivacyOptions,
    RoundOptions,
    SimulationOptions,
    SplitOptions,
)
from fedocr.run.stages import warm_start
from fedocr.runtime.modelfile import ModelFile
from fedocr.tasks.server import ServerTask
from fedocr.training.state import RunState, StageState

_GROUPS = (
    DataOptions,
    RoundOptions,
    SimulationOptions,
    SplitOptions,
    AdversaryOptions,
    PrivacyOptions,
)
_ONLY_FOR_ROUNDS = {
    "rounds",
    "local_steps",
    "batch_size",
    "learning_rate",
    "rehearsal",
    "calibrate",
}.union(*(group.model_fields for group in _GROUPS))


def load_init(path: Path | None) -> ModelFile | None:
    if path is None:
        return None
    model = ModelFile.load(path)
    if model.weights is None:
        raise UserError(f"{path} is compressed, and can only read. Give --init its source model.")
    return model


def fingerprint_of(job: Job) -> str:
    specs = "".join(str(part.spec) for part in job.task.parts)
    return hashlib.sha256(f"{specs}{job.data_digest}".encode()).hexdigest()


def starting_state(job: Job) -> RunState:
    fingerprint = fingerprint_of(job)
    if state := job.folder.load_state():
        if state.fingerprint != fingerprint:
            raise UserError(
                f"the lines or the model have changed since the run in {job.folder.path} began. "
                "Put them back, or start a new run."
            )
        if not state.stage:
            if state.round:
                note(f"Resuming after round {state.round}.")
            return state
    else:
        weights, inits = job.initial_weights, job.init.parts if job.init else ()
        for part, span, init in zip(job.task.parts, job.spans(), inits, strict=False):
            weights[span] = _inherited(part, init)
        stage = StageState() if any(job.plan.server.warm_steps) else None
        state = RunState(fingerprint, weights, weights, stage=stage)
    if state.stage:
        state = warm_start(job, state)
    job.folder.save_state(state)
    return state


class WarmStarts:
    """Lets a sweep's runs share a warm start where each would have trained the same one."""

    def __init__(self) -> None:
        self._recent: deque[tuple[str, np.ndarray]] = deque(maxlen=8)

    def provide(self, job: Job) -> None:
        """Leave a new run with the checkpoint that its first round starts from."""
        if not any(job.plan.server.warm_steps) or job.folder.load_state():
            return
        key = f"{job.task.spec}{job.plan.recipe.model_dump_json(exclude=_ONLY_FOR_ROUNDS)}"
        if (weights := dict(self._recent).get(key)) is None:
            self._recent.append((key, starting_state(job).weights))
        else:
            job.folder.save_state(RunState(fingerprint_of(job), weights, weights))


def _inherited(task: ServerTask, init: ModelFile) -> np.ndarray:
    """The initial model's weights. Characters that are new to it get fresh ones."""
    old = task.family.inherited(init, task.spec)
    weights, layout = task.keras.initial_weights.copy(), task.keras.layout
    for tensor, values in zip(layout.tensors, layout.split(weights), strict=True):
        source = old.get(tensor.name)
        if source is not None and source.shape == tensor.shape:
            values[...] = source
        elif source is not None and tensor.name.startswith((f"{CLASS_LAYER}/", "embedding/")):
            values *= 0.1
            values[..., : source.shape[-1]] = source
        else:
            note(f"{tensor.name} starts afresh: the labels are longer than the initial model's.")
    if added := task.spec.alphabet[len(init.spec.alphabet) :]:
        note(f"The alphabet grows by {len(added)} characters: {added[:60]}")
    return weights


def begin(job: Job, overwrite: bool, shared: WarmStarts | None = None) -> None:
    """The first write to the run's folder, once its input is known to be good."""
    if overwrite:
        job.folder.clear()
    job.folder.save_recipe(job.plan.recipe)
    if shared is not None:
        shared.provide(job)
