"""The commands that take a model with a locator."""

import json
import subprocess
from dataclasses import replace

import cv2
import numpy as np
import pytest
from deploy.federation import WITHOUT_TRAIN_EXTRA
from export.consumer import text_of

from fedocr import Recognizer
from fedocr.data.labels import read_labels, write_labels
from fedocr.explain import explain
from fedocr.export.onnx.check import open_session
from fedocr.runtime.modelfile import ModelFile

pytestmark = pytest.mark.slow


def test_evaluate_finds_the_lines_whatever_the_boxes_say(cli, framed_run, model, frames, tmp_path):
    wrong = [replace(s, box=(0, 0, 9, 0, 9, 9, 0, 9)) for s in read_labels(frames / "test.csv")]
    write_labels(tmp_path / "wrong.csv", wrong)
    scores = json.loads(cli("evaluate", model, "--data", tmp_path / "wrong.csv", "--json").stdout)
    assert scores == json.loads((framed_run / "summary.json").read_text())["test"]
    assert scores["line_accuracy"] >= 0.4  # After seconds of training. Without a locator, 0.
    assert "What the locator finds" in (framed_run / "report.html").read_text()


def test_read_gives_the_box_in_the_photographs_own_pixels(cli, model, frames, tmp_path):
    sample = read_labels(frames / "test.csv")[0]
    cv2.imwrite(str(tmp_path / "a.jpg"), cv2.resize(cv2.imread(sample.path), None, fx=12, fy=12))
    cv2.imwrite(str(tmp_path / "b.png"), np.full((240, 320), 90, np.uint8))
    large, blank = map(json.loads, cli("read", model, tmp_path, "--json").stdout.splitlines())
    assert np.abs(np.array(large["box"]) / 12 - sample.box).mean() < 5
    assert (blank["text"], blank["confidence"], blank["box"]) == ("", 0, None)


def test_a_frame_on_its_head_is_read_and_its_box_follows_the_text(model, frames):
    recognizer, right = Recognizer.load(model), 0
    for sample in read_labels(frames / "test.csv"):
        reading = recognizer.read(cv2.flip(cv2.imread(sample.path), -1))
        if reading.text == sample.text:
            right += 1
            assert np.abs(np.tile((320, 240), 4) - reading.box - sample.box).mean() < 10
    assert right >= 3  # So briefly trained, it reads few of them. By chance it would read none.


def test_explain_draws_the_frame(model, frames):
    recognizer = Recognizer.load(model)
    reading, picture = explain(recognizer, frames / "test0.jpg")
    assert reading == recognizer.read(frames / "test0.jpg")
    pixels = cv2.imdecode(np.frombuffer(picture, np.uint8), cv2.IMREAD_COLOR)
    assert (pixels == (22, 115, 249)).all(2).sum() > 100


def test_both_networks_are_compressed_and_the_result_is_attacked(cli, model, frames, tmp_path):
    small, data = tmp_path / "small.fedocr", ("--data", frames / "test.csv", "--json")
    flags = ("--quantize", "int8", "--prune", 0.1, "--out", small)
    after = json.loads(cli("compress", model, *flags, *data).stdout)["after"]
    assert after["line_accuracy"] >= 0.4 and after["bytes"] < 120_000
    parts = ModelFile.load(small).parts
    assert [(part.precision, part.sparsity() >= 0.09) for part in parts] == [("int8", True)] * 2
    attacked = json.loads(cli("attack", model, *data, "--eps", 0.3, "--steps", 3).stdout)
    assert attacked["clean"]["line_accuracy"] >= 0.4 > attacked["results"][-1]["line_accuracy"]


def test_adapt_trains_both_networks_without_tensorflow(model, frames, tmp_path):
    out = tmp_path / "adapted.fedocr"
    arguments = ["adapt", model, "--data", frames / "train.csv", "--out", out, "--steps", "8"]
    done = subprocess.run([*WITHOUT_TRAIN_EXTRA, *arguments, "--learning-rate", "1e-6"], text=True)
    assert done.returncode == 0
    for old, new in zip(ModelFile.load(model).parts, ModelFile.load(out).parts, strict=True):
        assert (old.weights != new.weights).any() and old.read_graph != new.read_graph
        assert len(new.read_graph) == len(old.read_graph)  # Patched, and so no slower.


def test_a_line_that_is_already_cut_out_is_read_too(model, digit_lines):
    recognizer, samples = Recognizer.load(model), read_labels(digit_lines / "test.csv")[:20]
    assert sum(recognizer.read(sample).text == sample.text for sample in samples) >= 8


def test_an_onnx_export_finds_and_reads_as_fedocr_does(cli, model, frames, tmp_path):
    cli("export", model, "--out", tmp_path / "m.onnx", "--confidence")
    session, recognizer = open_session((tmp_path / "m.onnx").read_bytes()), Recognizer.load(model)
    about = json.loads((tmp_path / "m.json").read_text())
    images = [cv2.imread(sample.path, 0) for sample in read_labels(frames / "test.csv")[:12]]
    # On its side, in a corner of a wall, too large, and without a line.
    images += [np.rot90(images[0]), np.pad(images[1], [(0, 500), (700, 0)], "edge")]
    images += [cv2.resize(images[2], None, fx=7, fy=7), np.zeros((1, 1), np.uint8)]
    agreed = 0
    for image in images:
        rows, box, confidence = session.run(None, {"image": image})
        reading = recognizer.read(image)
        is_near = np.abs(box - (reading.box or 0)).max() < 0.01 * max(image.shape)
        is_as_sure = abs(confidence - reading.confidence) < 0.05
        agreed += text_of(rows, about) == reading.text and is_near and is_as_sure
    assert agreed >= len(images) - 2
    assert ".onnx" in cli("export", model, "--out", tmp_path / "x.tflite", status=2).stderr
