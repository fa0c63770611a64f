"""The server's half of reading whole frames: a recognizer's task, and a locator's beside it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

import numpy as np

from fedocr.core.spec import ModelSpec
from fedocr.data.lines import Lines
from fedocr.data.synth.scenes import scene_stream
from fedocr.runtime.bases import shipped_path
from fedocr.runtime.network import Network
from fedocr.runtime.pair import NetworkPair
from fedocr.tasks.locator.device.objective import FrameObjective
from fedocr.tasks.locator.device.views import Scene, view_batches
from fedocr.tasks.server import ServerTask, Workload
from fedocr.tasks.text.server.task import TextTask
from fedocr.training.batches import Stream
from fedocr.training.objective import Batch, Lesson
from fedocr.training.settings import LocalSettings

WARM_STEPS, VIEWS_SEEN = 1600, 33_000
"""More lines and more characters need a longer run, but finding a line is no harder for them."""
TEXT_WARM_SHARE = 0.8
"""Of the recognizer's usual warm start, which makes room for the locator's."""
SHIPPED = shipped_path("locator").with_suffix(".npy")
"""Flat float16 weights, from `bases/locator.py`."""


@dataclass(frozen=True)
class LocatorPart(ServerTask):
    """All that the server does with the locator alone: its warm start."""

    text: TextTask = field(kw_only=True)
    is_shipped: bool = False

    @property
    def initial_weights(self) -> np.ndarray:
        return np.load(SHIPPED).astype(np.float32) if self.is_shipped else super().initial_weights

    def generated_batches(
        self, spec: ModelSpec, settings: LocalSettings, hardness: float = 1.0
    ) -> Iterator[Batch]:
        rng = np.random.default_rng(settings.seed)
        scenes = (Scene(*scene) for scene in scene_stream(self.text.generated, rng))
        return islice(view_batches(scenes, spec, settings, rng), settings.steps)


@dataclass(frozen=True)
class FrameTask(TextTask):
    objective: FrameObjective
    locator_spec: ModelSpec = field(kw_only=True)
    is_fresh: bool = True
    """Whether the locator starts from random weights."""
    has_shipped_locator: bool = False

    @cached_property
    def parts(self) -> tuple[ServerTask, ...]:  # type: ignore[override]
        common = self.locator_spec, self.objective, self.seed
        return self, LocatorPart(*common, text=self, is_shipped=self.has_shipped_locator)

    def workload(self, lines: int, clients: int | None) -> Workload:
        usual = super().workload(lines, clients)
        most = 2 if self.base else 1  # A base shortens the run, and teaches the locator nothing.
        share = round(min(VIEWS_SEEN / max(usual.lines_seen, lines), most), 3) or 0.001
        settings = {**usual.settings, "locator": True, "locator_share": share}
        return replace(
            usual,
            settings=settings,
            rate_share=1.0,
            warm_steps=round(TEXT_WARM_SHARE * usual.warm_steps),
            locator_warm_steps=WARM_STEPS * self.is_fresh,
        )

    def rehearsal(self, network: Network, settings: LocalSettings) -> list[Lesson]:
        """Not for the locator, which is to forget the generated lines, and find only the sites'."""
        assert isinstance(network, NetworkPair)
        (lesson,) = super().rehearsal(network.recognizer, settings)
        return [replace(lesson, span=network.reading)]

    def central_lessons(
        self,
        lines: Lines,
        network: Network,
        weights: np.ndarray,
        settings: LocalSettings,
        rehearsal: float,
    ) -> list[Lesson]:
        rng = np.random.default_rng([settings.seed, 0, 1])
        source = self.generated.faulty(settings.careless) if rehearsal else None

        def mix(stream: Stream) -> Stream:
            return (source.draw(rng) if source and rng.random() < rehearsal else x for x in stream)

        return self.objective.lessons(lines, network, weights, settings, mix)
