"""The state that a run starts from: its checkpoint, a model file, or a warm start."""

import hashlib
from pathlib import Path

import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.terminal import note
from fedocr.models.family import CLASS_LAYER
from fedocr.run.job import Job
from fedocr.run.stages import warm_start
from fedocr.run.warm_cache import warm_weights
from fedocr.runtime.modelfile import ModelFile
from fedocr.tasks.server import ServerTask
from fedocr.training.state import RunState, StageState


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
        state = warm_start(job, state)
    else:
        weights, inits = job.initial_weights, job.init.parts if job.init else ()
        for part, span, init in zip(job.task.parts, job.spans(), inits, strict=False):
            weights[span] = _inherited(part, init)
        if any(job.plan.server.warm_steps):
            cold = RunState(fingerprint, weights, weights, stage=StageState())
            weights = warm_weights(job, weights, lambda: warm_start(job, cold).weights)
        state = RunState(fingerprint, weights, weights)
    job.folder.save_state(state)
    return state


def _inherited(task: ServerTask, init: ModelFile) -> np.ndarray:
    """The initial model's weights. Characters that are new to it get fresh ones."""
    old = task.family.inherited(init, task.spec)
    weights, layout = task.blueprint.initial_weights.copy(), task.blueprint.layout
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


def begin(job: Job, overwrite: bool) -> None:
    """The first write to the run's folder, once its input is known to be good."""
    if overwrite:
        job.folder.clear()
    job.folder.save_recipe(job.plan.recipe)
