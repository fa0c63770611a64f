"""The server's half of reading lines."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from fedocr.core.spec import ModelSpec
from fedocr.data.lines import Lines
from fedocr.data.synth.scripts import needs_shaping
from fedocr.data.synth.source import GeneratedLines
from fedocr.models import preset_named
from fedocr.models.family import Stage
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.network import Network
from fedocr.tasks.server import ServerTask, Workload
from fedocr.tasks.text.device.objective import TextObjective
from fedocr.tasks.text.server.from_base import weights_from, workload_from
from fedocr.training.batches import batches, labelled_stream
from fedocr.training.generated import eased
from fedocr.training.objective import Batch, Lesson
from fedocr.training.settings import LocalSettings

DEMO_SHARE = 0.25
LONG_LINE = 5
"""In units of its height."""
SHORT_LINE, SHORT_LENGTHS = 7, (6, 16)


@dataclass(frozen=True)
class TextTask(ServerTask):
    fonts: Sequence[Path] = ()
    words: Sequence[str] = ()
    is_demo: bool = False
    """Whether the clients hold the built-in lines, which are easy."""
    starts_careless: bool = False
    shaping: bool = field(default=True, kw_only=True)
    from_twin: bool = field(default=True, kw_only=True)
    base: ModelFile | None = None

    @property
    def initial_weights(self) -> np.ndarray:
        if self.base:
            return weights_from(self.base, self.spec, self.blueprint.layout)
        return self.blueprint.initial_weights

    @cached_property
    def generated(self) -> GeneratedLines:
        return GeneratedLines(self.spec, self.fonts, self.words, self.shaping)

    def workload(self, lines: int, clients: int | None) -> Workload:
        spec, usual = self.spec, super().workload(lines, clients)
        # More characters take longer to tell apart, and a line of one character teaches least.
        effort = min(max(len(spec.alphabet) / 11, 1) ** 0.5, 3)
        warm_steps = 5000 * effort**0.5 * (1.5 if spec.max_length < 3 else 1)
        # A long line costs more and teaches more, so fewer of them are needed.
        share = DEMO_SHARE if self.is_demo else min(LONG_LINE * spec.height / spec.width, 1)
        seen = share * effort * usual.lines_seen * preset_named(spec.model).round_share
        fresh = replace(
            usual,
            lines_seen=seen,
            warm_steps=self.family.warm_steps(spec, 100 * round(share * warm_steps / 100)),
            corrector_steps=self.family.corrector_steps(bool(self.words)),
            suits_careless=preset_named(spec.model).suits_careless,
            starts_careless=self.starts_careless,
            calibrates=True,
        )
        if self.base:
            return workload_from(self.base, spec, fresh, lines, bool(self.fonts or self.words))
        return fresh

    def stages(self, is_fresh: bool) -> list[Stage]:
        """A shaped script is learned from a few words at a time. In a long line CTC is slow to find
        which stroke is which letter, and each step costs several times as much.
        """
        if is_fresh and self.from_twin and (stages := self.family.stages_from_twin(self.spec)):
            return stages
        spec, usual = self.spec, super().stages(is_fresh)
        width, (shortest, longest) = SHORT_LINE * spec.height, SHORT_LENGTHS
        is_long = spec.coding == "ctc" and spec.width > 1.5 * width and spec.max_length > longest
        is_shaped = self.shaping and needs_shaping(spec.alphabet)
        if not (is_long and is_shaped) or spec.stretch or self.words or len(usual) > 1:
            return usual
        stride = spec.width // spec.steps
        steps = max(width // stride, 2 * longest - 1)
        short = replace(
            spec, min_length=shortest, max_length=longest, width=steps * stride, steps=steps
        )
        return [replace(usual[0], spec=short, checkpoint_steps=250, easing=0.3)]

    def generated_batches(
        self, spec: ModelSpec, settings: LocalSettings, hardness: float = 1.0
    ) -> Iterator[Batch]:
        source = self.generated.for_spec(spec).faulty(settings.careless)
        return self.family.generated_batches(*eased(source, settings, hardness))

    def first_guess(self, spec: ModelSpec) -> dict[str, np.ndarray]:
        return self.family.first_guess(spec, self.generated)

    def central_lessons(
        self,
        lines: Lines,
        network: Network,
        weights: np.ndarray,
        settings: LocalSettings,
        rehearsal: float,
    ) -> list[Lesson]:
        if type(self.objective) is not TextObjective:  # Only it knows how to batch its lines.
            return self.objective.lessons(lines, network, weights, settings)
        if not (lines := self.objective.for_turn(lines, network, weights, settings)):
            return []
        rng = np.random.default_rng(settings.seed)
        generated = rng.random(settings.steps * settings.batch_size) < rehearsal
        count = int((~generated).sum())
        labelled = labelled_stream(lines, count, network, weights, rng, settings.upright)
        source = self.generated.faulty(settings.careless) if rehearsal else None
        stream = (source.draw(rng) if source and made else next(labelled) for made in generated)
        return [Lesson(network, batches(stream, self.spec, settings, rng))]
