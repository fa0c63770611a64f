"""The state that a run starts from: its checkpoint, a model file, or a warm start."""

import hashlib
from pathlib import Path

import numpy as np

from fedocr.errors import UserError
from fedocr.models.family import CLASS_LAYER
from fedocr.run.defaults import WARM_START_BATCH
from fedocr.run.job import Job
from fedocr.run.progress import progress
from fedocr.run.state import RunState
from fedocr.runtime.modelfile import ModelFile
from fedocr.terminal import note
from fedocr.training.settings import LocalSettings
from fedocr.training.warm_start import warm_start

WARM_START_RATES = {"muon": 0.005, "adam": 0.003}


def load_init(path: Path | None) -> ModelFile | None:
    if path is None:
        return None
    model = ModelFile.load(path)
    if model.weights is None:
        raise UserError(f"{path} is compressed, and can only read. Give --init its source model.")
    return model


def starting_state(job: Job) -> RunState:
    fingerprint = hashlib.sha256(f"{job.spec}{job.data_digest}".encode()).hexdigest()
    if state := job.folder.load_state():
        if state.fingerprint != fingerprint:
            raise UserError(
                f"the lines or the model have changed since the run in {job.folder.path} began. "
                "Put them back, or start a new run."
            )
        note(f"Resuming after round {state.round}.")
        return state
    weights = _inherited(job, job.init) if job.init else job.keras.initial_weights
    if steps := job.recipe.warm_start_steps:
        optimizer = "muon" if job.recipe.optimizer == "muon" else "adam"
        settings = LocalSettings(
            steps=steps,
            batch_size=WARM_START_BATCH,
            optimizer=optimizer,  # type: ignore[arg-type]
            learning_rate=WARM_START_RATES[optimizer],
            weight_decay=job.recipe.need("weight_decay"),
            seed=job.recipe.seed,
        )
        network = job.network
        with progress("warm start", steps) as advance:
            weights = warm_start(
                network, weights, job.generated, settings, lambda loss: advance(f"loss {loss:.2f}")
            )
    state = RunState(fingerprint, weights, weights)
    job.folder.save_state(state)
    return state


def _inherited(job: Job, init: ModelFile) -> np.ndarray:
    """The initial model's weights. Characters that are new to it get fresh ones."""
    assert init.weights is not None
    old = {
        t.name: w for t, w in zip(init.layout.tensors, init.layout.split(init.weights), strict=True)
    }
    weights, layout = job.keras.initial_weights.copy(), job.keras.layout
    for tensor, values in zip(layout.tensors, layout.split(weights), strict=True):
        source = old.get(tensor.name)
        if source is not None and source.shape == tensor.shape:
            values[...] = source
        elif source is not None and tensor.name.startswith(f"{CLASS_LAYER}/"):
            values *= 0.1
            values[..., : source.shape[-1]] = source
        else:
            note(f"{tensor.name} starts afresh: the labels are longer than the initial model's.")
    if added := job.spec.alphabet[len(init.spec.alphabet) :]:
        note(f"The alphabet grows by {len(added)} characters: {added[:60]}")
    return weights
