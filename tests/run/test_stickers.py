import cv2
import numpy as np
import pytest

import fedocr
from fedocr import UserError
from fedocr.core.images import load_image
from fedocr.explain import explain
from fedocr.release.compress import compress, generated_lines
from fedocr.release.twin import Twin
from fedocr.run.recipe import load_recipe
from fedocr.runtime.recognizer import Recognizer
from fedocr.simulation.inputs import load_inputs

FEW = {"lines": 20, "test_lines": 10, "length": 4}


def test_a_recipe_of_the_table_learns_unevenly_spaced_lines(request, tmp_path):
    recipe = request.config.rootpath / "simulations/geotrnet/spacing.toml"
    stickers = {"lines": 1000, "test_lines": 100, "length": 3, "spacing": 1}
    small = {"stickers": stickers, "model_options": {"width": 48}, "rounds": 30}
    summary = fedocr.simulate(recipe, **small, out=tmp_path)
    assert summary["test"]["lines"] == 100 and summary["test"]["char_accuracy"] > 0.9

    recognizer, sample = Recognizer.load(tmp_path / "model.fedocr"), min(tmp_path.glob("samples/*"))
    assert explain(recognizer, load_image(sample))[1].startswith(b"\x89PNG")
    int8 = compress(recognizer.model, "int8", 0, generated_lines(recognizer.model.spec, 64, 0))
    assert Recognizer(int8).read(sample).text == recognizer.read(sample).text == sample.stem
    assert Twin(int8).logits(np.zeros((1, 24, 48, 1), np.float32)).shape == (1, 3, 11)


def test_composed_test_lines_hold_only_test_characters(tmp_path):
    for part, shade in (("train", 100), ("test", 200)):
        for digit in range(3):
            (folder := tmp_path / part / str(digit)).mkdir(parents=True)
            cv2.imwrite(str(folder / "1.png"), np.full((8, 8), shade + digit, np.uint8))
    sources = {"data": tmp_path / "train", "test": tmp_path / "test"}
    inputs = load_inputs(load_recipe(None, sources | {"stickers": FEW | {"composed": True}}))
    assert (len(inputs.lines), len(inputs.test)) == (20, 10)
    assert max(line.max() for line in inputs.lines) < 200 <= min(line.min() for line in inputs.test)


def test_rendered_test_lines_are_not_the_training_lines():
    inputs = load_inputs(load_recipe(None, {"stickers": FEW | {"length": 8}}))
    assert not {*inputs.lines.texts} & {*inputs.test.texts}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[stickers]\n\nspacings = 1", "toml:3: .*Did you mean spacing"),
        ("[stickers]\nchar_width = [2, 1]", r"toml:2: .*\[low, high\]"),
        ("[stickers]\ncomposed = true\nspaces = true", "spaces needs composed = false"),
        ("[stickers]\ncomposed = true", "Name them with --data"),
        ('data = "lines"\n[stickers]\nlines = 5', "takes no --data"),
    ],
)
def test_a_mistake_in_the_table_is_named(tmp_path, text, cause):
    (path := tmp_path / "recipe.toml").write_text(text)
    with pytest.raises(UserError, match=cause):
        load_inputs(load_recipe(path, {}))
