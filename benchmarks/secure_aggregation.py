"""The CPU time and error of a secure round, beside an open one and Flower's SecAgg+.

    python benchmarks/secure_aggregation.py [--clients 20] [--weights 50000]

The time is that of the server and all the clients together, without training.
"""

import argparse
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from flwr.app import Context, Message, RecordDict
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import LegacyContext, ServerConfig
from flwr.server.strategy import FedAvg
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow

from fedocr.federation.steps.masking import client, messages, primitives
from fedocr.federation.steps.masking.fixed_point import FixedPoint
from fedocr.federation.steps.masking.server import secure_sum, threshold_for
from fedocr.federation.steps.sums import WeightedSum
from fedocr.federation.wire.exchange import Exchange
from fedocr.federation.wire.messages import Request, Update, refusal
from fedocr.run.recipe import Recipe
from fedocr.simulation.local_grid import RUN_ID, SERVER_NODE, LocalGrid, client_index
from fedocr.simulation.roster import simulated_member, simulated_roster

REPEATS = 3
Outcome = tuple[np.ndarray, int | None]
"""The weighted mean of the changes, and the bytes sent up."""


def fedocr_round(
    updates: list[Update], secure: bool, dropouts: int = 0, signed: bool = True
) -> Outcome:
    size, app = len(updates[0].change), ClientApp()
    summed, request = WeightedSum(np.ones(size, bool)), Request(1, np.zeros(size, "f4"))
    coding = FixedPoint(summed.size, *summed.limits)
    recipe = Recipe(clients=len(updates), secure_aggregation=secure and signed)
    client.add_steps(app, partial(simulated_member, recipe))

    @app.train()
    def train(message: Message, context: Context) -> Message:
        if (index := client_index(context.node_id)) < dropouts:
            return refusal(message, "dropped out")
        if not messages.is_secure(message.content):
            return Message(updates[index].content(None), reply_to=message)
        mask = client.masker(message.content, context)
        summand = summed.summand(updates[index])
        return Message(mask(summand, coding), reply_to=message)

    with ThreadPoolExecutor(1) as pool:
        exchange = Exchange(LocalGrid(app, len(updates), pool), 1)
        exchange.grid.roster = simulated_roster(recipe)
        requests = {node: request.content() for node in exchange.grid.get_node_ids()}
        if secure:
            total, _ = secure_sum(exchange, requests, coding, quorum=1)
            return total[:-1] / total[-1], exchange.bytes_up
        valid = exchange.ask("train", requests, partial(Update.parse, size=size, mask=None))
        return mean_of(list(valid.values())), exchange.bytes_up


class EagerGrid(LocalGrid):
    """Flower's workflow goes through the replies twice."""

    def send_and_receive(self, *given: Any, **named: Any) -> Any:
        return list(super().send_and_receive(*given, **named))


def flower_round(updates: list[Update]) -> Outcome:
    class Client(NumPyClient):
        def __init__(self, context: Context) -> None:
            self.update = updates[client_index(context.node_id)]

        def fit(self, parameters: object, config: object) -> tuple[list[np.ndarray], int, dict]:
            return [self.update.change], self.update.examples, {}

    def own_copy(message: Message, context: Context, inner: Callable[..., Message]) -> Message:
        message.content = deepcopy(message.content)  # The mod consumes what all clients are sent.
        return inner(message, context)

    app = ClientApp(lambda context: Client(context).to_client(), mods=[own_copy, secaggplus_mod])
    start, count = ndarrays_to_parameters([np.zeros_like(updates[0].change)]), len(updates)
    strategy = FedAvg(fraction_evaluate=0, min_available_clients=count, initial_parameters=start)
    with ThreadPoolExecutor(1) as pool:
        grid = EagerGrid(app, count, pool)
        context = LegacyContext(
            Context(RUN_ID, SERVER_NODE, {}, RecordDict(), {}), ServerConfig(num_rounds=1), strategy
        )
        DefaultWorkflow(SecAggPlusWorkflow(1.0, threshold_for(count, 1)))(grid, context)
    return context.state.array_records["parameters"].to_numpy_ndarrays()[0], None


def mean_of(updates: list[Update]) -> np.ndarray:
    changes = np.array([update.change for update in updates], np.float64)
    return np.average(changes, 0, [update.examples for update in updates])


def report(name: str, play: Callable[[], Outcome], truth: np.ndarray) -> None:
    seconds = []
    for _ in range(REPEATS):
        primitives._lagrange_weights.cache_clear()  # As if each round had other survivors.
        began = time.process_time()
        mean, sent = play()
        seconds.append(time.process_time() - began)
    traffic = f", {sent / 1e6:.2f} MB up" if sent else ""
    error = np.abs(mean - truth).max()
    print(f"{name}: {np.median(seconds):.3f} s of CPU, largest error {error:.1e}{traffic}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--clients", type=int, default=20)
    parser.add_argument("--weights", type=int, default=50_000)
    given, rng = parser.parse_args(), np.random.default_rng(0)
    updates = [
        Update(rng.normal(0, 0.05, given.weights).astype("f4"), int(rng.integers(10, 1000)))
        for _ in range(given.clients)
    ]
    truth, lost = mean_of(updates), given.clients // 4
    report("open", partial(fedocr_round, updates, False), truth)
    report("unsigned", partial(fedocr_round, updates, True, signed=False), truth)
    report("signed", partial(fedocr_round, updates, True), truth)
    dropping = partial(fedocr_round, updates, True, lost)
    report(f"signed, {lost} dropouts", dropping, mean_of(updates[lost:]))
    report("Flower's SecAgg+", partial(flower_round, updates), truth)


if __name__ == "__main__":
    main()
