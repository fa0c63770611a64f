"""Reading lines, as a task of the round."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fedocr.core.sample import Sample
from fedocr.core.spec import ModelSpec
from fedocr.data.frames import without_unboxed_frames
from fedocr.data.lines import Lines
from fedocr.runtime.metrics import accuracies
from fedocr.runtime.network import Network
from fedocr.tasks.text.device.evaluation import confidence_counts, read_lines
from fedocr.training.batches import batches, labelled_stream
from fedocr.training.objective import Batch, Objective, Tally
from fedocr.training.settings import LocalSettings


class TextObjective(Objective):
    def load(self, samples: Sequence[Sample], spec: ModelSpec, skip_bad: bool) -> Lines:
        return Lines.load(without_unboxed_frames(samples), spec, skip_bad)

    def batches(
        self, lines: Lines, network: Network, weights: np.ndarray, settings: LocalSettings
    ) -> Iterator[Batch]:
        rng = np.random.default_rng(settings.seed)
        stream = labelled_stream(lines, settings.steps * settings.batch_size, network, weights, rng)
        return batches(stream, network.spec, settings, rng)

    def tally(self, network: Network, weights: np.ndarray, train: Lines, held_out: Lines) -> Tally:
        readings = read_lines(network, weights, held_out)
        right = sum(r.text == text for r, text in zip(readings, held_out.texts, strict=True))
        return {"lines": np.array([len(readings)]), "right": np.array([right])}

    def confidence_tally(self, network: Network, weights: np.ndarray, held_out: Lines) -> Tally:
        return confidence_counts(network, weights, held_out)

    def test_scores(self, network: Network, weights: np.ndarray, test: Lines) -> dict[str, Any]:
        return accuracies(test.texts, read_lines(network, weights, test))
