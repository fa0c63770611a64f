"""The run of `simulation_speed.py` in pfl-research, on PyTorch: the same network, lines and steps.

python benchmarks/pfl_peer.py LABELS CLIENTS COHORT ROUNDS RATE

It needs `pfl`, `torch` and `pillow`, and nothing of fedocr. Each round prints a line of JSON.
"""

import csv
import json
import logging
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from pfl.aggregate.simulate import SimulatedBackend
from pfl.aggregate.weighting import WeightByDatapoints
from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
from pfl.callback.base import TrainingProcessCallback
from pfl.data import FederatedDataset, get_user_sampler
from pfl.data.dataset import Dataset
from pfl.hyperparam import NNEvalHyperParams, NNTrainHyperParams
from pfl.metrics import Metrics, Weighted
from pfl.model.pytorch import PyTorchModel
from PIL import Image
from torch import nn

HEIGHT, WIDTH, DIGITS, CLASSES = 32, 160, 8, 11
PARAMETERS = 80_411


class GeoTRNetConv(nn.Module):
    """fedocr's `geotrnet-conv`, layer for layer."""

    def __init__(self) -> None:
        super().__init__()
        self.stem = nn.ModuleList(
            [
                nn.Conv2d(1, 16, 4, 2, 1),
                nn.Conv2d(16, 32, 3, 2, 1),
                nn.Conv2d(32, 32, 3, (2, 1), 1),
                nn.Conv2d(32, 64, 3, (2, 1), 1),
            ]
        )
        self.embed = nn.Conv1d(128, 64, 1)
        self.blocks = nn.ModuleList(nn.Conv1d(64, 64, 3, padding=d, dilation=d) for d in (1, 2, 4))
        self.classes = nn.Conv1d(64, CLASSES, 3, padding=1)
        self.positions = nn.Linear(WIDTH // 4, DIGITS, bias=False)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        for layer in self.stem:
            x = layer(x).relu()
        x = self.embed(x.flatten(1, 2)).relu()
        for block in self.blocks:
            x = x + block(x).relu()
        return self.positions(self.classes(x))  # [lines, classes, digits]

    def loss(self, images: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        return DIGITS * nn.functional.cross_entropy(self(images), labels.long())

    @torch.no_grad()
    def metrics(self, images: torch.Tensor, labels: torch.Tensor) -> dict[str, Weighted]:
        return {"loss": Weighted(self.loss(images, labels).item(), 1)}


class Unscored(FederatedAveraging):
    """pfl would score every client before and after the first round, which fedocr does not."""

    def get_next_central_contexts(self, model, iteration, *arguments, **options):
        contexts, *rest = super().get_next_central_contexts(model, iteration, *arguments, **options)
        return contexts and tuple(replace(c, do_evaluation=False) for c in contexts), *rest


class Clock(TrainingProcessCallback):
    def after_central_iteration(self, aggregate_metrics, model, *, central_iteration):
        print(json.dumps({"time": time.time(), "cpu": time.process_time()}), flush=True)
        return False, Metrics()


def load(labels: Path) -> tuple[np.ndarray, np.ndarray]:
    """Bytes and their labels. A client's lines become floats only in its turn, as in fedocr."""
    with labels.open(newline="") as stream:
        rows = list(csv.DictReader(stream))
    images = np.empty((len(rows), 1, HEIGHT, WIDTH), np.uint8)
    for image, row in zip(images, rows, strict=True):
        with Image.open(labels.parent / row["path"]) as opened:
            image[0] = opened.convert("L").resize((WIDTH, HEIGHT), Image.Resampling.BILINEAR)
    return images, np.array([[int(digit) + 1 for digit in row["text"]] for row in rows])


def main(labels: str, clients: str, cohort: str, rounds: str, rate: str) -> None:
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    images, targets = load(Path(labels))
    parts = np.array_split(np.arange(len(images)), int(clients))

    def lines_of(client: int) -> Dataset:
        x = images[parts[client]] / np.float32(255)
        x = (x - x.mean((2, 3), keepdims=True)) / (x.std((2, 3), keepdims=True) + np.float32(0.02))
        return Dataset([x, targets[parts[client]]])

    data = FederatedDataset(lines_of, get_user_sampler("random", list(range(len(parts)))))
    network = GeoTRNetConv()
    assert sum(p.numel() for p in network.parameters()) == PARAMETERS
    model = PyTorchModel(network, torch.optim.SGD, torch.optim.SGD(network.parameters(), 1.0))
    Unscored().run(
        NNAlgorithmParams(int(rounds), 10**6, int(cohort), 0),
        SimulatedBackend(data, None, [WeightByDatapoints()]),
        model,
        NNTrainHyperParams(
            local_batch_size=8,
            local_num_epochs=None,
            local_learning_rate=float(rate),
            local_num_steps=2,
        ),
        NNEvalHyperParams(local_batch_size=8),
        callbacks=[Clock()],
        send_metrics_to_platform=False,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
