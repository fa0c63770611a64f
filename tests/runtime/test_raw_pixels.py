"""A model whose images are not standardized."""

from dataclasses import replace

import numpy as np
import pytest

from fedocr.core.preprocess import to_pixels
from fedocr.export.description import describe_model
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.recognizer import Recognizer


@pytest.fixture(scope="module")
def usual():
    model = ModelFile.load("digits")
    return replace(model, spec=replace(model.spec, grey="luma", trim=False, widen=1.0))


@pytest.fixture(scope="module")
def raw(usual):
    return replace(usual, spec=replace(usual.spec, standardize=False))


@pytest.fixture(scope="module")
def line(raw):
    return np.random.default_rng(0).integers(60, 140, (raw.spec.height, raw.spec.width), np.uint8)


def test_it_is_stored_in_formats_that_the_release_refuses(usual, raw, tmp_path):
    raw.save(tmp_path / "raw.fedocr")
    assert ModelFile.load(tmp_path / "raw.fedocr").spec == raw.spec
    assert (usual.format, raw.format) == (1, 2)
    assert "standardize" not in repr(usual.spec) and raw.training_hash != usual.training_hash
    described = describe_model(raw)
    assert (described["format"], described["standardize"]) == (2, False)


def test_reading_takes_black_as_minus_one_and_white_as_one(usual, raw, line):
    pixels, recognizer = to_pixels(line, raw.spec), Recognizer(raw)
    expected = recognizer.reader.probabilities(np.float32(line) / 127.5 - 1).copy()
    assert np.allclose(recognizer.probabilities(pixels), expected, atol=1e-4)
    assert not np.allclose(Recognizer(usual).probabilities(pixels), expected, atol=1e-2)
