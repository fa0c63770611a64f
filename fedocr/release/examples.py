"""What a model file is measured on: lines, or whole frames if it has a locator."""

from collections.abc import Sequence

from fedocr.core.sample import Sample
from fedocr.data.frames import load_test_frames
from fedocr.data.lines import Lines
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.recognizer import Recognizer


def labelled_examples(model: ModelFile, samples: Sequence[Sample], skip_bad: bool) -> Lines:
    if model.locator:
        return load_test_frames(samples, skip_bad)
    return Lines.load(samples, model.spec, skip_bad)


def lines_in(examples: Lines, model: ModelFile) -> Lines:
    """What the recognizer is shown of them."""
    if not model.locator:
        return examples
    return Lines.keeping(
        zip(examples.samples, map(Recognizer(model).line_in, examples), strict=True)
    )
