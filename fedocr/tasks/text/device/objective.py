"""Reading lines, as a task of the round."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fedocr.core.sample import Sample
from fedocr.core.seeds import Stream, random_stream
from fedocr.core.spec import ModelSpec
from fedocr.data.frames import without_unboxed_frames
from fedocr.data.lines import Lines
from fedocr.labelling.hints import anchor_of
from fedocr.labelling.own import ANCHORED, Labeller, OwnLabel
from fedocr.labelling.start import PROBED, Start
from fedocr.labelling.turn import mixed, own_labels, with_labels
from fedocr.runtime.metrics import accuracies
from fedocr.runtime.network import Network
from fedocr.tasks.text.device.evaluation import confidence_counts, read_lines
from fedocr.training.batches import batches, labelled_stream
from fedocr.training.objective import Batch, Lesson, Objective, Tally
from fedocr.training.settings import LocalSettings


class TextObjective(Objective):
    def __init__(self, fewest: int = 1) -> None:
        """A network is left as it is when it could learn from fewer examples than `fewest`."""
        self.fewest = fewest

    def load(self, samples: Sequence[Sample], spec: ModelSpec, skip_bad: bool) -> Lines:
        return Lines.load(without_unboxed_frames(samples), spec, skip_bad)

    def self_labelled(
        self, pictures: Lines, network: Network, weights: np.ndarray, pattern: str | None
    ) -> Lines:
        """Those of the unlabelled that get a label. Each depends on no other picture."""
        return with_labels(pictures, self._labels(pictures, Labeller(network, weights, pattern)))

    def anchor(
        self, lines: Lines, network: Network, weights: np.ndarray, pattern: str | None
    ) -> None:
        pictures, anchors = lines.unlabelled(), lines.store.anchors
        pairs = zip(pictures.indices.tolist(), pictures.samples, strict=True)
        fresh = pictures.select(np.flatnonzero([not s.hint and i not in anchors for i, s in pairs]))
        labels = self._labels(fresh, Labeller(network, weights, pattern, ANCHORED))
        for index, label in zip(fresh.indices.tolist(), labels, strict=True):
            anchors[index] = anchor_of(*label) if label else ""

    def _labels(self, pictures: Lines, labeller: Labeller) -> list[OwnLabel | None]:
        return own_labels(pictures, labeller)

    def for_turn(
        self, lines: Lines, network: Network, weights: np.ndarray, settings: LocalSettings
    ) -> Lines:
        """Only examples with a label, real or own. There may be none."""
        if not lines.has_unlabelled:
            return lines
        rng = random_stream(settings.seed, Stream.PICTURES)
        count, pictures = settings.steps * settings.batch_size, lines.unlabelled()
        drawn = pictures.select(rng.permutation(len(pictures))[: max(count, 2 * self.fewest)])
        own = self.self_labelled(drawn, network, weights, settings.pattern)
        chosen = mixed(lines.labelled(), own, len(own) * len(pictures) / len(drawn), count, rng)
        return chosen if len(set(chosen.indices)) >= self.fewest else chosen.select([])

    def start(
        self, lines: Lines, network: Network, weights: np.ndarray, pattern: str | None
    ) -> Start | None:
        if not (probed := lines.unlabelled().sample(PROBED)):
            return None
        return Start.of(lines, probed, self.self_labelled(probed, network, weights, pattern))

    def lessons(
        self, lines: Lines, network: Network, weights: np.ndarray, settings: LocalSettings
    ) -> list[Lesson]:
        lines = self.for_turn(lines, network, weights, settings)
        return super().lessons(lines, network, weights, settings) if lines else []

    def batches(
        self, lines: Lines, network: Network, weights: np.ndarray, settings: LocalSettings
    ) -> Iterator[Batch]:
        rng = np.random.default_rng(settings.seed)
        count = settings.steps * settings.batch_size
        stream = labelled_stream(lines, count, network, weights, rng, settings.upright)
        return batches(stream, network.spec, settings, rng)

    def tally(self, network: Network, weights: np.ndarray, train: Lines, held_out: Lines) -> Tally:
        readings = read_lines(network, weights, held_out)
        right = sum(r.text == text for r, text in zip(readings, held_out.texts, strict=True))
        return {"lines": np.array([len(readings)]), "right": np.array([right])}

    def confidence_tally(self, network: Network, weights: np.ndarray, held_out: Lines) -> Tally:
        return confidence_counts(network, weights, held_out)

    def test_scores(self, network: Network, weights: np.ndarray, test: Lines) -> dict[str, Any]:
        return accuracies(test.texts, read_lines(network, weights, test))
