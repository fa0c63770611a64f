"""Right-to-left labels that are in another order than the run takes them to be."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from fedocr.core.direction import has_rtl
from fedocr.core.preprocess import inputs_of
from fedocr.core.terminal import note
from fedocr.data.lines import Lines
from fedocr.run.folder import RunFolder
from fedocr.run.job import Job
from fedocr.run.recipe import Recipe
from fedocr.run.start import starting_state
from fedocr.runtime.coding import coding_for
from fedocr.simulation.given import Given

Runner = Callable[[Recipe, RunFolder, bool, Given], dict[str, Any]]
PROBED_LINES, LEAST_LINES, MOSTLY = 48, 8, 0.8
ADVANTAGE = 1.0
"""In nats a character. A network that cannot read the lines yet gives neither order as much."""


class _VisualLabels(Exception):
    pass


def in_either_order(run: Runner) -> Runner:
    """Begins a run again if `check_label_order` finds its labels to run from the left."""

    @wraps(run)
    def either(recipe: Recipe, folder: RunFolder, overwrite: bool, given: Given) -> dict[str, Any]:
        try:
            return run(recipe, folder, overwrite, given)
        except _VisualLabels:
            note(
                "The labels list the characters from the left, so the run begins again with "
                "--direction visual. Its readings will be in that order too."
            )
        return run(recipe.model_copy(update={"direction": "visual"}), folder, True, given)

    return either


def check_label_order(job: Job, lines: Lines, asked: Recipe) -> None:
    """By how the warm start reads them. In a private run, nothing may follow from the lines."""
    spec = job.task.spec
    if job.plan.is_private or not has_rtl(spec.alphabet):
        return
    if (state := starting_state(job)).round:
        return
    probed = job.task.objective.lines_in(lines.sample(PROBED_LINES), job.network, state.weights)
    chosen = [p for p, text in enumerate(probed.texts) if has_rtl(text) and text != text[::-1]]
    if len(chosen) < LEAST_LINES:
        return
    probed, coding = probed.select(np.array(chosen)), coding_for(spec)
    inputs = inputs_of(probed, spec)
    rows = job.network.forward(state.weights, inputs)
    given, backwards = (
        coding.log_likelihood(rows, coding.encode([text[::step] for text in probed.texts]))
        for step in (1, -1)
    )
    advantage = (backwards - given) / [len(text) for text in probed.texts]
    if (advantage > 0).mean() < MOSTLY or np.median(advantage) < ADVANTAGE:
        return
    if spec.direction != "visual" and not (asked.direction or asked.init):
        raise _VisualLabels
    other = "rtl" if spec.direction == "visual" else "visual"
    note(
        f"warning: the labels fit their images far better backwards, so this run will learn "
        f"little. Give --direction {other}."
    )
