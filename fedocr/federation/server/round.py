"""The round: the same for every task, in a simulation and with real devices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from flwr.app import RecordDict

from fedocr.core.seeds import Stream, random_stream
from fedocr.core.spec import Layout
from fedocr.federation.server.aggregator import Aggregator, Moment
from fedocr.federation.steps.base import Call, Carrier, Outcome, Step, Turn
from fedocr.federation.steps.masking.messages import SCORE_PANEL
from fedocr.federation.wire.exchange import Exchange
from fedocr.federation.wire.grid import BaseGrid
from fedocr.federation.wire.messages import Request, parse_tally
from fedocr.privacy.mechanism import Mechanism
from fedocr.runtime import calibration
from fedocr.runtime.rounding import rounded
from fedocr.training.objective import Objective, Tally, summed
from fedocr.training.records import ClientScore, RoundRecord
from fedocr.training.schedule import Schedule
from fedocr.training.state import RunState

CLIENT_EVALUATIONS = 8
"""How often in a run the clients score their held-out lines."""
PANEL = 200
"""The most clients that are asked for a score. They are the same ones each time."""

Blend = Callable[[np.ndarray], np.ndarray]
"""From the clients' change to the one that is applied."""


@dataclass(frozen=True)
class RoundPlan:
    clients_per_round: int
    quorum: int
    steps: Sequence[Step]
    aggregator: Aggregator
    privacy: Mechanism | None
    calibrates: bool = False
    """Whether the last round also sums the clients' counts by confidence."""


@dataclass(frozen=True)
class Round:
    plan: RoundPlan
    schedule: Schedule
    objective: Objective
    layout: Layout
    grid: BaseGrid
    rehearse: Callable[[RunState], Blend]
    """Starts the server's own training, which runs while the clients do."""
    left_out: frozenset[int] = frozenset()
    """Nodes that have no lines, and are asked nothing."""
    asks_scores: bool = True
    """A simulation knows when no client holds any line out."""
    scores_start: bool = False
    """Whether the clients also score the starting weights, in round 1."""

    def play(self, state: RunState) -> tuple[RunState, RoundRecord]:
        """Sample, train, validate, aggregate, evaluate. Short of a quorum, the weights stay."""
        plan, number, nodes = self.plan, state.round + 1, self._nodes()
        order = random_stream(self.schedule.seed, Stream.COHORT, number).permutation(len(nodes))
        exchange, blend = Exchange(self.grid, number, self.grid.deadline), self.rehearse(state)
        outcome = Call(
            Turn(Request(number, state.weights, mask=state.mask), self.layout, plan.steps),
            exchange,
            self.schedule,
            nodes,
            sorted(order[: plan.clients_per_round].tolist()),
            plan.quorum,
            plan.aggregator.needs_each,
            state.steps,
            plan.privacy,
        ).outcome()
        before = state = replace(state, steps=state.steps | outcome.memory)
        if outcome.updates:
            rate = self.schedule.rate(number)
            now = Moment(number, state.weights, self.layout, state.strategy, rate, outcome.sampled)
            change, kept = plan.aggregator(outcome.updates, now)
            state = replace(
                state, weights=state.moved_by(blend(change), self.layout), strategy=kept
            )
        record = self._attendance(outcome, exchange)
        if self.scores_start and number == 1 and (start := self._scores(exchange, nodes, before)):
            record["start"] = start
        if self.schedule.is_due(number, CLIENT_EVALUATIONS):
            record |= self._scores(exchange, nodes, state)
        if plan.calibrates and number == self.schedule.rounds:
            counts = self._summed(exchange, nodes, state, by_confidence=True)
            record["calibration"] = {name: row.tolist() for name, row in counts.items()}
        return state, outcome.disclose(record | exchange.traffic(self.grid.name_of))

    def tally(self, state: RunState) -> tuple[Tally, Exchange]:
        """The sum of the clients' tallies, under masks if their updates are, and its traffic.
        It is empty in a private run, as no noise covers it.
        """
        exchange = Exchange(self.grid, state.round, self.grid.deadline)
        return self._summed(exchange, self._nodes(), state), exchange

    def _summed(
        self, exchange: Exchange, nodes: list[int], state: RunState, by_confidence: bool = False
    ) -> Tally:
        if self.plan.privacy:
            return {}
        requests = self._panel(exchange, nodes, state, by_confidence)
        counts = calibration.COUNTS if by_confidence else self.objective.counts
        earlier = [sites for record in state.history for sites in record.get("scored", ())]
        return self._carrier.gather_tallies(exchange, requests, counts, earlier)

    @property
    def _carrier(self) -> Carrier:
        return next((step for step in self.plan.steps if isinstance(step, Carrier)), Carrier())

    def _nodes(self) -> list[int]:
        """A site that has come back under a second node id must still count only once."""
        by_name = {self.grid.name_of(node): node for node in self.grid.get_node_ids()}
        return [by_name[name] for name in sorted(by_name) if by_name[name] not in self.left_out]

    def _attendance(self, outcome: Outcome, exchange: Exchange) -> RoundRecord:
        name_of = self.grid.name_of
        record: RoundRecord = {
            "counted": bool(outcome.updates),
            "loss": outcome.loss,
            "sampled": len(outcome.sampled),
            "participants": [name_of(node) for node in outcome.participants],
            "absent": {name_of(node): reason for node, reason in exchange.absent.items()},
        }
        if self._carrier.hides_clients:
            record["signed"] = bool(self.grid.roster)
        return record | {"aborted": outcome.aborted} if outcome.aborted else record

    def _panel(
        self, exchange: Exchange, nodes: list[int], state: RunState, by_confidence: bool = False
    ) -> dict[int, RecordDict]:
        weights = rounded(state.weights, self.layout, self.schedule.precision)
        content = Request(
            exchange.round, weights, mask=state.mask, by_confidence=by_confidence
        ).content()
        order = random_stream(self.schedule.seed, Stream.PANEL).permutation(len(nodes))
        is_masked = self._carrier.hides_clients
        size = max(SCORE_PANEL, self.plan.clients_per_round) if is_masked else PANEL
        return {nodes[index]: RecordDict(dict(content)) for index in np.sort(order[:size])}

    def _scores(self, exchange: Exchange, nodes: list[int], state: RunState) -> RoundRecord:
        if not self.asks_scores:
            return {}
        hiding = [step for step in self.plan.steps if step.hides_clients]
        if not hiding:
            return self._client_scores(exchange, nodes, state)
        return self._masked_scores(exchange, nodes, state) if hiding == [self._carrier] else {}

    def _masked_scores(self, exchange: Exchange, nodes: list[int], state: RunState) -> RoundRecord:
        total = self._summed(exchange, nodes, state)
        # Only the sum can be checked, and a bad client can make it anything.
        if not total or not 0 <= total["right"] <= total["lines"] != 0:
            return {}
        return {"held_out_accuracy": _score(total)["line_accuracy"]}

    def _client_scores(self, exchange: Exchange, nodes: list[int], state: RunState) -> RoundRecord:
        parse = partial(parse_tally, lengths=self.objective.counts)
        tallies = exchange.ask("evaluate", self._panel(exchange, nodes, state), parse)
        scored = {self.grid.name_of(node): t for node, t in tallies.items() if t["lines"]}
        if not scored:
            return {}
        return {
            "held_out_accuracy": _score(summed(scored.values()))["line_accuracy"],
            "clients": {name: _score(tally) for name, tally in scored.items()},
        }


def _score(tally: Tally) -> ClientScore:
    lines = tally["lines"].item()
    return {"lines": lines, "line_accuracy": tally["right"].item() / lines}
