"""`fedocr signature train`, from labelled scans to a calibrated model file."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fedocr.core.errors import RunError, UserError
from fedocr.core.files import write_json
from fedocr.core.progress import progress
from fedocr.core.sample import Sample
from fedocr.core.spec import ModelSpec, Task
from fedocr.core.terminal import note
from fedocr.data.lines import usual_aspect
from fedocr.models.export import read_graph
from fedocr.models.keras_network import KerasNetwork
from fedocr.run.job import worker_count, worker_pool
from fedocr.runtime.modelfile import ModelFile
from fedocr.simulation.signature_rounds import Federation
from fedocr.tasks.signature.device.matching import calibrated_threshold, error_rates
from fedocr.tasks.signature.device.objective import ByWriter, Holder, by_writer, hold_out
from fedocr.tasks.signature.device.scans import fitted, labelled_ink, load_ink
from fedocr.tasks.signature.device.verifier import THRESHOLD
from fedocr.tasks.signature.server.network import OPTIONS, Embedder
from fedocr.training.local import cosine
from fedocr.training.settings import LocalSettings

SUMMARY_FORMAT = 1
MODEL = "geotrnet-signature"
LEARNING_RATE, WEIGHT_DECAY = 0.008, 0.15
CENTRAL_STEPS, CENTRAL_BATCH = 50, 48
CLIENT_STEPS, CLIENT_BATCH = 3, 32


def train(
    samples: Sequence[Sample],
    out: Path,
    clients: int | None = None,
    rounds: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    skip_bad: bool = False,
) -> dict[str, Any]:
    """Centrally, unless there are `clients`. Writes the model and the summary, and gives that."""
    spec = Embedder().design(MODEL, Task("", 0, 0, usual_aspect(samples, load_ink)), OPTIONS)
    scans = by_writer((name, fitted(ink, spec)) for name, ink in labelled_ink(samples, skip_bad))
    rng = np.random.default_rng([seed, 1])
    hands = _deal(scans, clients or 1, rng)
    network = KerasNetwork(spec, seed, Embedder())
    holders = [Holder(network, *hold_out(hand, rng)) for hand in hands]
    examples, total = sum(holder.examples for holder in holders), sum(map(len, scans.values()))
    note(
        f"{total:,} scans by {len(scans)} writers, {total - examples:,} of them held out. "
        f"{network.layout.size:,} parameters, at {spec.height}x{spec.width} pixels"
    )
    steps, batch = (CLIENT_STEPS, CLIENT_BATCH) if clients else (CENTRAL_STEPS, CENTRAL_BATCH)
    budget = min(max(180 * examples, 30_000), 200_000)  # scans seen
    rounds = rounds or math.ceil(budget / (steps * batch * len(holders)))
    settings = LocalSettings(
        steps=steps, batch_size=batch, learning_rate=LEARNING_RATE, weight_decay=WEIGHT_DECAY
    )
    with worker_pool(workers) as pool:
        federation = Federation(holders, pool, worker_count(workers)) if clients else None
        weights = _fit(federation or holders[0], network.initial_weights, settings, rounds, seed)
        counts = (federation or holders[0]).distance_counts(weights)
    threshold = calibrated_threshold(counts)
    _model_file(spec, network, weights, threshold).save(out / "model.fedocr")
    summary = {
        "format": SUMMARY_FORMAT,
        "model": MODEL,
        "parameters": network.layout.size,
        "writers": len(scans),
        "signatures": total,
        "clients": clients,
        "rounds": rounds,
        "seed": seed,
        "threshold": threshold,
        "calibration": {"signatures": total - examples} | error_rates(counts, threshold),
        "bytes_up": federation.exchange.bytes_up if federation else 0,
        "bytes_down": federation.exchange.bytes_down if federation else 0,
    }
    write_json(out / "summary.json", summary)
    return summary


def _deal(scans: ByWriter, holders: int, rng: np.random.Generator) -> list[ByWriter]:
    """A writer's scans stay together. To calibrate, a holder needs true and false claims."""
    repeated = [writer for writer in sorted(scans) if len(scans[writer]) > 1]
    if len(repeated) < 2 * holders:
        cure = f"Lower --clients to {len(repeated) // 2}." if len(repeated) > 1 else ""
        raise UserError(
            f"{len(repeated)} of the {len(scans)} writers have two scans or more, and "
            f"{2 * holders} must. " + (cure or "Check that `text` names each scan's writer.")
        )
    order = [repeated[index] for index in rng.permutation(len(repeated))]
    order += sorted(scans.keys() - set(repeated))
    return [{writer: scans[writer] for writer in order[i::holders]} for i in range(holders)]


def _fit(
    trainee: Holder | Federation,
    weights: np.ndarray,
    settings: LocalSettings,
    rounds: int,
    seed: int,
) -> np.ndarray:
    with progress("round", rounds) as advance:
        for done in range(rounds):
            rate = settings.learning_rate * cosine(done / rounds)
            own = {"learning_rate": rate, "seed": seed + 2**32 * done}
            weights, loss = trainee.fit(weights, settings.model_copy(update=own))
            if not np.isfinite(weights).all():
                raise RunError(f"training diverged in round {done + 1}. Try another --seed.")
            advance(f"loss {loss:.3f}")
    return weights


def _model_file(
    spec: ModelSpec, network: KerasNetwork, weights: np.ndarray, threshold: float
) -> ModelFile:
    arrays = {THRESHOLD: np.array([threshold])}
    return ModelFile(spec, network.layout, read_graph(network, weights), arrays=arrays)
