"""Training SqueezedText's corrector on what the finished front end makes of generated lines."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from fedocr.core.preprocess import to_input
from fedocr.core.seeds import Stream, random_stream
from fedocr.core.spec import Layout
from fedocr.data.synth.source import GeneratedLines
from fedocr.models.backend import keras, tf
from fedocr.runtime.corrector import PREFIX, Corrector, as_tokens, layout_for
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.optimizers import Muon
from fedocr.runtime.readers.salience import SalienceReader
from fedocr.training.batches import batches
from fedocr.training.schedule import rate_at
from fedocr.training.settings import LocalSettings

BATCH, EPOCHS, RATE, DECAY = 64, 5, 0.006, 0.1
UNITS, UNITS_FOR_WORDS = 24, 96
SPARE_TOKENS = 5
"""The start, the end, and room for false detections."""
SHORT_TEXT = 10
"""Texts up to this length have batches of their own, which need fewer steps."""
Example = tuple[np.ndarray, np.ndarray]


def with_corrector(
    model: ModelFile, source: GeneratedLines, steps: int, seed: int, advance: Callable[[str], None]
) -> ModelFile:
    rng = random_stream(seed, Stream.CORRECTOR)
    examples = list(_mistakes(model, source, steps * BATCH // EPOCHS + 1, rng))
    layout = layout_for(model.spec.classes, UNITS_FOR_WORDS if source.has_words else UNITS)
    weights = layout.named(fit(layout, examples, steps, rng, advance))
    arrays = {PREFIX + name: values.astype("<f2") for name, values in weights.items()}
    return replace(model, arrays=model.arrays | arrays)


def fit(
    layout: Layout,
    examples: list[Example],
    steps: int,
    rng: np.random.Generator,
    advance: Callable[[str], None],
) -> np.ndarray:
    weights, optimizer = _first_weights(layout, rng), Muon(layout)
    gradient_of = tf.function(lambda *batch: _gradient(layout, *batch), autograph=False)
    for step, batch in enumerate(islice(_batches(examples, rng), steps), 1):
        loss, gradient = gradient_of(weights, *batch)
        direction = optimizer.direction(gradient.numpy()) + DECAY * weights
        weights = weights - np.float32(RATE * rate_at(step / (steps + 1))) * direction
        advance(f"loss {loss:.2f}")
    return weights


def _first_weights(layout: Layout, rng: np.random.Generator) -> np.ndarray:
    weights = rng.standard_normal(layout.size, np.float32)
    for name, values in layout.named(weights).items():
        values *= (0.05 if name in ("keys", "moves", "out") else 1) * values.shape[-2] ** -0.5
    return weights


def _mistakes(
    model: ModelFile, source: GeneratedLines, count: int, rng: np.random.Generator
) -> Iterator[Example]:
    """The front end's tokens for each line, and the true classes."""
    reader, settings = SalienceReader(model), LocalSettings(steps=1, learning_rate=0)
    lines = (source.draw(rng) for _ in range(count))
    for pixels, targets in batches(lines, model.spec, settings, rng):
        for image, target in zip(pixels, targets, strict=True):
            maps = reader.maps(to_input(image, model.spec))
            yield as_tokens(reader.candidates(maps), maps.shape), target[target > 0]


def _batches(examples: list[Example], rng: np.random.Generator) -> Iterator[Example]:
    """Without end. The targets are 0 at the text's end, and -1 after it."""
    longest = max(len(classes) for _, classes in examples)
    waiting: dict[int, list[Example]] = {min(SHORT_TEXT, longest): [], longest: []}
    while True:
        for example in (examples[index] for index in rng.permutation(len(examples))):
            room = min(length for length in waiting if length >= len(example[1]))
            waiting[room].append(example)
            if len(waiting[room]) == BATCH:
                yield _padded(waiting[room], room)
                waiting[room] = []


def _padded(examples: list[Example], room: int) -> Example:
    tokens = np.zeros((BATCH, room + SPARE_TOKENS, examples[0][0].shape[1]), np.float32)
    targets = np.full((BATCH, room + 1), -1, np.int32)
    for row, (own, classes) in enumerate(examples):
        kept = min(len(own), tokens.shape[1])
        tokens[row, :kept] = [*own[: kept - 1], own[-1]]
        targets[row, : len(classes) + 1] = [*classes, 0]
    return tokens, targets


def _gradient(
    layout: Layout, weights: tf.Tensor, tokens: tf.Tensor, targets: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    with tf.GradientTape() as tape:
        tape.watch(weights)
        parts = zip(
            layout.tensors, tf.split(weights, [t.size for t in layout.tensors]), strict=True
        )
        corrector = Corrector({t.name: tf.reshape(part, t.shape) for t, part in parts}, keras.ops)
        memory, state = corrector.encode(tokens)
        loss, before = 0.0, tf.zeros(BATCH, tf.int32)
        for labels in tf.unstack(targets, axis=1):
            chances, state = corrector.step(memory, state, before)
            wanted = tf.one_hot(labels, corrector.classes)
            loss -= tf.reduce_sum(wanted * tf.math.log(chances + 1e-9)) / BATCH
            before = tf.maximum(labels, 0)
    return loss, tape.gradient(loss, weights)
