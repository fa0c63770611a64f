"""The model that --adversarial chooses."""

import cv2
import numpy as np
import pytest

import fedocr
from fedocr import UserError
from fedocr.core.preprocess import inputs_of, to_pixels
from fedocr.core.sample import Sample
from fedocr.core.spec import Task
from fedocr.data.labels import read_labels
from fedocr.data.lines import Lines
from fedocr.models import design_model
from fedocr.release.attack import Attacker, gradient_source
from fedocr.run.design import describe_task
from fedocr.run.recipe import RELEASED_DEFAULTS, Recipe, load_recipe
from fedocr.run.robust import with_robust_model
from fedocr.runtime.coding import coding_for
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.network import LiteRtNetwork
from fedocr.runtime.recognizer import Recognizer
from fedocr.training.adversary import reach

pytestmark = pytest.mark.slow
STROKES = {"-": np.s_[8:11, 2:10], "I": np.s_[2:16, 5:8], "o": np.s_[9:15, 3:9]}


def drawn(text, ink, paper):
    cells = np.full((len(text), 18, 12), paper, np.uint8)
    for cell, char in zip(cells, text, strict=True):
        cell[STROKES[char]] = ink
    return np.hstack(cells)


def pairs(lengths=(3,), tones=((20, 220),), count=90):
    rng = np.random.default_rng(0)
    texts = ("".join(rng.choice(list(STROKES), rng.choice(lengths))) for _ in range(count))
    return [(drawn(text, *tones[i % len(tones)]), text) for i, text in enumerate(texts)]


def chosen(lines, **settings):
    samples = [Sample(f"#{i}", text, fetch=image.copy) for i, (image, text) in enumerate(lines)]
    return with_robust_model(Recipe(**settings), describe_task(samples), samples)


def test_lines_of_two_tones_keep_their_size_and_get_a_threshold_between_them():
    recipe = chosen(pairs(), adversarial=0.1)
    assert recipe.model == "geotrnet-robust"
    assert recipe.model_options == {"height": 18, "width": 36, "threshold": 0.47}
    named = chosen(pairs(), model="geotrnet-robust", model_options={"threshold": 0.6})
    assert named.model_options == recipe.model_options | {"threshold": 0.6}


def test_lines_of_several_widths_are_padded_and_never_stretched():
    recipe = chosen(pairs(lengths=(3, 4)), adversarial=0.1)
    spec = design_model(recipe.model, Task("-Io", 3, 4, 2), recipe.model_options)
    assert (spec.coding, spec.stretch, spec.standardize, recipe.trim) == ("ctc", *[False] * 3)
    assert spec.height == 18 and spec.width >= 48
    padded = to_pixels(drawn("-Io", 20, 220), spec)[None]
    assert np.array_equal(reach(padded, spec, 1)[0, 0], np.arange(spec.width) < 36)


@pytest.mark.parametrize(
    ("lines", "settings"),
    [
        ({}, {"adversarial": 0.03}),
        ({}, {"base": "digits"}),
        ({}, RELEASED_DEFAULTS),  # as in the runs that a sweep of the release had yet to begin
        ({}, {"warm_start_steps": 100}),
        ({}, {"model": "geotrnet"}),  # as in a run of the release that is resumed
        ({"tones": ((100, 160),)}, {}),
        ({"tones": ((0, 120), (130, 250))}, {}),
        ({"count": 10}, {}),
        ({"lengths": (20,)}, {}),
    ],
)
def test_otherwise_the_recipe_stays_as_it_is(lines, settings):
    settings = {"adversarial": 0.1} | settings
    assert chosen(pairs(**lines), **settings) == Recipe(**settings)


def test_a_threshold_in_grey_levels_is_refused():
    with pytest.raises(UserError, match="between 0 and 1"):
        design_model("crnn-robust", Task("01", 1, 2, 1), {"threshold": 128})


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("robust"), ["path,text"]
    for index, (image, text) in enumerate(pairs()):
        cv2.imwrite(str(folder / f"{index}.png"), image)
        rows.append(f"{index}.png,{text}")
    (data := folder / "lines.csv").write_text("\n".join(rows))
    sizes = {"clients": 2, "rounds": 6, "local_steps": 10, "workers": 1}
    fedocr.simulate(data=data, adversarial=0.25, out=folder / "run", **sizes)
    model = ModelFile.load(folder / "run" / "model.fedocr")
    return folder / "run", model, Lines.load(read_labels(data), model.spec).sample(16)


def test_a_run_withstands_its_attack_and_its_recipe_gives_the_same_model(run):
    folder, model, lines = run
    report = Attacker(model, steps=10, restarts=1).sweep(lines, [0.25, 0.7])
    within, beyond = (row["char_accuracy"] for row in report.results if row["attack"] == "worst")
    assert within > 0.95 and beyond < 0.3 and not report.warnings
    assert model.parameters < 100_000 and not model.spec.standardize
    again = chosen(pairs(), **load_recipe(folder / "recipe.toml", {}).model_dump())
    assert again.model_options.items() <= model.spec.options.items()


def test_the_threshold_hides_no_gradient_and_reads_as_it_trains(run):
    _, model, lines = run
    pixels = np.stack([to_pixels(line, model.spec) for line in lines])
    wrong = np.roll(coding_for(model.spec).encode(lines.texts), 1, 0)
    slopes = gradient_source(model)(pixels, wrong)
    assert (slopes[np.abs(slopes).max((1, 2)) > 0] != 0).mean() > 0.99
    grey = np.random.default_rng(0).random(pixels.shape[1:], np.float32)
    network = LiteRtNetwork(model.spec, model.layout, model.training_graphs)
    trained = network.forward(model.weights, inputs_of([grey], model.spec))[0]
    assert np.allclose(Recognizer(model).probabilities(grey), trained, atol=1e-4)
