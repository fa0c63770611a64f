"""The server's half of telling writers apart."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedocr.core.spec import ModelSpec
from fedocr.data.lines import Lines
from fedocr.tasks.server import ServerTask, Workload
from fedocr.tasks.signature.device.objective import hold_out, writer_batches
from fedocr.tasks.signature.device.scans import fitted, ink_of
from fedocr.tasks.signature.device.strokes import signatures
from fedocr.training.objective import Batch, Tally
from fedocr.training.settings import LocalSettings

CENTRAL_STEPS, CENTRAL_BATCH = 50, 48
CLIENT_STEPS, CLIENT_BATCH = 3, 32
PRIVATE_WARM_STEPS, MOST_CLIENTS = 1000, 200


@dataclass(frozen=True)
class SignatureTask(ServerTask):
    is_private: bool = False
    """Noised rounds move the weights little, so they start from made-up signatures."""

    def workload(self, lines: int, clients: int | None) -> Workload:
        steps, batch = (CLIENT_STEPS, CLIENT_BATCH) if clients else (CENTRAL_STEPS, CENTRAL_BATCH)
        cohort = clients and min(clients, MOST_CLIENTS)
        seen = min(max(180 * lines, 30_000), 200_000)
        settings = {
            "learning_rate": 0.008,
            "weight_decay": 0.15,
            "local_steps": steps,
            "batch_size": batch,
            "clients_per_round": cohort,
            "rounds": math.ceil(seen / (steps * batch * (cohort or 1))),
        }
        return Workload(seen, PRIVATE_WARM_STEPS * self.is_private, settings=settings)

    def made_up_tally(self, weights: np.ndarray) -> Tally:
        """Of writers that the warm start has not seen."""
        train, held_out = hold_out(self._made_up(40, 12, 2), np.random.default_rng(self.seed))
        return self.objective.tally(self.keras, weights, train, held_out)

    def _made_up(self, writers: int, each: int, part: int) -> Lines:
        """From seeds beyond those of `signature synth`."""
        scans = signatures(writers, range(each), 2**32 * part + self.seed)
        inks = ((fitted(ink_of(scan), self.spec), writer) for scan, writer in scans)
        return Lines.of(inks, self.spec.height)

    @cached_property
    def _generated(self) -> Lines:
        return self._made_up(200, 8, 1)

    def generated_batches(
        self, spec: ModelSpec, settings: LocalSettings, hardness: float = 1.0
    ) -> Iterator[Batch]:
        return writer_batches(self._generated, settings)
