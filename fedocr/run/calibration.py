"""The end of a run: from held-out readings, counted by confidence, to the model's curve."""

import numpy as np

from fedocr.core.terminal import note
from fedocr.data.lines import Lines
from fedocr.run.job import Job
from fedocr.runtime.calibration import Calibration, Doubt
from fedocr.training.state import RunState


def doubt_of(job: Job, state: RunState, own: Lines | None = None) -> tuple[Doubt, int]:
    """And how many lines calibrate it: the clients', or in a central run the trainer's `own`."""
    last = state.history[-1].get("calibration", {}) if state.history else {}
    counts = {name: np.array(row) for name, row in last.items()}
    if own and job.plan.recipe.calibrate:
        weights = job.reading_weights(state.weights)
        counts = job.task.objective.confidence_tally(job.network, weights, own)
    lines = int(counts["band_lines"].sum()) if counts else 0
    curve = Calibration.fit(counts) if lines else None
    if not curve and job.init and job.init.doubt.calibration:
        note("No held-out lines calibrate this model, and the curve of --init does not carry over.")
    return Doubt(bool(job.plan.schedule.local.careless), curve), lines
