"""The loop over rounds, with a checkpoint after each, for federated and central runs alike."""

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fedocr.core.errors import RunError, StopTraining
from fedocr.core.progress import progress
from fedocr.core.terminal import note, printable
from fedocr.release.pruning import mask_for_round
from fedocr.run.job import Job
from fedocr.run.start import starting_state
from fedocr.training.objective import Objective
from fedocr.training.records import RoundRecord, line_accuracy
from fedocr.training.state import RunState

PlayRound = Callable[[RunState], tuple[RunState, RoundRecord]]
"""From a state to the next one, and the round's record for `rounds.jsonl`."""

CURVE_POINTS = 40
PATIENCE = 10
"""Rounds in a row without a quorum that end a run."""


def run_rounds(job: Job, play: PlayRound) -> RunState:
    state, rounds, status = starting_state(job), job.plan.schedule.rounds, ""
    with progress("round", rounds, state.round) as advance:
        while state.round < rounds:
            began, number = time.monotonic(), state.round + 1
            try:
                state, record = play(_pruned(job, state, number))
            except StopTraining as reason:
                note(f"Stopping after round {state.round}: {reason}")
                break
            if not np.isfinite(state.weights).all():
                raise RunError(f"training diverged in round {number}. Lower the learning rate.")
            if job.test and job.plan.schedule.is_due(number, CURVE_POINTS):
                record["test"] = _curve_point(job, state.weights)
            if state.mask is not None:
                record["sparsity"] = float(1 - state.mask.mean())
            timed: RoundRecord = {"round": number, "seconds": round(time.monotonic() - began, 3)}
            record = timed | record
            state = replace(state, history=(*state.history, record))
            _note_trouble(state, rounds)
            job.folder.save_state(state)
            accuracy = line_accuracy(record)
            status = status if accuracy is None else f"line accuracy {accuracy:.1%}"
            advance(status)
    return state


def starting_scores(job: Job, state: RunState) -> RoundRecord:
    """Round 0 of the curves. `rounds.jsonl` has no line for it, as its lines count the rounds."""
    start: RoundRecord = {"test": _curve_point(job, state.start_weights)} if job.test else {}
    if state.history and (asked := state.history[0].get("start")):
        start["held_out_accuracy"] = asked["held_out_accuracy"]
    return start


def _curve_point(job: Job, weights: np.ndarray) -> dict[str, Any]:
    assert job.test
    # Dear examples, as frames are, are few. A curve with fewer points can afford more of them.
    usual, points = job.task.objective.curve_examples, max(job.plan.schedule.rounds, 1)
    afforded = min(usual * CURVE_POINTS // points, Objective.curve_examples)
    lines = job.test.sample(max(usual, afforded))
    return job.task.objective.test_scores(job.network, job.reading_weights(weights), lines)


def _pruned(job: Job, state: RunState, number: int) -> RunState:
    """The server sets the mask that the round trains under."""
    if not (final := job.plan.recipe.prune):
        return state
    mask = mask_for_round(state.weights, job.layout, final, number, job.plan.schedule.rounds)
    return replace(state, weights=np.where(mask, state.weights, 0), mask=mask)


def _note_trouble(state: RunState, rounds: int) -> None:
    record = state.history[-1]
    for name, reason in record.get("rejected", {}).items():
        note(f"round {state.round}: rejected the reply of {name}: {reason}")
    if record["counted"]:
        return
    note(f"round {state.round}: too few valid updates for the quorum, so the model is unchanged")
    recent = state.history[-PATIENCE:]
    if len(recent) == min(PATIENCE, rounds) and not any(past["counted"] for past in recent):
        raise RunError(f"{len(recent)} rounds in a row missed the quorum{_why(record)}")


def _why(record: RoundRecord) -> str:
    failed = record["absent"] | record["rejected"]
    if failed and not record["participants"] and len(failed) >= (record["sampled"] or 0):
        counted = Counter(failed.values()).most_common(3)
        told = "; ".join(f"{count} of {len(failed)}: {reason}" for reason, count in counted)
        return f", as no client took part ({printable(told)}). rounds.jsonl has each one's reason."
    reasons = filter(None, [record.get("aborted"), *sorted(set(failed.values()))])
    return (
        f" ({printable('; '.join(list(reasons)[:3]))}). "
        "Lower --quorum, or see rounds.jsonl for each client's reason."
    )
