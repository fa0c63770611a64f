"""The CRNN for square scripts, and its generated lines. The packaged fonts have only Latin."""

import numpy as np
import pytest

from fedocr.core.preprocess import standardize_batch
from fedocr.core.spec import Task
from fedocr.data.synth.fonts import find_fonts
from fedocr.data.synth.source import GeneratedLines
from fedocr.data.synth.square import SquareLine, SquareLines
from fedocr.models import design_model
from fedocr.models.keras_network import KerasNetwork
from fedocr.models.square import placed_targets
from fedocr.run.design import choose_spec
from fedocr.run.recipe import Recipe
from fedocr.runtime.coding import coding_for
from fedocr.training.local import Learner
from fedocr.training.settings import LocalSettings

pytestmark = pytest.mark.slow


def test_lines_fill_their_width_and_say_where_their_characters_are():
    lines, rng = SquareLines("ab1. ", find_fonts("ab1.")), np.random.default_rng(0)
    drawn = [lines.draw(32, 96, 12, rng) for _ in range(200)]
    for line in drawn:
        assert line.text and line.text == line.text.strip() and len(line.centres) == len(line.text)
        assert len(line.image) == 32 and 0 <= line.image.min() <= line.image.max() <= 1.001
        assert (np.diff([0, *line.centres, line.image.shape[1]]) > 0).all()
    assert 75 < np.mean([line.image.shape[1] for line in drawn]) <= 96


def test_a_wide_character_between_two_steps_may_be_given_at_both():
    line = SquareLine(np.zeros((32, 64)), "中1文", np.array([17.0, 33.0, 54.0]))
    targets = placed_targets(line, np.array([5, 6, 7, 0, 0, 0, 0, 0]))
    assert targets.tolist() == [0, 5, -5, 6, 0, 0, 7, 0]


def test_the_labels_characters_come_first_unless_they_are_private(tmp_path):
    (charset := tmp_path / "charset.txt").write_text("一\n丁\n文", encoding="utf-8")
    recipe, task = Recipe(model="crnn-square", charset=charset), Task("中文", 1, 2, 2)
    spec = choose_spec(recipe, task, None)
    assert (spec.alphabet, spec.options["common"]) == ("中文一丁", 2)
    spec = choose_spec(recipe.model_copy(update={"dp_epsilon": 8}), task, None)
    assert (spec.alphabet, spec.options["common"]) == ("一丁中文", 0)


def test_placed_characters_teach_it_to_read_in_either_polarity_and_at_any_contrast():
    options = {"stem": [8, 16, 16], "units": 32, "width": 48}
    spec = design_model("crnn-square", Task("OX", 2, 3, 2), options)
    reader = KerasNetwork(spec)
    first, last = (stage.spec for stage in reader.family.stages(spec, is_fresh=True))
    settings = LocalSettings(steps=150, batch_size=16, learning_rate=0.01)
    learner = Learner(KerasNetwork(first), reader.initial_weights, settings)
    for step, batch in enumerate(reader.family.generated_batches(GeneratedLines(first), settings)):
        learner.step(batch, 1 - step / settings.steps)
    unseen = settings.model_copy(update={"seed": 1, "batch_size": 64})
    pixels, targets = next(reader.family.generated_batches(GeneratedLines(last), unseen))
    rows = reader.forward(learner.weights, inputs := standardize_batch(pixels))
    coding = coding_for(spec)
    assert (coding.encode([coding.decode(r)[0] for r in rows]) == targets).all(1).mean() > 0.4
    assert reader.forward(learner.weights, 0 * inputs)[..., 0].min() > 0.9999
    np.testing.assert_allclose(reader.forward(learner.weights, -3 * inputs), rows, atol=0.02)
