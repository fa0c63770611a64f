import numpy as np
import pytest
from released.common import FILES, load

from fedocr.core.images import load_image
from fedocr.core.preprocess import inputs_of, scale_line
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.readers import reader_for


def test_an_int8_model_can_be_certain():
    model = ModelFile.load(FILES / "models/int8.fedocr")
    paths = load(FILES / "expected/models.json")["int8"]["readings"]
    lines = [scale_line(load_image(FILES / path), model.spec) for path in paths]
    read = reader_for(model).probabilities
    rows = np.stack([read(image[..., 0]) for image in inputs_of(lines, model.spec)])
    assert rows.max() == 1 and rows.sum(2).max() == pytest.approx(1)
