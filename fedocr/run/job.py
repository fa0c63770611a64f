"""A run's fixed parts: its recipe, networks, folder and the server's own lines."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import cv2
import numpy as np
from pydantic import ValidationError
from threadpoolctl import threadpool_limits

from fedocr.core.errors import UserError
from fedocr.core.spec import ModelSpec
from fedocr.core.wordlist import read_words
from fedocr.data.labels import read_labels
from fedocr.data.lines import Lines
from fedocr.data.synth.source import GeneratedLines
from fedocr.federation.steps.codecs import Codec, codec_named
from fedocr.models import preset_named
from fedocr.models.export import training_graphs
from fedocr.models.keras_network import KerasNetwork
from fedocr.release.compress import BINARY_IS_DENSE
from fedocr.release.pruning import magnitude_mask
from fedocr.run.defaults import WARM_START_BATCH
from fedocr.run.folder import RunFolder
from fedocr.run.recipe import Recipe
from fedocr.run.state import RunState
from fedocr.runtime.bits.plan import is_binary
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.network import LiteRtNetwork, Network
from fedocr.runtime.rounding import rounded
from fedocr.tasks.text.device.generated import generated_batches, has_masks
from fedocr.training.local import Learner, cosine
from fedocr.training.settings import LocalSettings


@dataclass
class Job:
    recipe: Recipe
    """With every default filled in."""
    spec: ModelSpec
    folder: RunFolder
    pool: ThreadPoolExecutor
    init: ModelFile | None = None
    test: Lines | None = None
    data_digest: str = ""
    """Guards a resumed simulation against data that has changed."""
    name_of: Callable[[int], str] = field(default=str)
    """A node's name, by its id."""
    deadline: float | None = None

    def __post_init__(self) -> None:
        try:
            self.local_settings(1, 0)
        except ValidationError as error:
            fault = error.errors()[0]
            raise UserError(f"--{fault['loc'][0]}: {fault['msg']}.") from error
        recipe = self.recipe
        if recipe.prune and (recipe.quantize == "binary" or is_binary(self.spec)):
            raise UserError(BINARY_IS_DENSE)
        if recipe.corrector_steps and self.spec.coding != "salience":
            raise UserError(f"--corrector-steps is for squeezedtext, and not {self.spec.model}.")
        # Whatever the end of the run needs is tried now, before anything is trained or written.
        magnitude_mask(self.keras.initial_weights, self.keras.layout, recipe.prune)
        releases = (recipe.has_limits or recipe.quantize) and not self.validation
        if recipe.warm_start_steps or recipe.rehearsal or recipe.corrector_steps or releases:
            _ = self.generated

    @cached_property
    def keras(self) -> KerasNetwork:
        return KerasNetwork(self.spec, self.recipe.seed)

    @property
    def graphs(self) -> dict[str, bytes]:
        """The training graphs for devices; empty if this model has none."""
        return _graphs_for(self.spec)

    @cached_property
    def client_network(self) -> Network:
        """For work that is itself running on the pool."""
        return self._faster_network(self.recipe.need("batch_size"), None)

    @cached_property
    def network(self) -> Network:
        """For the main thread, whose batches are large enough to spread over the pool."""
        return self._faster_network(WARM_START_BATCH, self.pool)

    def _faster_network(self, batch_size: int, pool: ThreadPoolExecutor | None) -> Network:
        """By a fixed rule: a timed choice would make the weights depend on the machine's mood."""
        trainer = self.recipe.trainer
        if self.recipe.quantize == "int8" and trainer != "litert" and self.keras.is_plain:
            from fedocr.release.aware import Int8AwareNetwork

            return Int8AwareNetwork(self.spec)  # Only Keras can round the activations too.
        is_faster = batch_size < preset_named(self.spec.model).keras_from_batch
        if (trainer == "litert" or (trainer is None and is_faster)) and self.graphs:
            return LiteRtNetwork(self.spec, self.keras.layout, self.graphs, pool)
        return self.keras

    @cached_property
    def generated(self) -> GeneratedLines:
        words = read_words(self.recipe.words, self.recipe.encoding) if self.recipe.words else ()
        return GeneratedLines(self.spec, self.recipe.fonts, words)

    @cached_property
    def validation(self) -> Lines | None:
        """The operator's lines for the release gate."""
        if not (path := self.recipe.validation):
            return None
        samples = read_labels(path, self.recipe.encoding, part="test")
        return Lines.load(samples, self.spec, self.recipe.skip_bad)

    @property
    def codec(self) -> Codec | None:
        return codec_named(self.recipe.compression, self.recipe.topk_share)

    def reading_weights(self, weights: np.ndarray) -> np.ndarray:
        """The weights to score and to export: rounded, if the run trains for a precision."""
        return rounded(weights, self.keras.layout, self.recipe.quantize)

    def rate(self, number: int) -> float:
        """The share of the learning rate in a round."""
        return cosine(
            (number - 1) / max(self.recipe.need("rounds"), 1), self.recipe.need("restarts")
        )

    def is_due(self, number: int, times: int) -> bool:
        """Whether a round is one of `times` evenly spread ones, which include the last."""
        rounds = self.recipe.need("rounds")
        return number * times // rounds > (number - 1) * times // rounds

    def local_settings(self, number: int, trainee: int, **changes: Any) -> LocalSettings:
        """For a round. Trainee 0 is the server, and each has its own random stream."""
        recipe = self.recipe
        seed = np.random.SeedSequence([recipe.seed, 5, number, trainee]).generate_state(1)[0]
        settings = {
            "steps": recipe.local_steps,
            "batch_size": recipe.batch_size,
            "learning_rate": recipe.need("learning_rate") * self.rate(number),
            "optimizer": recipe.optimizer,
            "weight_decay": recipe.weight_decay,
            "proximal_mu": recipe.proximal_mu or 0.0,
            "sam": recipe.sam,
            "augment": recipe.augment,
            "quantize": recipe.quantize,
            # Attacks at full strength from the start would teach the model to give up.
            "adversarial": recipe.adversarial
            * min(number / (0.4 * max(recipe.need("rounds"), 1)), 1),
            "adversarial_steps": recipe.adversarial_steps or 1,
            "seed": int(seed),
        }
        return LocalSettings(**(settings | changes))

    def rehearse(self, state: RunState, number: int) -> Callable[[np.ndarray], np.ndarray]:
        """Start training on generated lines, so that the model keeps what the clients lack.

        Gives a function that blends the outcome into the clients' change.
        """
        share = self.recipe.need("rehearsal")
        if not share:
            return lambda change: change
        settings = self.local_settings(number, 0)
        network = self.keras if has_masks(self.spec) else self.client_network
        learner = Learner(network, state.weights, settings, state.mask)
        fitting = self.pool.submit(learner.fit, generated_batches(self.generated, settings))

        def blend(change: np.ndarray) -> np.ndarray:
            fitting.result()
            return (1 - share) * change + share * (learner.weights - state.weights)

        return blend


@lru_cache(maxsize=8)
def _graphs_for(spec: ModelSpec) -> dict[str, bytes]:
    return training_graphs(KerasNetwork(spec))


def worker_count(workers: int | None) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return workers or cores or 1


@contextmanager
def worker_pool(workers: int | None) -> Iterator[ThreadPoolExecutor]:
    """The run's threads. The libraries get none of their own, which would only compete."""
    pool, opencv_threads = ThreadPoolExecutor(worker_count(workers)), cv2.getNumThreads()
    cv2.setNumThreads(1)
    try:
        with threadpool_limits(1):
            yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        cv2.setNumThreads(opencv_threads)
