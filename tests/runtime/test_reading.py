import json
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace

import cv2
import numpy as np
import pytest

from fedocr import Recognizer, UserError
from fedocr.cli import TRAIN_EXTRA
from fedocr.core.sample import Sample
from fedocr.data.labels import read_labels, write_labels
from fedocr.runtime.modelfile import ModelFile


@pytest.fixture
def model(trained):
    return trained / "model.fedocr"


def test_evaluate_prints_the_summarys_test_block(cli, trained, model, digit_lines):
    scores = json.loads(cli("evaluate", model, "--data", digit_lines / "test.csv", "--json").stdout)
    assert scores == json.loads((trained / "summary.json").read_text())["test"]
    assert scores["lines"] == 100 and scores["line_accuracy"] > 0.9


def test_paths_and_arrays_read_alike(model, digit_lines):
    recognizer, path = Recognizer.load(str(model)), digit_lines / "test0.png"
    for image in (str(path), cv2.imread(str(path)), cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)):
        assert recognizer.read(image) == recognizer.read(path)


def test_an_image_without_text_has_a_low_confidence(model):
    recognizer, rng = Recognizer.load(model), np.random.default_rng(0)
    blanks = [np.full(shape, shade, np.uint8) for shape in ((32, 90), (1, 1)) for shade in (0, 255)]
    for image in [*blanks, rng.integers(0, 256, (40, 120, 3), np.uint8)]:
        assert recognizer.read(image).confidence < 0.3


def test_a_text_shorter_than_every_training_label_is_doubted(model, digit_lines):
    file, path = ModelFile.load(model), digit_lines / "test0.png"
    expecting_five = replace(file, spec=replace(file.spec, min_length=5))
    plain, doubted = Recognizer(file).read(path), Recognizer(expecting_five).read(path)
    assert doubted.text == plain.text
    assert 0 < doubted.confidence == pytest.approx(plain.confidence / 10)


def test_a_pattern_or_word_list_holds_the_reading(model, digit_lines):
    path = digit_lines / "test0.png"
    assert Recognizer.load(model, beam=4).read(path).text == Recognizer.load(model).read(path).text
    assert Recognizer.load(model, pattern=r"77\d\d").read(path).text.startswith("77")
    assert Recognizer.load(model, words=["1234", "9876"]).read(path).text in ("1234", "9876")
    with pytest.raises(UserError, match="alphabet"):
        Recognizer.load(model, pattern="[a-z]+")


def test_reading_a_folder_goes_on_past_a_bad_file(cli, model, digit_lines, tmp_path):
    (tmp_path / "a.png").write_bytes((digit_lines / "test0.png").read_bytes()[:60])
    shutil.copy(digit_lines / "test1.png", tmp_path / "b.png")
    done = cli("read", model, tmp_path, "--json", status=2)
    assert "a.png" in done.stderr
    assert json.loads(done.stdout).keys() == {"path", "text", "confidence"}


def test_a_missing_image_is_named_by_line_and_skipped_only_on_request(
    cli, model, digit_lines, tmp_path
):
    labels = tmp_path / "labels.csv"
    labels.write_text(f"path,text\n{digit_lines}/test0.png,1\ngone.png,2\n")
    assert "labels.csv:3" in cli("evaluate", model, "--data", labels, status=2).stderr
    done = cli("evaluate", model, "--data", labels, "--skip-bad", "--json")
    assert json.loads(done.stdout)["lines"] == 1


def test_data_check_finds_a_wrong_label(cli, model, digit_lines, tmp_path):
    samples = read_labels(digit_lines / "train.csv")[:40]
    samples[7] = Sample(samples[7].path, samples[7].text.translate(dict.fromkeys(range(99), "5")))
    write_labels(tmp_path / "labels.csv", samples)
    out = cli("data", "check", tmp_path / "labels.csv", "--model", model, "--json").stdout
    assert "train7.png" in json.dumps(json.loads(out)["train"]["suspects"][0])


def test_reading_needs_nothing_of_the_training_install(model, digit_lines):
    program = (
        f"import sys; sys.modules.update(dict.fromkeys({sorted(TRAIN_EXTRA)}))\n"
        "from fedocr.cli import main; main()"
    )

    def run(*arguments):
        command = [sys.executable, "-c", program, *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, cwd=digit_lines)

    for done in (
        run("read", model, "test0.png"),
        run("evaluate", model, "--data", "test.csv"),
        run("info", model),
    ):
        notes = [line for line in done.stderr.splitlines() if "read as csv" not in line]
        assert (done.returncode, notes) == (0, [])
    done = run("simulate", "--out", "nowhere")
    assert done.returncode == 2 and "[train]" in done.stderr


def test_damaged_and_newer_files_are_explained(model, tmp_path):
    (tmp_path / "cut").write_bytes(model.read_bytes()[:5000])
    with pytest.raises(UserError, match="damaged"):
        Recognizer.load(tmp_path / "cut")
    for name, member, content, message in (
        ("new", "manifest.json", '{"format": 99}', "Upgrade"),
        ("broken", "read.tflite", "not a graph", "damaged"),
    ):
        with zipfile.ZipFile(model) as old, zipfile.ZipFile(tmp_path / name, "w") as new:
            for each in old.namelist():
                new.writestr(each, content if each == member else old.read(each))
        with pytest.raises(UserError, match=message):
            Recognizer.load(tmp_path / name)
