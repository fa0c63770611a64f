"""The ServerApp and its round: the same in a simulation and with real devices."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from fedocr.federation.server.strategies import aggregate
from fedocr.federation.steps.carrier import Cohort
from fedocr.federation.steps.noise import private_round
from fedocr.federation.wire.exchange import Exchange
from fedocr.federation.wire.messages import Request, Tally
from fedocr.run.job import Job
from fedocr.run.loop import run_rounds
from fedocr.run.state import RunState

CLIENT_EVALUATIONS = 8
"""How often in a run the clients score their held-out lines."""
PANEL = 200
"""The most clients that are asked for a score. They are the same ones each time."""


def make_server_app(job_of: Callable[[Context], Job]) -> ServerApp:
    """The app trains the job's rounds. The result is the checkpoint in the job's folder."""
    app = ServerApp()

    @app.main()
    def main(grid: Grid, context: Context) -> None:
        job = job_of(context)
        run_rounds(job, partial(federated_round, job, grid))

    return app


def federated_round(job: Job, grid: Grid, state: RunState) -> tuple[RunState, dict[str, Any]]:
    """Sample, train, validate, aggregate, evaluate. Short of a quorum, the weights stay."""
    recipe, number, layout = job.recipe, state.round + 1, job.network.layout
    if recipe.dp_epsilon:
        return private_round(job, grid, state)
    nodes = sorted(grid.get_node_ids(), key=job.name_of)
    rng = np.random.default_rng([recipe.seed, 4, number])
    chosen = np.sort(rng.permutation(len(nodes))[: recipe.need("clients_per_round")])
    common = Request(number, state.weights, mask=state.mask, clip=recipe.clip_norm, codec=job.codec)
    exchange = Exchange(grid, number, job.deadline)
    rehearsed = job.rehearse(state, number)
    cohort = Cohort.train(job, exchange, common, {nodes[i]: 1 + int(i) for i in chosen})
    counted = len(cohort.nodes) >= recipe.need("quorum")
    if counted:
        rate = job.rate(number)
        change, memory = aggregate(recipe, layout, cohort.updates, number, state.memory, rate)
        state = replace(state, weights=state.moved_by(rehearsed(change), layout), memory=memory)
    record = {"counted": counted, "loss": cohort.loss} | cohort.attendance(job, exchange)
    # A site's own score would show the server what secure aggregation hides.
    if job.is_due(number, CLIENT_EVALUATIONS) and not recipe.secure_aggregation:
        record |= _evaluate_on_clients(job, exchange, nodes, state)
    return state, record | exchange.traffic(job.name_of)


def _evaluate_on_clients(
    job: Job, exchange: Exchange, nodes: list[int], state: RunState
) -> dict[str, Any]:
    request = Request(exchange.round, job.reading_weights(state.weights), mask=state.mask)
    panel = np.sort(np.random.default_rng([job.recipe.seed, 15]).permutation(len(nodes))[:PANEL])
    requests = dict.fromkeys((nodes[index] for index in panel), request.content())
    tallies = exchange.ask("evaluate", requests, Tally.parse)
    scored = {job.name_of(node): tally for node, tally in tallies.items() if tally.lines}
    if not scored:
        return {}
    lines, right = np.sum([(tally.lines, tally.right) for tally in scored.values()], axis=0)
    return {
        "held_out_accuracy": float(right / lines),
        "clients": {
            name: {"lines": tally.lines, "line_accuracy": tally.right / tally.lines}
            for name, tally in scored.items()
        },
    }
