"""A round under differential privacy. Clients reach its outcome through the noised sum alone."""

import hashlib
import os
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from flwr.app import Message, RecordDict
from flwr.serverapp import Grid

from fedocr.core.terminal import note
from fedocr.federation.server.strategies import aggregate
from fedocr.federation.steps import sums as steps
from fedocr.federation.steps.carrier import Cohort, settings_for
from fedocr.federation.steps.compression import Upload
from fedocr.federation.wire.exchange import Exchange
from fedocr.federation.wire.flower_internals import content_bytes
from fedocr.federation.wire.messages import Request, Update
from fedocr.privacy.ledger import Ledger
from fedocr.privacy.mechanism import Mechanism, ledger_path
from fedocr.run.job import Job
from fedocr.run.loop import StopTraining
from fedocr.run.options import PLACEMENT
from fedocr.run.state import RunState

RUN, CLIP = "dp_run", "dp_clip"
"""In the state's memory: the run's name in the ledger, and the current clip norm."""


def private_round(job: Job, grid: Grid, state: RunState) -> tuple[RunState, dict[str, Any]]:
    """There is no quorum: a round that counted only with enough clients would tell how many."""
    recipe, number, layout = job.recipe, state.round + 1, job.network.layout
    mechanism, run = Mechanism(recipe), run_name(state) or _new_name(job)
    spent = StopTraining(f"the privacy budget of epsilon = {recipe.dp_budget:g} allows no more.")
    book = Ledger.load(ledger_path(recipe, job.folder.path))
    if mechanism.rounds_left(book, run) <= 0 and not mechanism.repeats(book, run, number):
        raise spent
    clip = float(state.memory.get(CLIP, recipe.need("clip_norm")))
    common = Request(
        number, state.weights, mask=state.mask, clip=clip, private=True, codec=job.codec
    )
    # A site that has come back under a second node id must still count only once.
    by_name = {job.name_of(node): node for node in grid.get_node_ids()}
    trainees = {by_name[name]: trainee for trainee, name in enumerate(sorted(by_name), 1)}
    chosen = mechanism.sample(list(trainees), number)
    exchange, rehearsed = Exchange(grid, number, job.deadline), job.rehearse(state, number)
    cohort = Cohort.train(job, exchange, common, {node: trainees[node] for node in chosen})

    # An aborted round is paid for too: the accounting assumes that no sample is drawn again.
    if not mechanism.charge(job.folder.path, run, number):
        raise spent
    weights, memory = state.weights, state.memory
    record: dict[str, Any] = {"counted": not cohort.aborted, "loss": None, "clip_norm": clip}
    if cohort.total is not None:
        scale = recipe.need("dp_step") * job.rate(number) / clip
        mean, clip = mechanism.release(cohort.total, clip, number)
        noised = Update(steps.spread(scale * mean, common, layout), 1)
        change, memory = aggregate(recipe, layout, [noised], number, memory, job.rate(number))
        weights = state.moved_by(rehearsed(change), layout)
    memory = memory | {RUN: np.frombuffer(bytes.fromhex(run), np.uint8), CLIP: np.array(clip)}
    if recipe.secure_aggregation:  # The accounting takes the cohort as known.
        record |= cohort.attendance(job, exchange) | exchange.traffic(job.name_of)
    else:
        record |= _blind_record(job, exchange, common)
    return replace(state, weights=weights, memory=memory), record


def run_name(state: RunState) -> str | None:
    return state.memory[RUN].tobytes().hex() if RUN in state.memory else None


def _new_name(job: Job) -> str:
    if not job.recipe.dp_seeded_noise:
        return os.urandom(8).hex()
    settings = job.recipe.model_dump_json(exclude=PLACEMENT)
    return hashlib.sha256(f"{job.folder.path.resolve()!r}{settings}".encode()).hexdigest()[:16]


def _blind_record(job: Job, exchange: Exchange, common: Request) -> dict[str, Any]:
    """Who took part is a secret, which counts, bytes and time would all give away. The files get
    the expected traffic, and only the operator's terminal hears of trouble.
    """
    reasons = Counter([*exchange.absent.values(), *exchange.rejected.values()])
    for reason, count in reasons.most_common(3):
        if reason != "dropped out":
            note(f"round {common.round}: no update from {count} of the clients: {reason}")
    request = replace(common, settings=settings_for(job, common, 0))
    upload = Upload.of(request, job.network.layout)
    reply = upload.content(Update(common.weights, 1), request, RecordDict())
    up, down = (content_bytes(Message(each, 0, "train")) for each in (reply, request.content()))
    expected = job.recipe.need("clients_per_round")
    return {
        "sampled": None,
        "participants": [],
        "absent": {},
        "rejected": {},
        "bytes_up": expected * up,
        "bytes_down": expected * down,
        "seconds": None,
    }
