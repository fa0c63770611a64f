"""Choosing how a SqueezedText turns its maps into text, on generated lines that it has not seen."""

from dataclasses import replace

import numpy as np

from fedocr.core.seeds import Stream, random_stream
from fedocr.core.terminal import note
from fedocr.data.synth.source import GeneratedLines
from fedocr.runtime.bits.plan import is_binary
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.paired import Paired
from fedocr.runtime.readers.salience import VOTING
from fedocr.runtime.recognizer import Recognizer

VALIDATION_LINES = 1000
SURE = 0.7
"""Below this confidence, a fifth of varied digit lines, a voting model looks twice."""


def with_best_back_end(model: ModelFile, source: GeneratedLines, seed: int) -> ModelFile:
    """Each way costs more time than those before it, so it must read better beyond chance."""
    ways = {"components": (plain := model.without_corrector())}
    if is_binary(model.spec):  # The twin's maps have no speckles.
        ways["votes"] = replace(plain, arrays=plain.arrays | {VOTING: np.array([SURE], "<f4")})
    ways["the corrector"] = model
    rng = random_stream(seed, Stream.CORRECTOR, 1)
    lines, labels = zip(*(source.draw(rng) for _ in range(VALIDATION_LINES)), strict=True)
    texts = {
        name: [reading.text for reading in map(Recognizer(way).read, lines)]
        for name, way in ways.items()
    }
    best, *others = ways
    for name in others:
        if Paired.of(labels, texts[best], texts[name]).is_clearly_better():
            best = name
    shares = (f"{name} {np.mean(np.equal(read, labels)):.1%}" for name, read in texts.items())
    note(f"The model reads by {best}. Generated lines read right: {', '.join(shares)}.")
    return ways[best]
