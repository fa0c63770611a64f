import json
from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from fedocr.data.check import summarize, survey
from fedocr.data.labels import read_labels


@pytest.fixture
def folder(tmp_path):
    for name, shade in {"a.png": 1, "b.png": 2, "c.png": 3, "a.bmp": 1, "b.bmp": 2}.items():
        cv2.imwrite(str(tmp_path / name), np.full((20 * shade, 80), 1 + shade, np.uint8))
    (tmp_path / "train.csv").write_text("path,text\na.png,11\nb.png,12\nb.bmp,1$\x1b\nno.png,1\n")
    (tmp_path / "test.csv").write_text("path,text\na.bmp,11\nc.png,19\n")
    return tmp_path


def test_the_analysis(folder):
    report = summarize(survey(read_labels(folder)), survey(read_labels(folder, part="test")))
    train, overlap = report["train"], report["overlap"]
    assert train["character_counts"] == {"1": 5, "2": 1, "$": 1, "\x1b": 1}
    assert train["characters_by_frequency"]["1"] == 3
    assert train["lengths"] == {"1": 1, "2": 2, "3": 1}
    assert train["height"] == {"min": 20, "median": 40, "max": 40}
    assert train["conflicting_labels"]["count"] == overlap["duplicates"]["count"] == 1
    assert [bad["origin"] for bad in train["bad_images"]] == [f"{folder / 'train.csv'}:5"]
    assert (overlap["test_only_characters"], overlap["lines_with_test_only_characters"]) == ("9", 1)


def test_the_surest_disagreement_comes_first(folder):
    model = SimpleNamespace(
        model=SimpleNamespace(spec=SimpleNamespace(grey="luma")),
        read=lambda image: SimpleNamespace(text="12", confidence=0.3 * image.max()),
        label_probability=lambda image, text: 0.01,
    )
    suspects = survey(read_labels(folder), model).suspects
    assert [suspect["text"] for suspect in suspects] == ["1$\x1b", "11"]


def test_the_command_reports_everything_and_fails_on_a_bad_image(cli, folder):
    done = cli("data", "check", folder, "--test", folder, "--out", folder / "out", status=2)
    assert "train.csv:5" in done.stdout and "\x1b" not in done.stdout
    assert cv2.imread(str(folder / "out/check.png")).std() > 0
    done = cli("data", "check", "--data", folder / "test.csv", "--json")
    assert json.loads(done.stdout)["train"]["lines"] == 2


def test_a_set_without_one_readable_image(cli, tmp_path):
    (tmp_path / "labels.csv").write_text("a.png,1\n")
    assert "labels.csv:1" in cli("data", "check", tmp_path, status=2).stdout


def test_every_label_that_training_would_refuse_is_reported(cli, folder):
    (folder / "train.csv").write_text(f"path,text\na.png,{'1' * 201}\nb.png,2\nc.png,{'3' * 300}\n")
    result = cli("data", "check", folder, status=2)
    assert "train.csv:2: this label has 201 characters, over the limit of 200" in result.stdout
    assert "train.csv:4" in result.stdout and "2 of the labels" in result.stderr
