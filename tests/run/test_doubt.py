"""Calibration and careless crops, from a recipe to the model file and its readings."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pytest
from plans import plan_of

import fedocr
from fedocr.data.labels import read_labels, write_labels
from fedocr.run.defaults import with_training_defaults
from fedocr.run.recipe import RELEASED_DEFAULTS, Recipe
from fedocr.runtime.calibration import Calibration, Doubt
from fedocr.runtime.modelfile import ModelFile
from fedocr.tasks.server import Workload


@pytest.mark.parametrize(
    ("settings", "workload", "careless"),
    [
        ({}, {"suits_careless": True}, 1),
        ({}, {}, 0),
        ({"warm_start_steps": 300}, {"suits_careless": True}, 0),
        ({"augment": {"others": 0}}, {"suits_careless": True}, 0),
        ({"adversarial": 0.1}, {"suits_careless": True}, 0),
        ({"init": "old.fedocr"}, {"suits_careless": True}, 0),
        ({"init": "new.fedocr"}, {"starts_careless": True}, 1),
    ],
)
def test_careless_crops_wait_for_a_model_that_can_read(settings, workload, careless):
    recipe = with_training_defaults(Recipe(**settings), Workload(1000, 5000, **workload))
    assert recipe.careless == careless


def test_a_released_run_without_augmentation_still_turns_its_lines():
    plain = Recipe(augment={"others": 0})
    recipes = Recipe(), plain, plain.with_defaults(**RELEASED_DEFAULTS)
    assert [plan_of(recipe).schedule.local.upright for recipe in recipes] == [True, False, True]


@pytest.fixture
def mislabelled(onward, tmp_path):
    """Every third label is wrong, which the model's own probability cannot know."""
    samples = read_labels(onward["data"])
    samples[::3] = [replace(sample, text="0000") for sample in samples[::3]]
    write_labels(tmp_path / "train.csv", samples)
    quick = {"rounds": 1, "local_steps": 1, "learning_rate": 1e-6, "holdout": 0.5}
    return onward | quick | {"data": tmp_path / "train.csv"}


def doubt_in(run):
    return ModelFile.load(run / "model.fedocr").doubt


@pytest.mark.slow
def test_clients_lines_calibrate_alike_under_masks_and_test_lines_never(mislabelled, tmp_path):
    plain, masked = tmp_path / "plain", tmp_path / "masked"
    summary = fedocr.simulate(**mislabelled, out=plain)
    assert 145 < summary["calibrated_on"] <= 150
    assert doubt_in(plain).calibration(0.99) < 0.9
    assert (
        f"calibrated on {summary['calibrated_on']} held-out" in (plain / "report.html").read_text()
    )
    untested = mislabelled | {"test": None, "secure_aggregation": True, "calibrate": True}
    fedocr.simulate(**untested, out=masked)
    np.testing.assert_allclose(
        doubt_in(masked).calibration.calibrated, doubt_in(plain).calibration.calibrated, atol=0.02
    )


@pytest.mark.slow
def test_a_private_run_counts_no_clients_lines(mislabelled, tmp_path):
    private = mislabelled | {"dp_epsilon": 8.0}
    assert fedocr.simulate(**private, out=tmp_path / "run")["calibrated_on"] == 0
    assert doubt_in(tmp_path / "run") == Doubt()
    with pytest.raises(fedocr.UserError, match="no noise covers"):
        fedocr.simulate(**private, calibrate=True, out=tmp_path / "refused")


@pytest.mark.slow
def test_central_training_calibrates_and_later_files_keep_it(mislabelled, cli, tmp_path):
    del mislabelled["clients"]
    run, model = tmp_path / "run", tmp_path / "run/model.fedocr"
    assert fedocr.train(**mislabelled, careless=1.0, out=run)["calibrated_on"] == 150
    doubt = doubt_in(run)
    assert doubt.closer_look and doubt.calibration(0.99) < 0.9
    cli("compress", model, "--out", tmp_path / "small.fedocr")
    assert ModelFile.load(tmp_path / "small.fedocr").doubt == doubt
    clean = ("--data", mislabelled["test"], "--holdout", 0.5, "--steps", 1, "--learning-rate", 0)
    cli("adapt", model, *clean, "--out", tmp_path / "own.fedocr")
    adapted = ModelFile.load(tmp_path / "own.fedocr").doubt
    assert adapted.closer_look and doubt.calibration(0.99) < adapted.calibration(0.99) < 0.99
    scores = json.loads(cli("evaluate", model, "--data", mislabelled["test"], "--json").stdout)
    assert sum(band["lines"] for band in scores["calibration"]) == 100
    assert scores["calibration_error"] > 0.1  # These labels are all right.


@pytest.mark.slow
def test_a_closer_look_reads_loose_crops_and_is_never_sure(trained, digit_lines):
    model, samples = ModelFile.load(trained / "model.fedocr"), read_labels(digit_lines / "test.csv")
    loose = [np.pad(cv2.imread(sample.path, 0), 16, mode="edge") for sample in samples]

    def read(doubt):
        return list(map(fedocr.Recognizer(replace(model, doubt=doubt)).read, loose))

    def right(readings):
        return sum(a.text == b.text for a, b in zip(readings, samples, strict=True))

    once, again = read(Doubt()), read(Doubt(closer_look=True))
    assert right(again) > right(once) + 30
    assert all(b.confidence <= 0.85 for a, b in zip(once, again, strict=True) if a != b)
    halved = read(Doubt(True, Calibration((0, 1), (0, 0.5))))
    assert [r.confidence for r in halved] == pytest.approx([r.confidence / 2 for r in again])
